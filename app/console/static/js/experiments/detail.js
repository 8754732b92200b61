// One experiment: its results, how it logs, and its history, a tab each.

import { html } from "../dom.js";
import { tag } from "../ui/parts.js";
import { historyTab } from "./history.js";
import { loggingTab } from "./logging.js";
import { resultsTab } from "./results.js";

const TABS = [
  ["", "Results", resultsTab],
  ["logging", "Logging", loggingTab],
  ["history", "History", historyTab],
];

/** The demo names its experiments so. */
export const simulatedTag = (name) => name.startsWith("simulated-") && tag("simulated data", "warning");

export function experimentView(name, wanted, query, signal) {
  const [current, , tab] = TABS.find(([id]) => id === wanted) ?? TABS[0];
  const link = ([id, text]) =>
    html("a", { href: `#/experiments/${name}${id && `/${id}`}`, "aria-current": id === current && "page" }, text);
  return html("div.stack.experiment",
    html("header",
      html("div.row", html("h1", name), simulatedTag(name)),
      html("nav.tabs", { "aria-label": "Parts of the experiment" }, TABS.map(link))),
    tab(name, signal, query));
}
