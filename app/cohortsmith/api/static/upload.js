// The first step: files, an earlier upload, or simulated data.

import { call, everyItem, request, wholeBody } from "./api.js";
import {
  abridged,
  button,
  card,
  el,
  Feedback,
  field,
  fields,
  form,
  hint,
  more,
  row,
  select,
} from "./dom.js";

const EXAMPLES = [
  ["weak-overlap", "An observational study"],
  ["rct", "A randomised trial"],
  ["pre-anm", "A dose and its response"],
  ["longitudinal", "Repeated visits"],
  ["survival-1", "Time to an event"],
  ["linked-trial", "A trial in four tables"],
];
const OPTIONS = {
  sheet: "Sheet",
  encoding: "Encoding",
  delimiter: "Delimiter",
  decimal: "Decimal mark",
  header: "Header row, or none",
  dates: "Dates: dmy or mdy",
  missing: "Missing, such as -99",
  not_missing: "Not missing, such as NA",
  same_people_as: "Same people as dataset",
};

/** `show(datasets, study)` is called with nothing when the last datasets no longer apply. */
export function uploadCard(show) {
  const feedback = new Feedback();
  const inputs = Object.keys(OPTIONS).map((name) =>
    el("input", { name, placeholder: name === "same_people_as" ? "ds_…" : "detect" }),
  );
  const options = more(
    "How to read the file",
    fields(
      inputs.map((input) => field(OPTIONS[input.name], input)),
      el("button", {}, "Read it again"),
    ),
  );
  let files = [];

  const send = (body, query) => call(`/v1/datasets?${new URLSearchParams(query)}`, { body });

  async function readOne(file) {
    await file
      .slice(0, 1)
      .arrayBuffer()
      .catch(() => {
        throw new Error(
          `${file.name} cannot be read. If it is a folder or has changed, choose the file anew.`,
        );
      });
    const given = inputs.filter(({ value }) => value).map(({ name, value }) => [name, value]);
    feedback.say(`Reading ${file.name}…`);
    return send(file, [["name", file.name.slice(0, 255)], ...given]).catch((error) => {
      options.open ||= error.errors?.some(({ loc }) => loc[0] === "query");
      throw files.length > 1 ? new Error(`${file.name}: ${error.message}`) : error;
    });
  }

  async function shown(datasets, study) {
    await show(datasets, study);
    return `Read ${abridged(datasets.map(({ name }) => name))}.`;
  }

  async function read() {
    if (!files.length) throw new Error("Choose a file first.");
    show();
    const datasets = [];
    for (const file of files) datasets.push(await readOne(file));
    return shown(datasets);
  }

  function take(list) {
    const chosen = [...list];
    if (!chosen.length) return;
    feedback.during("Reading…", () => {
      files = chosen;
      for (const input of inputs) input.value = "";
      return read();
    });
    picker.value = ""; // so that a mended file of the same name counts as a change
  }

  async function simulate() {
    const path = `/v1/benchmarks/${example.value}`;
    const { study } = await call(path);
    const datasets = [];
    show();
    for (const table of [study.table, ...Object.keys(study.tables ?? {})]) {
      const query = table ? `n=300&seed=1&table=${table}` : "n=1000&seed=1";
      const rows = await wholeBody(await request(`${path}/samples?${query}`), { ending: "\n" });
      datasets.push(await send(rows, { name: `${table ?? example.value}.csv` }));
      if (study.tables?.[table]) study.tables[table].dataset = datasets.at(-1).id;
    }
    return shown(datasets, study);
  }

  async function listEarlier() {
    const datasets = await everyItem("/v1/datasets");
    const choice = select(
      datasets.map(({ name, created_at }, k) => [k, `${name} (${created_at.slice(0, 10)})`]),
    );
    const use = button("Use it", () =>
      feedback.during("Suggesting a study…", () => show([datasets[choice.value]])),
    );
    earlier.replaceChildren(
      datasets.length ? row(field("Dataset", choice), use) : hint("There are none."),
    );
  }

  const picker = el("input", {
    type: "file",
    "aria-label": "Data file",
    multiple: true,
    onchange: () => take(picker.files),
  });
  const example = select(EXAMPLES);
  const earlier = el("div");
  const uploads = more("Earlier uploads", earlier);
  uploads.addEventListener("toggle", () => uploads.open && feedback.during("", listEarlier));
  const node = card(
    "1. Data",
    form(
      feedback,
      "Reading…",
      read,
      el(
        "label",
        { class: "drop" },
        el("strong", {}, "Drop a file here, or all the tables of a trial"),
        el("span", { class: "hint" }, "CSV, Excel, Parquet, JSON, SAS, Stata or SPSS"),
        picker,
      ),
      row(
        field("Or start with simulated data", example),
        button("Simulate", () => feedback.during("Simulating…", simulate)),
      ),
      options,
      uploads,
    ),
  );
  acceptDrops(node, take);
  return node;
}

// Anywhere on the page, since a near miss would have the browser open the file instead.
function acceptDrops(node, take) {
  const hasFiles = (event) => event.dataTransfer.types.includes("Files");
  document.addEventListener("dragover", (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    node.classList.add("dragging");
  });
  document.addEventListener("dragleave", () => node.classList.remove("dragging"));
  document.addEventListener("drop", (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    node.classList.remove("dragging");
    if (node.isConnected) take(event.dataTransfer.files);
  });
}
