// Follows a job, with a bar and a way to cancel it.

import { call, Problem } from "./api.js";
import { button, el, hint, row } from "./dom.js";

const OUTAGE_MS = 120_000;
const isPassing = ({ status }) => [0, 429, 502, 503, 504].includes(status);

/** Resolves to the job's result. The watch ends when `place` leaves the page; the job goes on. */
export async function follow(id, place) {
  const path = `/v1/jobs/${encodeURIComponent(id)}`;
  const bar = el("progress", { max: 1, "aria-label": "Progress" });
  const stage = hint();
  const cancel = () =>
    call(`${path}/cancel`, { method: "POST" }).catch(
      (error) => (stage.textContent = error.message),
    );
  const shown = el("div", { class: "messages" }, bar, stage, row(button("Cancel", cancel)));
  place.append(shown);
  try {
    for (let heard = Date.now(), wait = 0; ; wait = 0.5) {
      const job = await call(`${path}?wait=${wait}`).catch((error) => {
        if (!isPassing(error) || Date.now() > heard + OUTAGE_MS) throw error;
      });
      if (!place.isConnected) throw new DOMException("The page was left.", "AbortError");
      if (!job) {
        stage.textContent = "The server is not answering. The job is safe; still trying.";
        await new Promise((resolve) => setTimeout(resolve, 2000));
        continue;
      }
      heard = Date.now();
      if (job.state === "succeeded") return job.result;
      if (job.state === "cancelled") throw new Problem({ detail: "The job was cancelled." });
      if (job.state === "failed") throw new Problem(job.error);
      bar.value = job.progress;
      stage.textContent =
        job.state === "queued"
          ? "Waiting for a worker"
          : `${Math.round(100 * job.progress)}% · ${job.stage}`;
    }
  } finally {
    shown.remove();
  }
}

export const modelLink = (ref) => `#model=${encodeURIComponent(ref).replace("%40", "@")}`;
