// Experiments: the list.

import { call, experimentPath } from "../api.js";
import { fill, html } from "../dom.js";
import { UNKNOWN, count } from "../format.js";
import { inlineField, paged } from "../ui/controls.js";
import { Outlet } from "../ui/outlet.js";
import { card, heading, table } from "../ui/parts.js";

const PAGE = 20;
const HEADERS = ["Experiment", "Design", "Closed events", "Open events", "Late rewards", "Targets", "Contexts"];

export function experimentsView(signal) {
  const outlet = new Outlet(signal);
  outlet.run("Loading", async (progress) => {
    const { experiments } = await call("experiments", progress);
    return experiments.length ? list(experiments, signal) : none();
  });
  return html("div.stack",
    heading("h1", "Experiments", "Each is one recommendation slot being logged: its targets, its design and its reward rule."),
    outlet.element);
}

function list(names, signal) {
  const rows = new Map();
  const rowOf = (name) => rows.get(name) ?? rows.set(name, row(name, signal)).get(name);
  const results = html("div");
  const show = (part) => {
    const found = names.filter((name) => name.toLowerCase().includes(part.trim().toLowerCase()));
    const page = (shown) => table("Experiments", HEADERS, shown.map(rowOf), { numbersFrom: 2 });
    fill(results, found.length ? paged(found, PAGE, page) : html("p.muted", "No experiment has that in its name."));
  };
  show("");
  const search = html("input", { type: "search", oninput: () => show(search.value) });
  return html("div.card", names.length > PAGE && inlineField("Find", search), results);
}

// The cells fill as their answers come, so one experiment that fails does not hide the others.
function row(name, signal) {
  const path = experimentPath(name);
  const cells = HEADERS.slice(1).map(() => html("span"));
  const show = (values) => cells.forEach((cell, at) => fill(cell, values[at] ?? UNKNOWN));
  Promise.all([call(path, { signal }), call(`${path}/stats`, { signal })]).then(
    ([{ design, targets }, stats]) =>
      show([design.kind, ...[stats.closed, stats.open, stats.late_rewards, Object.keys(targets).length, stats.contexts].map(count)]),
    (error) => show([html("span.tag.warning", { title: error.message }, "not available")]));
  return [html("a", { href: `#/experiments/${name}` }, name), ...cells];
}

function none() {
  const command = [
    `curl -X PUT ${new URL("experiments/home", location)} \\`,
    `  -d '{"targets": {"candidate": {"kind": "top_k", "k": 30}}}'`,
  ];
  return card({ title: "No experiments yet", lead: "Create one through the API, and it will show here." },
    html("pre", command.join("\n")),
    html("p", "To look around a filled console first, run ", html("code", "propensity demo --serve"), "."));
}
