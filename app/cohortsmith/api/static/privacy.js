// Asks for a private release, on a fit or a derivation.

import { call, modelPath } from "./api.js";
import { budgetPanel } from "./budget.js";
import {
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
  stack,
  submit,
  typed,
} from "./dom.js";
import { Domain } from "./domain.js";
import { follow, modelLink } from "./jobs.js";

export class PrivacyFields {
  domain = new Domain();
  #epsilon = el("input", { inputmode: "decimal" });
  #delta = el("input", { value: "1e-6" });
  #generator = select([], null, { onchange: () => this.#explain() });
  #about = hint();
  #feedback = new Feedback();
  #generators = [];

  constructor(dataset) {
    this.budget = budgetPanel(dataset);
    this.node = stack(
      fields(
        field("Epsilon", this.#epsilon),
        field("Delta", this.#delta),
        field("Generator", this.#generator),
      ),
      this.#about,
      this.#feedback.nodes,
      hint(
        "Give each column's bounds, or its levels with commas between them. They are published, so take them from the protocol and never from the rows. ",
        "A value outside is moved to the nearest bound, or becomes the first level, which is also the reference.",
      ),
      this.domain.node,
      this.budget.node,
    );
  }

  /** Only now is the server asked, since most fits are ordinary. */
  open() {
    this.budget.refresh();
    if (this.#generators.length) return;
    this.#feedback.during("", async () => {
      const options = await call("/v1/privacy/options");
      this.#generators = options.generators;
      for (const { name } of options.generators) this.#generator.append(new Option(name));
      this.#generator.value = options.default;
      this.#explain();
    });
  }

  #explain() {
    const { description, suits } = this.#generators[this.#generator.selectedIndex];
    this.#about.textContent = `${description} Suits: ${suits}`;
  }

  /** Queues `order` at `path` as a private release, which guests see once it is published. */
  async start(path, order) {
    const privacy = {
      epsilon: typed(this.#epsilon.value),
      delta: typed(this.#delta.value),
      generator: this.#generator.value || undefined,
      domain: this.domain.declared(),
    };
    this.domain.mark([]);
    try {
      return await call(path, { json: { ...order, privacy, draft: true } });
    } catch (error) {
      this.domain.mark(error.errors ?? []);
      throw error;
    } finally {
      this.budget.refresh();
    }
  }
}

/** What a private version's guarantee assumes, and the way to publish a draft. */
export function releaseNodes({ ref, draft, privacy }) {
  const assumed = (privacy.assumptions ?? []).map(({ detail }) => hint(detail));
  const nodes = assumed.length ? [more("What the guarantee assumes", stack(assumed))] : [];
  if (!draft || privacy.scope !== "full") return nodes;
  const feedback = new Feedback();
  const offer = row(
    hint("This is a draft, which guests cannot see."),
    button("Publish to guests", () => feedback.during("Publishing…", publish)),
  );

  async function publish() {
    await call(modelPath(ref, "/publish"), { method: "POST" });
    offer.remove();
    return "Published. Guests can now see this version.";
  }

  return [...nodes, stack(offer, feedback.nodes)];
}

/** For an ordinary version of one time point, whose dataset is on this server. */
export function privateCovariatesCard({ ref, name, study, lineage, privacy }) {
  const isOrdinary = privacy.scope === "none" && lineage.dataset && !lineage.imported;
  if (!isOrdinary || study.visit || study.event) return null;
  const request = new PrivacyFields(lineage.dataset);
  const model = el("input", { value: `${name.slice(0, 56)}-private` });
  request.domain.show([...study.covariates, ...study.treatments], false);

  async function derive() {
    const job = await request.start(modelPath(ref, "/derive"), { model: model.value.trim() });
    location.hash = modelLink((await follow(job.id, node)).model);
  }

  const controls = row(field("Name of the private version", model), submit("Replace the covariates"));
  const details = more(
    "Declare the domain and epsilon",
    form(new Feedback(), "", derive, request.node, controls),
  );
  details.addEventListener("toggle", () => details.open && request.open());
  const node = card(
    "Private covariates",
    hint(
      "Makes a version whose covariates and treatments are differentially private. Fitted outcomes stay unprotected: to share a whole cohort, make a private fit.",
    ),
    details,
  );
  return node;
}
