// Builds elements. Strings only ever become text nodes, so users' text cannot become markup.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return node;
}

export const el = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const hint = (...text) => el("p", { class: "hint" }, text);
export const fields = (...children) => el("div", { class: "fields" }, children);
export const row = (...children) => el("div", { class: "row" }, children);
export const stack = (...children) => el("div", { class: "stack" }, children);
export const button = (text, onclick) => el("button", { type: "button", onclick }, text);
export const submit = (text) => el("button", { class: "primary" }, text);
export const heading = (text) => el("h1", { tabindex: -1 }, text);
export const more = (title, ...children) => el("details", {}, el("summary", {}, title), children);
export const check = (text, box) => el("label", { class: "check" }, box, text);

export function field(label, control) {
  control.setAttribute("aria-label", label); // or its name would take in its value
  return el("label", { class: "field" }, label, control);
}

export const card = (title, ...children) =>
  el(
    "section",
    { class: "card", "aria-label": title },
    el("h2", { tabindex: -1 }, title),
    children,
  );

/** Each option is a value, or a pair of a value and its text. */
export function select(options, chosen, attributes = {}) {
  const pairs = options.map((option) => (Array.isArray(option) ? option : [option, option]));
  const option = ([value, text]) =>
    el("option", { value: `${value}`, selected: value === chosen }, `${text}`);
  return el("select", attributes, pairs.map(option));
}

export function table(titles, rows) {
  const body = rows.map((cells) =>
    cells instanceof Node
      ? cells
      : el(
          "tr",
          {},
          cells.map((cell) => el("td", {}, cell)),
        ),
  );
  const head = el(
    "tr",
    {},
    titles.map((title) => el("th", { scope: "col" }, title)),
  );
  return el(
    "div",
    { class: "scroll" },
    el("table", {}, el("thead", {}, head), el("tbody", {}, body)),
  );
}

export const warnings = (list) =>
  el(
    "div",
    { class: "messages" },
    list.map(({ detail }) => el("p", { class: "warning" }, detail)),
  );

/** The place, beside a control, where its progress and its faults appear. */
export class Feedback {
  #status = el("p", { class: "status" });
  #problems = el("div", { class: "messages", role: "alert" });
  #busy = false;
  nodes = [this.#status, this.#problems];

  say(text) {
    this.#status.setAttribute("role", "status");
    this.#status.textContent = text;
  }

  fail(error) {
    const faults = error.errors?.length > 1 ? error.errors.map(({ msg }) => msg) : [error.message];
    this.#status.textContent = "";
    this.#problems.replaceChildren(...faults.map((text) => el("p", { class: "problem" }, text)));
  }

  /** One piece of work at a time, so that a double click starts one job. */
  async during(text, work) {
    if (this.#busy) return;
    this.#busy = true;
    this.#status.parentElement?.setAttribute("aria-busy", "true");
    this.#problems.replaceChildren();
    this.say(text);
    try {
      this.say((await work()) ?? "");
    } catch (error) {
      if (error.name === "AbortError") this.say("Stopped.");
      else this.fail(error);
    } finally {
      this.#busy = false;
      this.#status.parentElement?.removeAttribute("aria-busy");
    }
  }
}

/** The server judges the values, so that its explanation is the one shown. */
export function form(feedback, text, work, ...children) {
  const onsubmit = async (event) => {
    event.preventDefault();
    await feedback.during(text, work);
    feedback.nodes[1].scrollIntoView({ block: "nearest" });
  };
  return el("form", { novalidate: true, onsubmit }, children, feedback.nodes);
}

/** A number if it is one that JSON holds exactly; else the text, for the server to judge. */
export function typed(text) {
  if (!text.trim()) return undefined;
  return Math.abs(Number(text)) <= Number.MAX_SAFE_INTEGER ? Number(text) : text;
}

export const typedList = (text) =>
  text
    .split(/[,\s]+/)
    .filter(Boolean)
    .map(typed);

export const lines = ({ value }) =>
  value
    .split("\n")
    .map((line) => line.trim())
    .filter(Boolean);

export function figure(value) {
  if (typeof value !== "number") return `${value ?? ""}`;
  const digits =
    Math.abs(value) >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return value.toLocaleString("en", digits);
}

export function abridged(items, most = 6) {
  const rest = items.length - most;
  return items.slice(0, most).join(", ") + (rest > 0 ? ` and ${rest} more` : "");
}

export function save(blob, name) {
  const href = URL.createObjectURL(blob);
  el("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
