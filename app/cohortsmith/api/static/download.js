// Downloads a cohort, and writes the curl line that gives the same file.

import { prefix } from "./address.js";
import { modelPath, request, wholeBody } from "./api.js";
import {
  button,
  card,
  check,
  el,
  Feedback,
  field,
  fields,
  figure,
  form,
  more,
  row,
  save,
  select,
  submit,
  typed,
} from "./dom.js";
import { currentKey } from "./key.js";

// The last bytes of a whole file.
const ENDINGS = {
  csv: "\n",
  parquet: "PAR1",
  ndjson: "\n",
  arrow: "\0\0\0\0",
  xlsx: "\0\0",
  xpt: "",
  "dataset-json": "}\n",
  dta: "</stata_dta>",
  sav: "",
};
const ZIP_ENDING = "\0\0";
const SUFFIXES = { "dataset-json": "json" };
// By their codes in X-Warnings.
const CHANGES = {
  renamed_columns: "Some columns were renamed to suit the format. See their labels.",
  altered_labels: "Some labels were shortened or respelt to suit the format.",
  dropped_value_labels: "The format cannot hold some value labels, so they were left out.",
  values_as_text: "Numbers of over 15 digits, or dates before March 1900, are text.",
};

const quoted = (text) => (/^[\w@.:/-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);

// Escaped as JSON, so that nothing pasted into a terminal is a control character.
const asciiJson = (value) =>
  JSON.stringify(value).replace(
    /[^ -~]/g,
    (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );

/** The key stays out of it, and a cut stream never gets the file's name. */
function curlLine(path, json, name) {
  const key = currentKey() ? ' -H "X-API-Key: $COHORTSMITH_KEY"' : "";
  const [url, part] = [quoted(location.origin + prefix + path), quoted(`${name}.part`)];
  return `curl -fsS${key} ${url} -d ${quoted(asciiJson(json))} -o ${part} && mv ${part} ${quoted(name)}`;
}

/** `described` resolves once the treatments' arms are known. */
export function downloadCard({ ref, name, version, study }, described) {
  const path = modelPath(ref, "/samples");
  const n = el("input", { value: 1000, inputmode: "numeric" });
  const seed = el("input", { value: 1, inputmode: "numeric", placeholder: "drawn" });
  const format = select(Object.keys(ENDINGS));
  const linked = Object.keys(study.tables ?? {});
  const table = select(linked.length ? [["*", "all, in a zip"], study.table, ...linked] : []);
  const given = el("input", { placeholder: "age >= 65" });
  const censoring = el("input", { type: "checkbox", checked: true });
  const settings = study.treatments.map((treatment) => [
    treatment,
    Object.hasOwn(study.reference, treatment)
      ? select([["", "as usual"]])
      : el("input", { placeholder: "as usual" }),
  ]);
  described.then(({ arms }) => {
    for (const [treatment, input] of settings) {
      for (const arm of arms.get(treatment) ?? []) input.append(new Option(arm, arm));
    }
  });
  const [feedback, curl] = [new Feedback(), el("pre", { "aria-label": "curl line" })];
  let stopping = null;
  const stop = button("Stop", () => stopping.abort());

  function fileName() {
    if (table.value === "*") return `${name}-${version}.zip`;
    const stem = [name, version, table.value].filter(Boolean).join("-");
    return `${stem}.${SUFFIXES[format.value] ?? format.value}`;
  }

  function order() {
    const fixed = settings
      .filter(([, { value }]) => value)
      .map(([treatment, { value }]) => [treatment, value]);
    return {
      n: typed(n.value),
      seed: typed(seed.value),
      format: format.value,
      table: table.value || undefined,
      do: fixed.length ? Object.fromEntries(fixed) : undefined,
      given: given.value.trim() || undefined,
      censoring: censoring.checked && undefined,
    };
  }

  async function download() {
    const [json, file, { signal }] = [order(), fileName(), (stopping = new AbortController())];
    stop.hidden = false;
    try {
      const response = await request(path, { json, signal });
      const onBytes = (size) => feedback.say(`${figure(size / 1e6)} MB so far…`);
      const ending = json.table === "*" ? ZIP_ENDING : ENDINGS[json.format];
      save(await wholeBody(response, { ending, onBytes, signal }), file);
      const header = (name) => response.headers.get(name);
      const changes = (header("x-warnings")?.split(", ") ?? []).map((code) => CHANGES[code]);
      const saved = `Saved ${file}, with seed ${header("x-seed")}.`;
      return [saved, ...changes, header("x-privacy-statement")].join(" ");
    } finally {
      stop.hidden = true;
    }
  }

  async function copy() {
    try {
      await navigator.clipboard.writeText(curl.textContent);
      feedback.say("Copied.");
    } catch {
      getSelection().selectAllChildren(curl); // plain HTTP has no clipboard, except on loopback
      feedback.say("The line is selected. Press Ctrl+C or ⌘C.");
    }
  }

  const node = card(
    "Download a cohort",
    form(
      feedback,
      "Sampling…",
      download,
      fields(
        field("Subjects", n),
        field("Seed", seed),
        field("Format", format),
        linked.length > 0 && field("Table", table),
        settings.map(([treatment, input]) => field(`Set ${treatment} to`, input)),
      ),
      more(
        "Eligibility and dropout",
        fields(field("Only subjects with", given), check("Keep dropout", censoring)),
      ),
      row(submit("Download"), button("Copy curl line", copy), stop),
    ),
    curl,
  );
  const refresh = () => (curl.textContent = curlLine(path, order(), fileName()));
  node.addEventListener("input", refresh);
  stop.hidden = true;
  refresh();
  return node;
}
