// The pages that lead from a file to a fitted model.

import { call } from "./api.js";
import { Columns } from "./columns.js";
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
  heading,
  hint,
  more,
  row,
  stack,
  submit,
  typed,
  typedList,
  warnings,
} from "./dom.js";
import { follow, modelLink } from "./jobs.js";
import { PrivacyFields } from "./privacy.js";
import { RuleFields } from "./rules.js";
import { Questions } from "./study.js";
import { reasonsNode, suggest, undecided } from "./suggestion.js";
import { TableFields, tableName } from "./tables.js";
import { uploadCard } from "./upload.js";

const LINKING =
  "Each table is linked to the subject table, and comes back whole. Open one to see why it is read so, or to change that.";

export function newModelPage() {
  const steps = stack();
  let latest = null;
  // A simulated dataset comes with its study. Any other starts from a suggestion.
  async function show(datasets, study, settled, kept) {
    const asked = (latest = {});
    if (!datasets) return steps.replaceChildren();
    const start = study ? { study, settled: study } : await suggest(datasets, settled);
    if (asked !== latest) return;
    const again = (roles, inputs) => show(datasets, undefined, roles, inputs);
    steps.replaceChildren(...studyCards(datasets, start, again, kept));
    steps.querySelector("h2").focus();
  }
  const lead = hint(
    "Fit a causal model to a trial or a study. The effects that it reports are true of the cohorts that it makes.",
  );
  return el(
    "div",
    { class: "stack narrow" },
    el("div", {}, heading("New model"), lead),
    uploadCard(show),
    steps,
  );
}

function suggestedName(file) {
  const stem = file.replace(/\.[^.]*$/, "").replace(/[^A-Za-z0-9._-]+/g, "-");
  return stem.replace(/^[._-]+|-+$/g, "").slice(0, 64) || "trial";
}

/** Without a suggestion, the user's choice, or else the table with the fewest rows. */
function subjectTable(datasets, { dataset, study }) {
  const chosen = ({ id, name }) => (dataset ? id === dataset : tableName(name) === study.table);
  return datasets.find(chosen) ?? datasets.toSorted((a, b) => a.rows - b.rows)[0];
}

