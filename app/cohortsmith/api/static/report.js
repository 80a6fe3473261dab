// Shows a version's quality report. It is fetched here, since a frame cannot send a key.

import { prefix } from "./address.js";
import { modelPath, request, wholeBody } from "./api.js";
import { button, card, el, Feedback, hint, row, save, stack } from "./dom.js";

export function reportCard({ ref, name, version }, signal) {
  const [feedback, place] = [new Feedback(), stack()];
  const load = () =>
    feedback.during("The report is being made. The model can be used meanwhile.", show);

  async function show() {
    place.replaceChildren();
    try {
      const page = await wholeBody(
        await request(modelPath(ref, "/report?format=html"), { signal }),
      );
      const text = await page.text();
      // The outer frame has the report's own policy, and the inner one is a sandbox.
      const onload = () => (frame.contentDocument.querySelector("iframe").srcdoc = text);
      const frame = el("iframe", {
        class: "report",
        title: "Quality report",
        src: `${prefix}/console/report.html`,
        onload,
      });
      place.append(
        frame,
        row(button("Save the report", () => save(page, `${name}-${version}-report.html`))),
      );
    } catch (error) {
      place.append(row(button("Ask again", load)));
      throw error;
    }
  }

  const node = card(
    "Quality report",
    hint("Read it before you use a cohort."),
    feedback.nodes,
    place,
  );
  load();
  return node;
}
