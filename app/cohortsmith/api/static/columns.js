// The table in which each column gets a type and a role.

import { abridged, el, figure, hint, select, table } from "./dom.js";

const TYPES = [
  "continuous",
  "integer",
  "binary",
  "categorical",
  "ordinal",
  "date",
  "identifier",
  "text",
  "constant",
];
const ROLES = [
  ["", "not used"],
  ["treatment", "treatment"],
  ["outcome", "outcome"],
  ["covariate", "covariate"],
  ["other", "other"],
  ["modifier", "effect modifier"],
  ["subject", "subject"],
  ["visit", "visit"],
  ["by", "parameter"],
  ["value", "parameter's value"],
  ["status", "event status"],
  ["time", "event time"],
  ["entry", "entry time"],
  ["cluster", "cluster"],
  ["baseline", "baseline covariate"],
  ["early", "early treatment"],
];
const FOR_ONE_COLUMN = ["subject", "visit", "value", "status", "time", "entry", "cluster"];

function roleIn(study, name) {
  const holders = {
    early: study.early_treatments,
    treatment: study.treatments,
    modifier: study.modifiers,
    baseline: study.baseline,
    covariate: study.covariates,
    status: [study.event?.status],
    time: [study.event?.time],
    entry: [study.event?.entry],
    cluster: [study.cluster],
    outcome: study.outcomes,
    subject: [study.subject],
    visit: [study.visit],
    by: study.stacked?.by,
    value: [study.stacked?.value],
    other: study.others === "all" ? [name] : study.others,
  };
  return Object.keys(holders).find((role) => holders[role]?.includes(name)) ?? "";
}

function values({ levels, min, max, problem }) {
  if (problem) return problem;
  if (levels) return abridged(levels);
  return min == null ? "" : `${figure(min)} to ${figure(max)}`;
}

export class Columns {
  /** `settled` is the part of `study` that was not suggested. */
  constructor(dataset, study, settled, onChange) {
    this.onChange = onChange;
    this.byOrder = study.stacked?.by ?? [];
    this.entries = dataset.columns.map((column) => {
      const { name } = column;
      const type = select(TYPES, study.types?.[name] ?? column.type, {
        "aria-label": `Type of ${name}`,
      });
      const role = select(ROLES, roleIn(study, name), { "aria-label": `Role of ${name}` });
      const cells = [
        hint(values(column)),
        column.missing ? figure(column.missing) : "none",
        type,
        role,
      ];
      const title = el("th", { scope: "row" }, name, column.label && hint(column.label));
      const node = el(
        "tr",
        {
          onchange: ({ target }) => {
            if (target === role) entry.suggested = "";
            this.changed();
          },
        },
        title,
        cells.map((cell) => el("td", {}, cell)),
      );
      const suggested = roleIn(settled, name) ? "" : role.value;
      const entry = { column, type, role, node, suggested };
      return entry;
    });
    this.node = table(
      ["Column", "Values", "Missing", "Type", "Role"],
      this.entries.map(({ node }) => node),
    );
    this.node.classList.add("columns");
  }

  changed() {
    for (const { role } of this.entries) role.classList.toggle("used", role.value !== "");
    this.onChange();
  }

  /** What was read from the rows is hidden, and goes into no private study. */
  conceal(concealed) {
    this.concealed = concealed;
    for (const { role, suggested } of this.entries) {
      if (suggested) role.value = concealed ? "" : suggested;
    }
    this.node.classList.toggle("concealed", concealed);
    this.changed();
  }

  /** The names of the columns whose values a fit reads. */
  modelled() {
    const unread = ["", "subject", "cluster", "other"];
    const roles = ROLES.map(([role]) => role).filter((role) => !unread.includes(role));
    return this.with(...roles).map(({ name }) => name);
  }

  with(...roles) {
    return this.entries
      .filter(({ role }) => roles.includes(role.value))
      .map(({ column }) => column);
  }

  /** Takes the unused columns, and those of the `undecided` that are as they were suggested. */
  useTheRest(undecided) {
    for (const entry of this.entries) {
      const { column, type, role, suggested } = entry;
      const usable = !column.problem && !["identifier", "text", "constant"].includes(type.value);
      const open = !role.value || (suggested && undecided.includes(column.name));
      if (!usable || !open) continue;
      role.value = "covariate";
      entry.suggested = "";
    }
    this.changed();
  }

  /** The roles that a new suggestion must keep: the treatments, and those that the user chose. */
  settled() {
    const chosen = (role) =>
      this.entries.some((entry) => entry.role.value === role && !entry.suggested);
    const names = (...roles) => this.with(...roles).map(({ name }) => name);
    const list = (role) => (chosen(role) ? names(role) : undefined);
    const treatments = names("treatment", "early");
    const covariates = names("covariate", "baseline");
    const sorted = chosen("covariate") || chosen("other");
    const retyped = this.entries.filter(({ column, type }) => type.value !== column.type);
    return {
      treatments: treatments.length ? treatments : undefined,
      early_treatments: list("early"),
      outcomes: list("outcome"),
      covariates: sorted && covariates.length ? covariates : undefined,
      modifiers: list("modifier"),
      baseline: list("baseline"),
      subject: list("subject")?.[0],
      visit: list("visit")?.[0],
      cluster: list("cluster")?.[0],
      stacked: chosen("by") || chosen("value") ? this.#stacked() : undefined,
      types: Object.fromEntries(retyped.map(({ column, type }) => [column.name, type.value])),
    };
  }

  /** The order of `by` decides the parameters' names, so it stays as it was suggested. */
  #stacked() {
    const [by, [value]] = ["by", "value"].map((role) => this.with(role).map(({ name }) => name));
    if (!by.length && value === undefined) return undefined;
    if (!by.length || value === undefined)
      throw new Error("Stacked rows need a parameter and its value. Give a column each role.");
    const kept = this.byOrder.filter((name) => by.includes(name));
    return { by: [...new Set([...kept, ...by])], value };
  }

  /** The study's roles and types. */
  study() {
    const names = (...roles) => this.with(...roles).map(({ name }) => name);
    for (const [role, text] of ROLES) {
      if (FOR_ONE_COLUMN.includes(role) && names(role).length > 1) {
        throw new Error(
          `Only one column can be the ${text}, but these are: ${abridged(names(role))}.`,
        );
      }
    }
    if (!names("treatment", "early").length)
      throw new Error("Give a column the role of treatment.");
    const retyped = this.entries.filter(
      ({ column, type, role }) => !this.concealed && role.value && type.value !== column.type,
    );
    const [stacked, others] = [this.#stacked(), names("other", "value")];
    return {
      treatments: names("treatment", "early"),
      early_treatments: names("early"),
      outcomes: names("outcome"),
      covariates: names("covariate", "modifier", "baseline"),
      modifiers: names("modifier"),
      baseline: names("baseline").length ? names("baseline", "modifier") : undefined,
      subject: names("subject")[0],
      visit: names("visit")[0],
      cluster: names("cluster")[0],
      stacked,
      others: stacked && !names("").length ? "all" : others.length ? others : undefined,
      types: Object.fromEntries(retyped.map(({ column, type }) => [column.name, type.value])),
    };
  }

  /** Marks the columns that the server's faults point at. */
  mark(faults, order) {
    const named = faults.flatMap(({ loc }) => [
      loc.slice(1).reduce((part, key) => part?.[key], order),
      ["types", "reference"].includes(loc[2]) && loc[3],
    ]);
    for (const { column, node } of this.entries)
      node.classList.toggle("faulty", named.includes(column.name));
  }
}
