// Sets an effect: a new version whose margin is relative to the fitted reference arm.

import { call, modelPath } from "./api.js";
import {
  card,
  el,
  Feedback,
  field,
  fields,
  form,
  hint,
  row,
  select,
  submit,
  typed,
} from "./dom.js";
import { measureOptions } from "./effects.js";
import { follow, modelLink } from "./jobs.js";

function measuresFor(outcome, { study, margins }) {
  if (outcome === study.event?.status) return ["hazard_ratio"];
  const margin = margins.find((entry) => entry.outcome === outcome);
  if (margin?.outcome_level != null) return ["odds_ratio", "ratio", "difference"];
  return margin?.probabilities ? ["odds_ratio"] : ["difference", "ratio"];
}

export function deriveCard(model) {
  const { ref, study, arms } = model;
  const outcome = select(model.outcomes, null, { onchange: offerMeasures });
  const treatment = select(study.treatments, null, { onchange: offerValues });
  const measure = select([]);
  const name = el("input", {
    size: 16,
    value: `${model.name.replace(/-scenario$/, "").slice(0, 55)}-scenario`,
  });
  const valueFields = fields();
  let values = [];

  function offerMeasures() {
    measure.replaceChildren(...select(measureOptions(measuresFor(outcome.value, model))).options);
    measure.selectedIndex = 0;
  }

  function offerValues() {
    const reference = study.reference[treatment.value];
    const others = arms.get(treatment.value)?.filter((arm) => arm !== reference);
    values = (others ?? [null]).map((arm) => ({
      arm,
      input: el("input", { inputmode: "decimal" }),
    }));
    const title = (arm) =>
      arm === null
        ? `Effect of a unit of ${treatment.value}`
        : `Effect of ${arm} against ${reference}`;
    valueFields.replaceChildren(...values.map(({ arm, input }) => field(title(arm), input)));
  }

  async function derive() {
    const numbers = values.map(({ arm, input }) => [arm, typed(input.value)]);
    if (numbers.some(([, number]) => typeof number !== "number"))
      throw new Error("Give each effect as a number, such as 0.8.");
    const value = numbers.length > 1 ? Object.fromEntries(numbers) : numbers[0][1];
    const margin = {
      [outcome.value]: { measure: measure.value, value, treatment: treatment.value },
    };
    const job = await call(modelPath(ref, "/derive"), {
      json: { model: name.value.trim(), margin, draft: model.privacy.scope === "full" || undefined },
    });
    location.hash = modelLink((await follow(job.id, node)).model);
  }

  offerMeasures();
  offerValues();
  const node = card(
    "Set an effect",
    hint("Makes a version like this one, with your effect."),
    form(
      new Feedback(),
      "",
      derive,
      fields(
        field("Outcome", outcome),
        field("Measure", measure),
        study.treatments.length > 1 && field("Treatment", treatment),
      ),
      valueFields,
      row(field("Save as", name), submit("Set the effect")),
    ),
  );
  return node;
}
