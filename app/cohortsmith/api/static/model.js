// The page of one version, and the list of models.

import { call, everyItem, modelPath, request } from "./api.js";
import { deriveCard } from "./derive.js";
import {
  abridged,
  card,
  el,
  Feedback,
  figure,
  heading,
  hint,
  stack,
  table,
  warnings,
} from "./dom.js";
import { downloadCard } from "./download.js";
import { effectsCard } from "./effects.js";
import { modelLink } from "./jobs.js";
import { powerCard } from "./power.js";
import { privateCovariatesCard, releaseNodes } from "./privacy.js";
import { reportCard } from "./report.js";
import { rulesCard } from "./rules.js";
import { subjectsCard } from "./subjects.js";

const PRIVACY = { none: "no guarantee", covariates_only: "covariates only", full: "full" };
const link = (ref, text = ref) => el("a", { href: modelLink(ref) }, text);

function facts({ study, lineage, privacy }) {
  const linked = Object.keys(study.tables ?? {});
  const listed = [
    ["Tables", linked.length && abridged([study.table, ...linked])],
    ["Treatment", abridged(study.treatments, 4)],
    ["Outcome", abridged(study.outcomes, 4)],
    ["Event", study.event && `${study.event.status} = ${study.event.value}`],
    ["Entry", study.event?.entry],
    ["Visit", study.visit],
    ["Treatment starts", study.treatment_starts?.toString()],
    ["Cluster", study.cluster],
    ["Covariates", abridged(study.covariates, 4)],
    ["Other columns", study.others === "all" ? "all" : abridged(study.others ?? [], 4)],
    ["Subjects fitted", figure(lineage.subjects_used)],
    ["Derived from", lineage.parent && (lineage.imported ? lineage.parent : link(lineage.parent))],
    ["Privacy", PRIVACY[privacy.scope]],
    ["Guarantee", privacy.epsilon && `ε = ${privacy.epsilon}, δ = ${privacy.delta}`],
    ["Generator", privacy.generator],
  ].filter(([, value]) => value);
  return el(
    "dl",
    { class: "facts" },
    listed.map(([term, value]) => el("div", {}, el("dt", {}, term), el("dd", {}, value))),
  );
}

// Partial protection is the kind that gets mistaken for whole.
const statement = ({ scope, statement: text }) =>
  el("p", { class: scope === "covariates_only" ? "warning" : "hint" }, text);

/** The levels of each treatment that has a reference. The others are doses. */
function armsOf({ treatments, reference }, margins) {
  const levels = (name) => [...new Set(margins.map((margin) => margin.do[name]))];
  const known = treatments.filter((name) => Object.hasOwn(reference, name) && margins.length);
  return new Map(known.map((name) => [name, levels(name)]));
}

const isJoined = ({ tables, stacked }) => Object.keys(tables ?? {}).length > 0 || Boolean(stacked);
const hasOutcome = ({ outcomes, event }) => outcomes.length > 0 || Boolean(event);

/** With no margins to list the arms, a cohort shows them. */
async function sampledArms({ ref, study }, signal) {
  const columns = study.treatments.filter((name) => Object.hasOwn(study.reference, name));
  if (!columns.length) return new Map();
  const json = { n: 2000, seed: 0, columns, format: "ndjson" };
  const text = await (await request(modelPath(ref, "/samples"), { json, signal })).text();
  const rows = text.trim().split("\n").map((line) => JSON.parse(line));
  const levels = (name) => new Set([study.reference[name], ...rows.map((row) => row[name])]);
  return new Map(columns.map((name) => [name, [...levels(name)].filter((arm) => arm != null)]));
}

async function describe(version, signal) {
  const { ref, study } = version;
  if (!hasOutcome(study)) {
    return { ...version, arms: await sampledArms(version, signal).catch(() => new Map()) };
  }
  const asked = call(modelPath(ref, "/margins"), { json: {}, signal });
  const { margins = [], failure } = await asked.catch((error) => ({ failure: error }));
  const outcomes = [...new Set([...(study.event ? [study.event.status] : []), ...study.outcomes])];
  return { ...version, margins, failure, outcomes, arms: armsOf(study, margins) };
}

export function modelPage(wanted, signal) {
  const [feedback, title] = [new Feedback(), heading(wanted)];
  const page = stack(title, feedback.nodes);
  feedback.during("Loading…", async () => {
    const version = await call(modelPath(wanted), { signal });
    const ref = (title.textContent = `${version.name}@${version.version}`);
    page.append(
      ...(version.description ? [hint(version.description)] : []),
      facts(version),
      statement(version.privacy),
      ...releaseNodes({ ...version, ref }),
      warnings(version.warnings.filter(({ detail }) => !version.privacy.statement.startsWith(detail))),
    );
    // Margins can be slow, and neither the report nor a cohort needs to wait for them.
    const described = describe({ ...version, ref }, signal);
    const waiting = hasOutcome(version.study)
      ? ["Effects", "Set an effect", "Power"].map((name) => card(name, hint("Computing…")))
      : [card("Effects", hint("This version has no outcome. For effects, fit it with one."))];
    const reading = stack(
      waiting[0],
      rulesCard(version),
      reportCard({ ...version, ref }, signal),
      !isJoined(version.study) && privateCovariatesCard({ ...version, ref }),
    );
    const using = stack(waiting[1], downloadCard({ ...version, ref }, described), waiting[2]);
    page.append(el("div", { class: "split" }, reading, using));
    feedback.say("");
    const model = await described;
    if (!hasOutcome(version.study)) return;
    [effectsCard, deriveCard, powerCard].forEach((make, k) => waiting[k].replaceWith(make(model)));
    using.append(subjectsCard(model));
  });
  return page;
}

export function modelsPage() {
  const feedback = new Feedback();
  const list = card("On this server", feedback.nodes);
  feedback.during("Loading…", async () => {
    const rows = (await everyItem("/v1/models")).map(({ name, version, aliases }) => [
      link(`${name}@${version}`, name),
      `${version}`,
      Object.keys(aliases).map((alias) => [link(`${name}@${alias}`, alias), " "]),
    ]);
    const none = hint("There are none yet. ", el("a", { href: "#" }, "Fit one."));
    list.append(rows.length ? table(["Model", "Newest version", "Aliases"], rows) : none);
  });
  return el("div", { class: "stack narrow" }, heading("Models"), list);
}
