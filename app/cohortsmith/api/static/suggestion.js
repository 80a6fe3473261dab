// The suggested study from which the form starts, and its reasons.

import { call } from "./api.js";
import { el, hint, more } from "./dom.js";

/** Where the server cannot tell, the study is what was settled, and `refusal` says why. */
export async function suggest(datasets, settled = {}) {
  const json = { datasets: datasets.map(({ id }) => id), study: settled };
  const answer = await call("/v1/studies/suggest", { json }).catch((error) => ({
    study: settled,
    reasons: [],
    refusal: error.message,
  }));
  return { ...answer, settled };
}

export function reasonList(reasons) {
  const item = ({ field, table, detail, needs_review }) => {
    if (field === "tables") {
      const text = detail.slice(`${table}: `.length);
      return el("li", {}, needs_review && el("strong", {}, "Review: "), text);
    }
    return el("li", {}, el("strong", {}, `${field}${needs_review ? " (review)" : ""}: `), detail);
  };
  return el("ul", { class: "reasons" }, reasons.map(item));
}

/** Those about a linked table are shown with it. */
export function reasonsNode({ reasons = [], refusal }) {
  if (refusal) return el("p", { class: "warning" }, `No study is suggested. ${refusal}`);
  if (!reasons.length) return el("div", { class: "messages" });
  const node = more(
    "Why these roles are suggested",
    hint("They come from names, labels and dates. You know the trial, so check them."),
    reasonList(reasons.filter(({ field }) => field !== "tables")),
  );
  node.open = true;
  return node;
}

/** The other columns that the suggestion could not rule out as covariates. */
export const undecided = ({ reasons = [] }) =>
  reasons
    .filter(({ field, needs_review }) => field === "others" && needs_review)
    .flatMap(({ columns }) => columns);
