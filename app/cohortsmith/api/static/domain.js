// The table in which a custodian declares what each column may hold.
// It is given names alone, so that nothing in it can come from the rows.

import { el, select, table, typed } from "./dom.js";

const TYPES = [
  ["", "default"],
  "continuous",
  "integer",
  "binary",
  "categorical",
  "ordinal",
  "date",
];
const TITLES = ["Column", "Minimum", "Maximum", "Or its levels", "Type", "Decimals", "May be missing"];

function levelsIn(text, name) {
  if (text.startsWith("[")) {
    try {
      return JSON.parse(text);
    } catch {
      throw new Error(`The levels of ${name} are not a JSON list, such as ["a, b", "c"].`);
    }
  }
  const levels = text.split(",").map((level) => level.trim());
  // Numbers only if all are written as numbers are, so that a code like 01 keeps its zero.
  const numeric = levels.every((level) => `${typed(level)}` === level);
  const numbers = levels.map(typed);
  return numeric && numbers.every(Number.isFinite) ? numbers : levels.filter(Boolean);
}

function entryFor(name) {
  const labelled = (what) => ({ "aria-label": `${what} of ${name}`, autocomplete: "off" });
  const box = (what, checked) =>
    el("input", { type: "checkbox", checked, "aria-label": `${name} ${what}` });
  const controls = {
    min: el("input", labelled("Minimum")),
    max: el("input", labelled("Maximum")),
    levels: el("input", { ...labelled("Levels"), class: "levels" }),
    type: select(TYPES, "", labelled("Declared type")),
    decimals: el("input", { ...labelled("Decimals"), inputmode: "numeric" }),
    nullable: box("may be missing", false),
    varies: box("varies by visit", true),
  };
  const cells = Object.values(controls).map((control) => el("td", {}, control));
  return { ...controls, node: el("tr", {}, el("th", { scope: "row" }, name), cells) };
}

export class Domain {
  node = table([...TITLES, "Varies by visit"], []);
  #entries = new Map(); // kept while other roles change
  #names = [];

  constructor() {
    this.node.classList.add("domain");
  }

  show(names, hasVisits) {
    for (const name of names) if (!this.#entries.has(name)) this.#entries.set(name, entryFor(name));
    this.#names = names;
    this.node.classList.toggle("once", !hasVisits);
    this.node
      .querySelector("tbody")
      .replaceChildren(...names.map((name) => this.#entries.get(name).node));
  }

  /** Rows that are left empty are left out, and the server says which it needs. */
  declared() {
    const entries = this.#names.map((name) => {
      const { min, max, levels, type, decimals, nullable, varies } = this.#entries.get(name);
      const entry = {
        min: typed(min.value.trim()),
        max: typed(max.value.trim()),
        levels: levels.value.trim() ? levelsIn(levels.value.trim(), name) : undefined,
        type: type.value || undefined,
        decimals: typed(decimals.value),
        nullable: nullable.checked || undefined,
        varies: varies.checked && undefined,
      };
      return [name, entry];
    });
    return Object.fromEntries(
      entries.filter(([, entry]) => Object.values(entry).some((value) => value !== undefined)),
    );
  }

  /** Marks the columns that the server's faults point at. */
  mark(faults) {
    const named = faults.filter(({ loc }) => loc[2] === "domain").map(({ loc }) => loc[3]);
    for (const [name, { node }] of this.#entries)
      node.classList.toggle("faulty", named.includes(name));
  }
}
