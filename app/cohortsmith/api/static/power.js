// How many patients a trial needs.

import { call, modelPath } from "./api.js";
import {
  card, el, Feedback, field, fields, figure, form, hint, row, select, stack, submit, table, typedList, warnings,
} from "./dom.js";
import { follow } from "./jobs.js";

const percent = (share) => `${(100 * share).toFixed(1)}%`;

export function powerCard({ ref, study }) {
  const sizes = el("input", { value: "100, 200, 400" });
  const analysis = select(["unadjusted", "adjusted"]);
  const result = stack();

  async function simulate() {
    result.replaceChildren();
    const json = { n: typedList(sizes.value), analysis: analysis.value };
    const job = await call(modelPath(ref, "/power"), { json });
    const answer = await follow(job.id, node);
    const rows = answer.power.map(({ n, power, mc_error }) => [figure(n), percent(power), percent(mc_error)]);
    result.append(table(["Subjects", "Power", "Simulation error"], rows), warnings(answer.warnings ?? []));
  }

  const node = card(
    "Power",
    hint("Simulates randomised trials, tested two-sided at 5%."),
    form(new Feedback(), "", simulate, fields(field("Trial sizes", sizes), field("Analysis", analysis)), row(submit("Simulate trials"))),
    result,
  );
  return node;
}
