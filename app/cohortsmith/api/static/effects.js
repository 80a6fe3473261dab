// What is true of a version: its margins as plots, and its effects as a table.

import { call, modelPath } from "./api.js";
import {
  card,
  el,
  Feedback,
  field,
  figure,
  form,
  hint,
  row,
  select,
  stack,
  table,
  warnings,
} from "./dom.js";
import { outcomeText, plot, settingText } from "./plot.js";

export const measureOptions = (names) => names.map((name) => [name, name.replaceAll("_", " ")]);

const checkText = (check) =>
  check ? `${figure(check.estimate)} (${check.interval.map(figure).join(" to ")})` : "none";

export function effectsTable(effects) {
  const timed = effects.some(({ time }) => time != null);
  const checked = effects.some((effect) => effect.doubly_robust);
  const cells = (effect) => [
    outcomeText(effect),
    ...(timed ? [figure(effect.time)] : []),
    `${settingText(effect.treated)} against ${settingText(effect.control)}`,
    el("strong", {}, figure(effect.estimate)),
    effect.interval?.map(figure).join(" to ") ??
      (effect.extrapolated ? "none: extrapolated" : "none"),
    ...(checked ? [checkText(effect.doubly_robust)] : []),
  ];
  return table(
    [
      "Outcome",
      ...(timed ? ["Time"] : []),
      "Contrast",
      "Effect",
      "95% interval",
      ...(checked ? ["Doubly robust check"] : []),
    ],
    effects.map(cells),
  );
}

/** Inputs for a treated and a control setting, if they are `needed`. */
export function contrastFields({ study, margins, arms }, needed) {
  const sides = needed
    ? [
        ["treated", margins.at(-1)],
        ["control", margins[0]],
      ]
    : [];
  const settings = sides.flatMap(([side, margin]) =>
    study.treatments.map((name) => {
      const value = margin?.do[name];
      const input = arms.get(name)
        ? select(arms.get(name), value)
        : el("input", { value, size: 8 });
      return { side, name, input };
    }),
  );
  const add = (chosen, { side, name, input }) => ({
    ...chosen,
    [side]: { ...chosen[side], [name]: input.value },
  });
  return {
    nodes: settings.map(({ side, name, input }) => field(`${name}, ${side}`, input)),
    chosen: () => settings.reduce(add, {}),
  };
}

/** The server contrasts arms by itself, but not doses or combinations. */
export const needsContrast = ({ study: { treatments }, arms }) =>
  treatments.length > 1 || !arms.get(treatments[0]);

/** Those that the page does not show already. */
export const freshWarnings = (model, answer) =>
  answer.warnings.filter(({ code }) => !model.warnings.some((known) => known.code === code));

export function effectsCard(model) {
  const { ref, study, margins, failure, arms } = model;
  const { treatments, event } = study;
  const dose = treatments.length === 1 && !arms.get(treatments[0]) ? treatments[0] : null;
  const byOutcome = [...Map.groupBy(margins, ({ outcome }) => outcome).values()];
  const plots = byOutcome.map((entries) =>
    plot(entries, { dose, visit: study.visit, alone: byOutcome.length === 1 }),
  );

  const contrast = contrastFields(model, needsContrast(model));
  const groups = needsContrast(model) ? [] : arms.get(treatments[0]);
  const among = select([["", "everyone"], ...groups.map((arm) => [arm, `those given ${arm}`])]);
  const measures = [
    "difference",
    "ratio",
    "odds_ratio",
    ...(event ? ["hazard_ratio", "rmst_difference"] : []),
  ];
  const measure = select(measureOptions(measures));
  const [feedback, result] = [new Feedback(), stack()];

  async function compare() {
    const json = { measure: measure.value, ...contrast.chosen() };
    if (measures.indexOf(measure.value) > 2) json.outcomes = [event.status];
    if (among.value) json.among = { [treatments[0]]: among.value };
    result.replaceChildren();
    const answer = await call(modelPath(ref, "/effects"), { json });
    result.append(effectsTable(answer.effects), warnings(freshWarnings(model, answer)));
  }

  const controls = row(
    contrast.nodes,
    field("Shown as", measure),
    groups.length > 0 && field("Among", among),
    el("button", {}, "Compare"),
  );
  const node = card(
    "Effects",
    hint(
      "These are the ground truth of this version's cohorts. Intervals are about the real population.",
    ),
    el("div", { class: "plots" }, plots),
    form(feedback, "Computing…", compare, result, controls),
  );
  if (failure) feedback.fail(failure);
  else feedback.during("Computing…", compare);
  return node;
}
