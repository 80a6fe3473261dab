// Calls the public API. Whatever goes wrong becomes an error with a sentence for the user.

import { prefix } from "./address.js";
import { askForKey, currentKey } from "./key.js";

export class Problem extends Error {
  constructor({ detail, errors = [], status = 0 }) {
    super(detail);
    Object.assign(this, { errors, status });
  }
}

const UNREACHABLE = "The server did not answer. Check that it is running, then try again.";
const SIGNED_OUT = "The portal asks you to sign in again. Reload the page.";
const CUT_OFF = "The answer was cut off, so nothing was kept. Try again.";

function orProblem(promise, detail) {
  return promise.catch((error) => {
    throw error.name === "AbortError" ? error : new Problem({ detail });
  });
}

export const modelPath = (ref, rest = "") =>
  `/v1/models/${encodeURIComponent(ref).replace("%40", "@")}${rest}`;

export async function request(path, { json, body, method, signal } = {}) {
  body ??= json && JSON.stringify(json);
  method ??= body ? "POST" : "GET";
  for (;;) {
    const key = currentKey();
    // Authorization is left to the portal, and the key follows no redirect to its sign-in page.
    const headers = key ? { "X-API-Key": key } : {};
    const options = { method, body, headers, signal, redirect: "manual" };
    const response = await orProblem(fetch(prefix + path, options), UNREACHABLE);
    if (response.ok) return response;
    const { status } = response;
    const { detail, errors } = (await response.json().catch(() => null)) ?? {};
    if (response.type === "opaqueredirect" || (status === 401 && !detail)) {
      throw new Problem({ detail: SIGNED_OUT, status });
    }
    const reason = key ? `That key was refused. ${detail}` : "This server needs a key.";
    if (status === 401 && (key !== currentKey() || (await askForKey(reason)))) continue;
    const unexplained = `The server answered ${status} without an explanation. Try again.`;
    throw new Problem({ detail: detail ?? unexplained, errors, status });
  }
}

export async function call(path, options) {
  return orProblem((await request(path, options)).json(), CUT_OFF);
}

export async function everyItem(path) {
  const items = [];
  for (let cursor = ""; cursor !== null;) {
    const page = await call(
      `${path}?limit=1000${cursor && `&cursor=${encodeURIComponent(cursor)}`}`,
    );
    items.push(...page.items);
    cursor = page.next;
  }
  return items;
}

/** All of a response or nothing. `ending` is what the last bytes of its format must be. */
export async function wholeBody(response, { ending = "", onBytes = () => {}, signal } = {}) {
  let size = 0;
  const counter = new TransformStream({
    transform(chunk, controller) {
      onBytes((size += chunk.length));
      controller.enqueue(chunk);
    },
  });
  const blob = await new Response(response.body.pipeThrough(counter)).blob().catch(() => null);
  signal?.throwIfAborted();
  if (!blob || (ending && (await blob.slice(-ending.length).text()) !== ending)) {
    throw new Problem({ detail: CUT_OFF });
  }
  return blob;
}
