// The page of one version, and the list of models.

import { call, everyItem, modelPath } from "./api.js";
import { deriveCard } from "./derive.js";
import { abridged, card, el, Feedback, figure, heading, hint, stack, table, warnings } from "./dom.js";
import { downloadCard } from "./download.js";
import { effectsCard } from "./effects.js";
import { modelLink } from "./jobs.js";
import { powerCard } from "./power.js";
import { reportCard } from "./report.js";

const PRIVACY = { none: "no guarantee", covariates_only: "covariates only", full: "full" };
const link = (ref, text = ref) => el("a", { href: modelLink(ref) }, text);

function facts({ study, lineage, privacy }) {
  const listed = [
    ["Treatment", abridged(study.treatments, 4)],
    ["Outcome", abridged(study.outcomes, 4)],
    ["Event", study.event && `${study.event.status} = ${study.event.value}`],
    ["Visit", study.visit],
    ["Covariates", abridged(study.covariates, 4)],
    ["Subjects fitted", figure(lineage.subjects_used)],
    ["Derived from", lineage.parent && (lineage.imported ? lineage.parent : link(lineage.parent))],
    ["Privacy", PRIVACY[privacy.scope]],
  ].filter(([, value]) => value);
  return el("dl", { class: "facts" }, listed.map(([term, value]) => el("div", {}, el("dt", {}, term), el("dd", {}, value))));
}

/** The levels of each treatment that has a reference. The others are doses. */
function armsOf({ treatments, reference }, margins) {
  const levels = (name) => [...new Set(margins.map((margin) => margin.do[name]))];
  const known = treatments.filter((name) => Object.hasOwn(reference, name) && margins.length);
  return new Map(known.map((name) => [name, levels(name)]));
}

export function modelPage(wanted, signal) {
  const [feedback, title] = [new Feedback(), heading(wanted)];
  const page = stack(title, feedback.nodes);
  feedback.during("Loading…", async () => {
    const version = await call(modelPath(wanted), { signal });
    const ref = (title.textContent = `${version.name}@${version.version}`);
    page.append(...(version.description ? [hint(version.description)] : []), facts(version), warnings(version.warnings));
    // Without margins the page is poorer, but a cohort can still be had.
    const { margins = [], failure } = await call(modelPath(ref, "/margins"), { json: {}, signal }).catch((error) => ({ failure: error }));
    const { study } = version;
    const outcomes = [...new Set([...(study.event ? [study.event.status] : []), ...study.outcomes])];
    const model = { ...version, ref, margins, outcomes, arms: armsOf(study, margins) };
    const reading = stack(effectsCard(model, failure), reportCard(model, signal));
    page.append(el("div", { class: "split" }, reading, stack(deriveCard(model), downloadCard(model), powerCard(model))));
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