/** `kept` are the inputs that outlast a new suggestion. */
function studyCards(datasets, suggestion, suggestAgain, kept = {}) {
  const { study: preset, settled } = suggestion;
  const dataset = subjectTable(datasets, suggestion);
  const {
    rules = new RuleFields(),
    name = el("input", { value: suggestedName(dataset.name) }),
    seed = el("input", { value: 0, inputmode: "numeric" }),
  } = kept;
  const questions = new Questions(preset);
  const columns = new Columns(dataset, preset, settled, update);
  const linked = new TableFields(dataset, datasets, suggestion, (main) =>
    asking.during("Suggesting…", () =>
      suggestAgain({ table: tableName(main.name) }, { rules, seed }),
    ),
  );
  const isJoined = () => datasets.length > 1 || columns.with("by").length > 0;
  const privacy = new PrivacyFields(dataset.id);
  const isPrivate = el("input", { type: "checkbox", onchange: choosePrivacy });
  const where = el("input", { placeholder: "age >= 18", value: preset.where });
  const visits = el("input", { placeholder: "0, 6, 12", value: preset.visits?.join(", ") });
  const starts = el("input", { placeholder: "automatic", value: preset.treatment_starts });
  const schedule = more(
    "Rows, schedule and seed",
    fields(
      field("Use rows where", where),
      field("Visit schedule", visits),
      field("First visit that treatment can affect", starts),
      field("Seed", seed),
    ),
  );
  schedule.open = Boolean(preset.where);
  const [reasons, asking] = [reasonsNode(suggestion), new Feedback()];
  const again = button("Suggest the rest", () => asking.during("Suggesting…", askAgain));
  const setAside = hint(
    "Suggested roles were read from the rows, so a private fit sets them aside. Choose its roles yourself.",
  );
  choosePrivacy();

  function askAgain() {
    const typedIn = (input, key) =>
      input.value !== input.defaultValue || key in settled ? input.value.trim() : "";
    const roles = {
      ...columns.settled(),
      event: questions.study(columns).event,
      where: typedIn(where, "where") || undefined,
      visits: typedIn(visits, "visits") ? typedList(visits.value) : undefined,
      treatment_starts: typedIn(starts, "treatment_starts") || undefined,
    };
    const all = isJoined() ? linked.settled(roles) : roles;
    return suggestAgain(JSON.parse(JSON.stringify(all)), { rules, name, seed });
  }

  function update() {
    questions.update(columns, isPrivate.checked);
    linked.roles.hidden = !isJoined();
    privacy.domain.show(columns.modelled(), columns.with("visit").length > 0);
    // A private study over time must state its schedule.
    schedule.open ||= isPrivate.checked && columns.with("visit", "status").length > 0;
  }

  function choosePrivacy() {
    privacy.node.hidden = !isPrivate.checked;
    if (isPrivate.checked) privacy.open();
    reasons.hidden = again.hidden = isPrivate.checked;
    setAside.hidden = !isPrivate.checked || !suggestion.reasons?.length;
    for (const [key, input] of Object.entries({ where, treatment_starts: starts })) {
      if (key in settled || !["", input.defaultValue].includes(input.value)) continue;
      input.value = isPrivate.checked ? "" : input.defaultValue;
    }
    rules.conceal(isPrivate.checked);
    columns.conceal(isPrivate.checked);
  }

  async function start() {
    const own = {
      ...columns.study(),
      ...questions.study(columns),
      where: where.value.trim() || undefined,
      visits: visits.value.trim() ? typedList(visits.value) : undefined,
      treatment_starts: starts.value.trim() || undefined,
      levels: isPrivate.checked ? undefined : preset.levels,
      rules: rules.study(),
    };
    const study = isJoined() ? linked.study(own) : own;
    const json = { dataset: dataset.id, model: name.value.trim(), seed: typed(seed.value), study };
    columns.mark([], json);
    const queued = isPrivate.checked ? privacy.start("/v1/fits", json) : call("/v1/fits", { json });
    const job = await queued.catch((error) => {
      columns.mark(error.errors ?? [], json);
      throw error;
    });
    location.hash = `job=${job.id}`;
  }

  return [
    ...(linked.listing ? [card("Tables", hint(LINKING), linked.listing)] : []),
    card(
      "2. Columns and roles",
      hint(
        datasets.length > 1 && `${dataset.name} has `,
        `${figure(dataset.rows)} rows. Check the types and the roles. Effects need a treatment, and an outcome or an event. `,
        "If a subject has a row for each visit, pick the subject and the visit too. A column with the role “other” comes back without being adjusted for; an unused one does not come back.",
      ),
      warnings(dataset.warnings),
      reasons,
      setAside,
      columns.node,
      linked.roles,
      row(
        button("Make the rest covariates", () => columns.useTheRest(undecided(suggestion))),
        again,
      ),
      asking.nodes,
      questions.node,
    ),
    card(
      "3. Fit",
      form(
        new Feedback(),
        "Checking the study…",
        start,
        datasets.length > 1
          ? hint("A private fit takes one table, so this model has no privacy guarantee.")
          : check("Make it differentially private, to share with outsiders", isPrivate),
        privacy.node,
        row(field("Model name", name), submit("Fit the model")),
        schedule,
        rules.node,
      ),
    ),
  ];
}

export function jobPage(id) {
  const feedback = new Feedback();
  const place = card(
    "Progress",
    hint("The fit goes on if you leave. This address leads back to it."),
    feedback.nodes,
  );
  feedback.during("", async () => location.replace(modelLink((await follow(id, place)).model)));
  return el(
    "div",
    { class: "stack narrow" },
    heading("Fitting"),
    place,
    el("a", { href: "#" }, "Back to the study"),
  );
}
