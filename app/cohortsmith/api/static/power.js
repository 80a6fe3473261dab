// How many patients a trial needs.

import { call, modelPath } from "./api.js";
import {
  card,
  el,
  Feedback,
  field,
  fields,
  figure,
  form,
  hint,
  row,
  select,
  stack,
  submit,
  table,
  typedList,
  warnings,
} from "./dom.js";
import { contrastFields } from "./effects.js";
import { follow } from "./jobs.js";

const percent = (share) => `${(100 * share).toFixed(1)}%`;

export function powerCard(model) {
  const { ref, study, arms, outcomes } = model;
  const twoArms = study.treatments.length === 1 && arms.get(study.treatments[0])?.length === 2;
  const contrast = contrastFields(model, !twoArms);
  const outcome = select(outcomes);
  const sizes = el("input", { value: "100, 200, 400" });
  const analysis = select(["unadjusted", "adjusted"]);
  const result = stack();

  async function simulate() {
    result.replaceChildren();
    const json = {
      n: typedList(sizes.value),
      analysis: analysis.value,
      outcome: outcome.value,
      ...contrast.chosen(),
    };
    const job = await call(modelPath(ref, "/power"), { json });
    const answer = await follow(job.id, node);
    const rows = answer.power.map(({ n, power, mc_error }) => [
      figure(n),
      percent(power),
      percent(mc_error),
    ]);
    result.append(
      table(["Subjects", "Power", "Simulation error"], rows),
      warnings(answer.warnings),
    );
  }

  const node = card(
    "Power",
    hint("Simulates randomised trials, tested two-sided at 5%."),
    form(
      new Feedback(),
      "",
      simulate,
      fields(field("Trial sizes", sizes), field("Analysis", analysis), contrast.nodes),
      row(outcomes.length > 1 && field("Endpoint", outcome), submit("Simulate trials")),
    ),
    result,
  );
  return node;
}
