// A dataset's privacy budget: what is spent, on what, and a way to set it.

import { call } from "./api.js";
import { button, el, Feedback, field, figure, hint, more, row, stack, table, typed, warnings } from "./dom.js";
import { modelLink } from "./jobs.js";

function standing({ epsilon, delta, spent, spent_delta, remaining, charges }) {
  if (epsilon !== null) {
    return `Of a budget of ε = ${epsilon} at δ = ${delta}, ${figure(spent)} is spent. One more release may have ε up to ${remaining}.`;
  }
  const used = charges.length ? `ε = ${figure(spent)} at δ = ${spent_delta} is` : "Nothing is";
  return `This file has no budget, so releases are recorded but not limited. ${used} spent.`;
}

const sharing = ({ shared_with: others }) =>
  others.length ? ` This is shared with ${others.length} other upload(s) of the same people.` : "";

function chargesTable(charges) {
  const cells = ({ created_at, kind, attempt, state, model, epsilon, delta }) => [
    created_at.slice(0, 10),
    attempt > 1 ? `${kind}, attempt ${attempt}` : kind,
    `${epsilon}`,
    `${delta}`,
    model ? el("a", { href: modelLink(model) }, model) : state === "succeeded" ? "repeated" : state,
  ];
  return table(["Date", "Job", "ε", "δ", "Result"], charges.map(cells));
}

/** It sits inside another form, so it has none of its own. */
export function budgetPanel(dataset) {
  const path = `/v1/datasets/${encodeURIComponent(dataset)}/budget`;
  const [feedback, summary, history] = [new Feedback(), el("div", { class: "messages" }), stack()];
  const [epsilon, delta] = [el("input", { size: 8 }), el("input", { size: 8 })];

  async function show(options) {
    const budget = await call(path, options);
    summary.replaceChildren(hint(standing(budget), sharing(budget)), warnings(budget.warnings));
    history.replaceChildren(...(budget.charges.length ? [chargesTable(budget.charges)] : []));
  }

  const set = () =>
    feedback.during("Saving…", () =>
      show({ method: "PUT", json: { epsilon: typed(epsilon.value), delta: typed(delta.value) } }),
    );
  const controls = row(
    field("Budget epsilon", epsilon),
    field("Budget delta", delta),
    button("Set the budget", set),
  );
  // Enter would otherwise submit the outer form, and spend the budget that was being set.
  controls.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || event.target.tagName !== "INPUT") return;
    event.preventDefault();
    set();
  });
  return {
    node: stack(summary, more("Budget and charges", stack(controls, history)), feedback.nodes),
    refresh: () => feedback.during("", show),
  };
}
