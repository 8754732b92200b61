// An experiment's history: who changed its spec, when, and how.

import { call, experimentPath } from "../api.js";
import { html } from "../dom.js";
import { moment, percent, policy } from "../format.js";
import { paged } from "../ui/controls.js";
import { Outlet } from "../ui/outlet.js";
import { card, folded } from "../ui/parts.js";
import { rampOf } from "./ramp.js";

const PAGE = 20;

export function historyTab(name, signal) {
  const page = new Outlet(signal);
  page.run("Loading", async (progress) => {
    const { changes } = await call(`${experimentPath(name)}/history`, progress);
    if (!changes.length) return card({ title: "No changes are recorded", lead: "The next change to the spec will show here." });
    const entries = changes.map((change, at) => [change, changes[at + 1]]);
    return card({ title: "Changes to the spec", lead: "Newest first." },
      paged(entries, PAGE, (shown) => html("ol.timeline", shown.map((pair) => entry(...pair)))));
  });
  return page.element;
}

function entry({ time, key, spec }, earlier) {
  const now = settings(spec);
  const before = earlier && settings(earlier.spec);
  const changed = earlier ? [...new Set([...now.keys(), ...before.keys()])].filter((name) => now.get(name) !== before.get(name)) : [];
  const line = (name) => {
    const [from, to] = [before.get(name), now.get(name)];
    const words = from === undefined ? [" set to ", html("strong", to)] : to === undefined ? [" removed; it was ", from] : [" from ", from, " to ", html("strong", to)];
    return html("p", html("code", name), words);
  };
  return html("li",
    html("div",
      html("time", { datetime: time }, time ? moment(time) : "Time not recorded"),
      key && html("small", "by the key with fingerprint ", html("code", key))),
    html("div",
      changed.length ? changed.map(line) : html("p", earlier ? "Saved with no change." : "The earliest spec on record."),
      folded("The whole spec", html("pre", JSON.stringify(spec, null, 2)))));
}

/** A spec as a flat map from each setting's path to its value in words. */
function settings(spec) {
  const entries = (path, value) => {
    if (value === null) return [];
    if (typeof value.kind === "string") return [[path, policy(value) + ((value.weight ?? 1) === 1 ? "" : `, weight ${value.weight}`)]];
    if (typeof value !== "object" || Array.isArray(value)) return [[path, Array.isArray(value) ? value.join(", ") : String(value)]];
    return Object.entries(value).flatMap(([name, inner]) => entries(path ? `${path}.${name}` : name, inner));
  };
  return new Map(entries("", { ...spec, ramp: percent(rampOf(spec), 10) }));
}
