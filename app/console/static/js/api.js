// Calls the service's public routes. Paths are relative, so the console also works under a prefix.

import { html } from "./dom.js";
import { askForKey, currentKey } from "./key.js";

const KEY_REASONS = new Map([
  ["missing_key", "This service is locked. Enter an analyst key or an admin key."],
  ["unknown_key", "The service does not know that key. Check it, and enter it again."],
  ["wrong_role", "That key may not do this. Enter an analyst key or an admin key."],
]);

/** An error with the members of the service's problem document. */
export class Problem extends Error {
  constructor(members) {
    super(members.detail);
    Object.assign(this, members);
  }
}

export const experimentPath = (name) => `experiments/${encodeURIComponent(name)}`;

/** Options: `query`, `json` or `form` (either makes it a POST), `signal`, `onUpload`, `onDownload`. */
export async function call(path, options = {}) {
  return JSON.parse(await (await request(path, options)).text());
}

/** Saves the answer as a file. A plain link could not carry the key. */
export async function download(path, filename, options) {
  const href = URL.createObjectURL(await request(path, options));
  html("a", { href, download: filename }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

async function request(path, options) {
  for (;;) {
    const key = currentKey();
    const answer = await send(path, key, options);
    if (answer.status >= 200 && answer.status < 300) return answer.response;
    const problem = await problemOf(answer);
    const reason = KEY_REASONS.get(problem.code);
    if (!reason) throw problem;
    if (key === currentKey() && !(await askForKey(reason))) {
      throw new Problem({ ...problem, detail: reason });
    }
  }
}

// XMLHttpRequest, because fetch cannot report an upload's progress.
function send(path, key, { query = {}, json, form, signal, onUpload, onDownload }) {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const search = new URLSearchParams(Object.entries(query).filter(([, value]) => (value ?? "") !== ""));
    const xhr = new XMLHttpRequest();
    xhr.open(json || form ? "POST" : "GET", search.size ? `${path}?${search}` : path);
    xhr.responseType = "blob";
    if (key !== null) xhr.setRequestHeader("Authorization", `Bearer ${key}`);
    if (json) xhr.setRequestHeader("Content-Type", "application/json");
    xhr.upload.onprogress = (event) => onUpload?.(event.loaded, event.total);
    xhr.onprogress = (event) => onDownload?.(event.loaded);
    xhr.onload = () => resolve(xhr);
    xhr.onabort = () => reject(signal?.reason ?? brokenOff(form));
    xhr.onerror = () => reject(brokenOff(form));
    signal?.addEventListener("abort", () => xhr.abort());
    xhr.send(json ? JSON.stringify(json) : form);
  });
}

function brokenOff(form) {
  const files = " If a file was changed after you chose it, choose it again.";
  const detail = `The connection failed. Check that the service is running.${form ? files : ""}`;
  return new Problem({ code: "no_answer", detail });
}

async function problemOf(answer) {
  if (answer.getResponseHeader("Content-Type")?.startsWith("application/problem+json")) {
    return new Problem(JSON.parse(await answer.response.text()));
  }
  const detail = `A proxy or gateway answered with status ${answer.status}. Check its limits and its log.`;
  return new Problem({ status: answer.status, detail });
}
