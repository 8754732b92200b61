// Calls the service's public routes. Paths are relative, so the console also works under a prefix.

import { html } from "./dom.js";
import { askForKey, currentKey } from "./key.js";

const KEY_REASONS = new Map([
  ["missing_key", "This service is locked."],
  ["unknown_key", "The service does not know that key."],
  ["wrong_role", "That key may not do this."],
]);
const BUSY = 429;
const RETRY_MS = 1000;

/** An error with the members of the service's problem document. */
export class Problem extends Error {
  constructor(members) {
    super(members.detail);
    Object.assign(this, members);
  }
}

export const experimentPath = (name) => `experiments/${encodeURIComponent(name)}`;

/** Empty values are left out. */
export function withQuery(path, query) {
  const search = new URLSearchParams(Object.entries(query).filter(([, value]) => (value ?? "") !== ""));
  return search.size ? `${path}?${search}` : path;
}

/**
 * Options: `query`; `json` or `form`, which make it a POST unless there is a `method`; `headers`;
 * `signal`, `onUpload` and `onDownload`; and `needsAdmin`, to ask for the right key.
 */
export async function call(path, options = {}) {
  return (await callForVersion(path, options)).body;
}

/** The answer with its ETag, which a later write sends as If-Match. */
export async function callForVersion(path, options = {}) {
  const answer = await request(path, options);
  return { body: JSON.parse(await answer.response.text()), etag: answer.getResponseHeader("ETag") };
}

/** Saves the answer as a file. A plain link could not carry the key. */
export async function download(path, filename, options) {
  const href = URL.createObjectURL((await request(path, options)).response);
  html("a", { href, download: filename }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

async function request(path, options) {
  for (;;) {
    const key = currentKey();
    const answer = await send(path, key, options);
    if (answer.status >= 200 && answer.status < 300) return answer;
    // The service runs few jobs at once, so wait for a turn, unless that means uploading again.
    if (answer.status === BUSY && !options.form) {
      await new Promise((resume) => setTimeout(resume, RETRY_MS));
      continue;
    }
    const problem = await problemOf(answer);
    if (!KEY_REASONS.has(problem.code)) throw problem;
    const reason = `${KEY_REASONS.get(problem.code)} Enter ${options.needsAdmin ? "" : "an analyst key or "}an admin key.`;
    if (key === currentKey() && !(await askForKey(reason))) {
      throw new Problem({ ...problem, detail: reason });
    }
  }
}

// XMLHttpRequest, because fetch cannot report an upload's progress.
function send(path, key, { query = {}, json, form, method, headers = {}, signal, onUpload, onDownload }) {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const xhr = new XMLHttpRequest();
    xhr.open(method ?? (json || form ? "POST" : "GET"), withQuery(path, query));
    xhr.responseType = "blob";
    if (key !== null) xhr.setRequestHeader("Authorization", `Bearer ${key}`);
    for (const [name, value] of Object.entries(headers)) xhr.setRequestHeader(name, value);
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
