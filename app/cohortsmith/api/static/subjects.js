// Effects and predictions for the people in a file of baseline covariates.

import { call, modelPath, request, wholeBody } from "./api.js";
import { card, el, Feedback, field, form, hint, row, save, stack, warnings } from "./dom.js";
import { contrastFields, effectsTable, freshWarnings, needsContrast } from "./effects.js";

export function subjectsCard(model) {
  const { ref, name, version } = model;
  const file = el("input", { type: "file" });
  const contrast = contrastFields(model, needsContrast(model));
  const [feedback, result, uploads] = [new Feedback(), stack(), new WeakMap()];

  async function predict() {
    const [body] = file.files;
    if (!body) throw new Error("Choose a file with a row for each of your patients.");
    result.replaceChildren();
    const query = new URLSearchParams({ name: body.name });
    if (!uploads.has(body)) uploads.set(body, await call(`/v1/datasets?${query}`, { body }));
    const [{ id: subjects, warnings: ofFile }, arms] = [uploads.get(body), contrast.chosen()];
    const answer = await call(modelPath(ref, "/effects"), { json: { subjects, ...arms } });
    const notes = [...ofFile, ...freshWarnings(model, answer)];
    result.append(effectsTable(answer.effects), warnings(notes));
    const json = { subjects, potential_outcomes: arms };
    const response = await request(modelPath(ref, "/predictions"), { json });
    const saved = `${name}-${version}-predictions.csv`;
    save(await wholeBody(response, { ending: "\n" }), saved);
    return `Saved ${saved}.`;
  }

  const chooser = field("Baseline covariates", file);
  const controls = row(chooser, contrast.nodes, el("button", {}, "Predict"));
  return card(
    "Your own patients",
    hint("The effect among them, and each one's expected outcomes. It needs a curator's key."),
    form(feedback, "Predicting…", predict, controls, result),
  );
}
