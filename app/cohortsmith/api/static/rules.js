// Rules between columns: what a study asks of them, and what a version keeps.

import { card, check, el, field, hint, lines, more, table } from "./dom.js";

export class RuleFields {
  #find = el("input", { type: "checkbox", checked: true });
  #keep = el("textarea", { rows: 3, placeholder: "start <= stop", spellcheck: "false" });
  #ignore = el("textarea", { rows: 2, spellcheck: "false" });
  #finding = [
    check("Find rules in the rows", this.#find),
    field("Columns in which to seek no rule, one on each line", this.#ignore),
  ];
  node = more(
    "Rules between columns",
    el(
      "div",
      { class: "stack" },
      hint("A rule holds in every synthetic row. A private fit keeps only those that you declare."),
      field("Declared rules, one on each line", this.#keep),
      this.#finding,
    ),
  );

  conceal(isPrivate) {
    this.isPrivate = isPrivate;
    for (const node of this.#finding) node.hidden = isPrivate;
  }

  study() {
    const keep = lines(this.#keep);
    if (this.isPrivate) return keep.length ? { keep } : undefined;
    return { find: this.#find.checked, keep, ignore: lines(this.#ignore) };
  }
}

/** None for a version that has no rules. */
export function rulesCard({ rules = [], study }) {
  if (!rules.length) return null;
  const isLinked = Object.keys(study.tables ?? {}).length > 0;
  const cells = ({ table, kind, text, declared, kept, reason }) => [
    text,
    ...(isLinked ? [table ?? ""] : []),
    declared ? `${kind}, declared` : kind,
    kept ? "yes" : ["no", reason && hint(reason)],
  ];
  const node = card(
    "Rules",
    hint("Each rule that is kept holds in every row of this version's cohorts."),
    table(["Rule", ...(isLinked ? ["Table"] : []), "Kind", "Kept"], rules.map(cells)),
  );
  node.classList.add("rules");
  return node;
}
