// The questions that roles raise: which arm is the reference, and which status is the event.

import { check, el, field, fields, select } from "./dom.js";

const MOST_ARMS = 8;

function levelsOf({ levels, type, min, max }) {
  if (levels) return levels;
  const few = type === "integer" && max - min < MOST_ARMS;
  return few ? Array.from({ length: max - min + 1 }, (_, k) => min + k) : null;
}

export class Questions {
  node = fields();
  #asked = new Map();
  #references = [];
  #event = null;

  constructor(study) {
    this.preset = study;
  }

  // Answers are kept while other roles change.
  #once(kind, column, make) {
    const key = `${kind} ${column.name}`;
    if (!this.#asked.has(key)) this.#asked.set(key, make(column));
    return this.#asked.get(key);
  }

  /** In a private study no level is offered: the reference is the first that is declared. */
  update(columns, isPrivate) {
    const leveled = [
      ...columns.with("treatment", "early").filter(({ levels }) => levels),
      ...columns.with("outcome").filter(({ type }) => type === "binary"),
    ];
    this.#references = (isPrivate ? [] : leveled).map((column) =>
      this.#once("reference", column, this.#reference),
    );
    const [status] = columns.with("status");
    const [kind, ask] = isPrivate ? ["typed", this.#typedStatuses] : ["event", this.#statuses];
    this.#event = status && this.#once(kind, status, ask);
    this.node.replaceChildren(
      ...this.#references.map(({ node }) => node),
      ...(this.#event?.nodes ?? []),
    );
  }

  #reference = ({ name, levels }) => {
    const choice = select([["", "automatic"], ...levels], this.preset.reference?.[name]);
    return { name, choice, node: field(`Reference level of ${name}`, choice) };
  };

  // Only a suggestion chooses a status for the user: 0 is the event in some files, and censoring in others.
  #statuses = (column) => {
    const levels = levelsOf(column);
    const preset = this.preset.event?.status === column.name ? this.preset.event.value : undefined;
    const choice = levels
      ? select([["", "choose…"], ...levels], preset)
      : el("input", { value: preset });
    const others = levels?.length > 2 ? levels : [];
    const boxes = others.map((level) => {
      const checked = preset !== undefined && this.preset.event.competing?.includes(level);
      return el("input", { type: "checkbox", value: `${level}`, checked });
    });
    const nodes = [field(`Value of ${column.name} that means the event`, choice)];
    if (boxes.length) {
      const legend = el("legend", {}, "Competing events (the rest is censoring)");
      nodes.push(
        el(
          "fieldset",
          {},
          legend,
          boxes.map((box) => check(box.value, box)),
        ),
      );
    }
    const level = (text) => levels?.find((each) => `${each}` === text) ?? text;
    const competing = () => boxes.filter(({ checked }) => checked).map(({ value }) => level(value));
    return { name: column.name, choice, competing, nodes, level };
  };

  #typedStatuses = ({ name }) => {
    const [choice, others] = [el("input"), el("input", { placeholder: "none" })];
    const nodes = [
      field(`Value of ${name} that means the event`, choice),
      field("Competing events, with commas between", others),
    ];
    const level = (text) => text.trim();
    const competing = () => others.value.split(",").map(level).filter(Boolean);
    return { name, choice, competing, nodes, level };
  };

  study(columns) {
    const chosen = this.#references.filter(({ choice }) => choice.value);
    const reference = Object.fromEntries(chosen.map(({ name, choice }) => [name, choice.value]));
    const time = columns.with("time")[0]?.name;
    const entry = columns.with("entry")[0]?.name;
    if (!this.#event) {
      if (time !== undefined)
        throw new Error("An event time needs a column with the role of event status.");
      if (entry !== undefined)
        throw new Error("An entry time needs a column with the role of event status.");
      return { reference };
    }
    const { name, choice, competing, level } = this.#event;
    if (!choice.value) throw new Error(`Choose the value of ${name} that means the event.`);
    const value = level(choice.value);
    const event = { status: name, value, time, entry, competing: competing() };
    return { reference, event };
  }
}
