// The API key. It lives in this tab alone, and never in a URL.

import { prefix } from "./address.js";

// Two servers may share a portal's origin, and neither must be sent the other's key.
const ITEM = `cohortsmith-key${prefix}`;
const dialog = document.querySelector("#key-dialog");
const input = document.querySelector("#key");
let asking = null;
let key = "";

// A browser may forbid storage. The key then lasts until the page is left.
function stored(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

key = stored((storage) => storage.getItem(ITEM)) ?? "";

export const currentKey = () => key;

/** Resolves to whether one was entered. Requests that are refused together share one dialog. */
export function askForKey(reason) {
  asking ??= new Promise((resolve) => {
    document.querySelector("#key-reason").textContent = reason;
    input.value = dialog.returnValue = "";
    dialog.onclose = () => {
      asking = null;
      resolve(dialog.returnValue === "entered");
    };
    dialog.showModal();
  });
  return asking;
}

dialog.querySelector("form").addEventListener("submit", (event) => {
  event.preventDefault();
  key = input.value.trim();
  input.value = "";
  stored((storage) => storage.setItem(ITEM, key));
  dialog.close("entered");
});
document.querySelector("#key-cancel").addEventListener("click", () => dialog.close());
