// The linked tables of a study, and the roles that no column of the subject table holds.

import { el, field, fields, figure, hint, lines, select, stack, warnings } from "./dom.js";
import { reasonList } from "./suggestion.js";

const MOST_KEYS = 4;

/** As the server names a table after its file. */
export const tableName = (file) =>
  file
    .split(".")[0]
    .replace(/[^A-Za-z0-9_-]+/g, "_")
    .replace(/^[_-]+|[_-]+$/g, "")
    .slice(0, 64) || "main";

function kindText({ visit, occurs, stacked }) {
  if (occurs) return "any number of rows for a subject";
  const keys = ["subject", visit && "visit", stacked && "parameter"].filter(Boolean);
  return `a row for each ${new Intl.ListFormat("en-GB").format(keys)}`;
}

class LinkedTable {
  changed = false;

  constructor(name, dataset, preset, reasons) {
    Object.assign(this, { name, dataset, preset });
    const names = dataset.columns.map((column) => column.name);
    const column = (chosen, blank = "none") => select([["", blank], ...names], chosen);
    const by = preset.stacked?.by ?? [];
    this.subject = column(preset.subject, "as the study's");
    this.visit = column(preset.visit);
    this.occurs = column(preset.occurs);
    this.by = Array.from({ length: Math.min(MOST_KEYS, Math.max(2, by.length)) }, (_, k) =>
      column(by[k]),
    );
    this.value = column(preset.stacked?.value);
    this.where = el("input", { placeholder: "every row", value: preset.where });
    const summary = el("summary");
    const describe = () =>
      summary.replaceChildren(
        name,
        el("span", { class: "hint" }, `${figure(dataset.rows)} rows: ${kindText(this.study())}`),
      );
    const onchange = () => {
      this.changed = true;
      describe();
    };
    this.node = el(
      "details",
      { class: "linked", role: "group", "aria-label": `Table ${name}`, onchange },
      summary,
      stack(
        reasons.length > 0 && reasonList(reasons),
        fields(
          field("Subject id", this.subject),
          field("Visit", this.visit),
          field("Time of occurrence", this.occurs),
          this.by.map((choice, k) => field(k ? `Parameter, part ${k + 1}` : "Parameter", choice)),
          field("Value", this.value),
        ),
        field("Rows to use", this.where),
      ),
    );
    this.node.open = reasons.some(({ needs_review }) => needs_review);
    describe();
  }

  study() {
    const by = this.by.map(({ value }) => value).filter(Boolean);
    return {
      ...this.preset,
      dataset: this.dataset.id,
      subject: this.subject.value || undefined,
      visit: this.visit.value || undefined,
      occurs: this.occurs.value || undefined,
      stacked: by.length ? { by, value: this.value.value } : undefined,
      where: this.where.value.trim() || undefined,
    };
  }
}

export class TableFields {
  /** `main` is one of `datasets`. `chooseMain` is given another's name. */
  constructor(main, datasets, { study, settled, reasons = [] }, chooseMain) {
    const given = Object.entries(study.tables ?? {});
    const taken = new Set(given.map(([name]) => name));
    const nameOf = (dataset) => {
      let name = given.find(([, table]) => table.dataset === dataset.id)?.[0];
      if (name) return name;
      for (let k = 1; !name || taken.has(name); k++)
        name = tableName(dataset.name) + (k > 1 ? `-${k}` : "");
      taken.add(name);
      return name;
    };
    Object.assign(this, { preset: study, wasSettled: settled });
    this.tables = datasets
      .filter((dataset) => dataset !== main)
      .map((dataset) => {
        const name = nameOf(dataset);
        const own = reasons.filter(({ field, table }) => field === "tables" && table === name);
        return new LinkedTable(name, dataset, study.tables?.[name] ?? {}, own);
      })
      .sort((a, b) => (a.name < b.name ? -1 : 1));
    const isOwn = (name) => main.columns.some((column) => column.name === name);
    const elsewhere = (names = []) =>
      el("textarea", { rows: 2, spellcheck: "false" }, names.filter((n) => !isOwn(n)).join("\n"));
    this.outcomes = elsewhere(study.outcomes);
    this.covariates = elsewhere(study.covariates);
    this.types = Object.entries(study.types ?? {}).filter(([name]) => !isOwn(name));
    const event = study.event && !isOwn(study.event.status) ? study.event : {};
    this.event = ["status", "value", "time"].map((key) => el("input", { value: event[key] }));
    const choice = select(
      datasets.map(({ id, name }) => [id, name]),
      main.id,
      { onchange: () => chooseMain(datasets.find(({ id }) => id === choice.value)) },
    );
    this.listing =
      this.tables.length > 0 &&
      el(
        "div",
        { class: "stack" },
        fields(field("Subject table", choice)),
        this.tables.map(({ node }) => node),
        warnings(
          this.tables.flatMap(({ name, dataset }) =>
            dataset.warnings.map(({ detail }) => ({ detail: `${name}: ${detail}` })),
          ),
        ),
      );
    this.roles = el(
      "fieldset",
      { class: "stack elsewhere" },
      el("legend", {}, "Roles among parameters and linked tables"),
      hint(
        "Name a parameter by its code, and another column of its rows as CODE.COLUMN. ",
        "Put TABLE. before a name that several tables have.",
      ),
      fields(
        field("Outcomes, one on each line", this.outcomes),
        field("Covariates, one on each line", this.covariates),
      ),
      fields(
        ["Event status", "Status that means the event", "Event time"].map((label, k) =>
          field(label, this.event[k]),
        ),
      ),
    );
  }

  #event() {
    const [status, value, time] = this.event.map((input) => input.value.trim() || undefined);
    if (!status && (value ?? time)) throw new Error("An event needs its status. Name it.");
    if (status && value === undefined) throw new Error(`Give the ${status} that means the event.`);
    const preset = this.preset.event?.status === status && this.preset.event;
    return status && { ...preset, status, value, time };
  }

  /** Adds these tables and roles to those of the subject table's `own` columns. */
  study(own, tables = this.tables) {
    const event = this.#event();
    if (event && own.event) throw new Error("Two events are named, and a study takes one.");
    return {
      ...own,
      outcomes: [...(own.outcomes ?? []), ...lines(this.outcomes)],
      covariates: [...(own.covariates ?? []), ...lines(this.covariates)],
      types: { ...own.types, ...Object.fromEntries(this.#typesInUse()) },
      event: event ?? own.event,
      table: this.preset.table,
      tables: Object.fromEntries(tables.map((table) => [table.name, table.study()])),
    };
  }

  #typesInUse() {
    return this.types.filter(([name]) => lines(this.covariates).includes(name));
  }

  /** What a new suggestion must keep: `own`, and whatever the user changed here. */
  settled(own) {
    const changed = this.tables.filter(
      (table) => table.changed || Object.hasOwn(this.wasSettled.tables ?? {}, table.name),
    );
    const whole = this.study(own, changed);
    const kept = (key, ...inputs) =>
      own[key] ||
      key in this.wasSettled ||
      inputs.some((input) => input.value !== input.defaultValue)
        ? whole[key]
        : undefined;
    return {
      ...own,
      outcomes: kept("outcomes", this.outcomes),
      covariates: own.covariates && whole.covariates,
      event: kept("event", ...this.event),
      table: this.wasSettled.table,
      tables: changed.length ? whole.tables : undefined,
    };
  }
}
