// Chooses the page from the address, so that a reload or a link leads to the same place.

import { jobPage, newModelPage } from "./fit.js";
import { askForKey } from "./key.js";
import { modelPage, modelsPage } from "./model.js";

// Kept, so that a study is still there after a fit that failed.
const newModel = newModelPage();
let leaving = new AbortController();

function pageFor(address) {
  if (address.get("model")) return modelPage(address.get("model"), leaving.signal);
  if (address.get("job")) return jobPage(address.get("job"));
  return address.has("models") ? modelsPage() : newModel;
}

function route() {
  leaving.abort();
  leaving = new AbortController();
  const page = pageFor(new URLSearchParams(location.hash.slice(1)));
  document.querySelector("main").replaceChildren(page);
  document.title = `${page.querySelector("h1").textContent} · cohortsmith`;
  page.querySelector("h1").focus({ preventScroll: true });
  scrollTo(0, 0);
}

addEventListener("hashchange", route);
document.querySelector("#change-key").addEventListener("click", async () => {
  if (await askForKey("`cohortsmith keys create` makes one.")) route();
});
route();
