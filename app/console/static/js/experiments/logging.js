// How an experiment logs: its ramp, counts, design and targets, and what it draws from.

import { call, callForVersion, download, experimentPath } from "../api.js";
import { html } from "../dom.js";
import { brief, count, duration, plural, policy } from "../format.js";
import { button, form, select } from "../ui/controls.js";
import { Outlet } from "../ui/outlet.js";
import { card, figures, named, table, tag } from "../ui/parts.js";
import { contextExplorer } from "./contexts.js";
import { rampCard } from "./ramp.js";

const DESIGNS = {
  auto: "The best design for what each context has: estimates, targets, both or neither.",
  neyman: "The least error in the targets' values, given the estimates.",
  contrast: "The least error in the differences from the baseline.",
  minimax: "The least error for the worst possible target.",
  on_policy: "Follows the targets, and ignores the estimates.",
  uniform: "Every action is equally likely.",
};
const FORMATS = [["csv", "CSV"], ["jsonl", "JSON Lines"], ["parquet", "Parquet"]];
const UNITS = { user: "Each user", context: "Each context", row: "Each decision" };

export function loggingTab(name, signal) {
  const path = experimentPath(name);
  const [page, saving] = [new Outlet(signal), new Outlet(signal)];
  const saveLog = ({ format }) =>
    saving.run("Downloading the log", (progress) =>
      download(`${path}/log`, `log-${name}.${format}`, { ...progress, query: { format } }));
  const load = () =>
    page.run("Loading", async (progress) => {
      const [version, stats] = await Promise.all([callForVersion(path, progress), call(`${path}/stats`, progress)]);
      const contexts = html("div");
      const explore = () => contexts.replaceChildren(contextExplorer(path, stats.contexts, signal));
      explore();
      return [
        rampCard(path, version, { signal, onMoved: explore, reload: load }),
        counts(stats),
        contexts,
        html("div.pair", designCard(version.body), targetsCard(version.body, name)),
        saving.element,
        form("form.row", saveLog,
          button("Refresh", load, { "data-focus": "refresh" }),
          select({ name: "format", "aria-label": "Format of the log" }, FORMATS),
          html("button", "Download the log")),
      ];
    });
  load();
  return page.element;
}

const counts = (stats) =>
  figures([
    ["Closed events", count(stats.closed), stats.archived ? `in the log; ${count(stats.archived)} archived` : "in the log"],
    ["Open events", count(stats.open), "within their reward window"],
    ["Late rewards", count(stats.late_rewards), "event closed or unknown"],
    ["Contexts", count(stats.contexts), "stored"],
    ...[
      ["Never activated", stats.unactivated, "deferred, and left out"],
      ["Lost", stats.lost, "evicted by Redis"],
      ["Outages", stats.outages, "rewards may be missing"],
    ].filter(([, amount]) => amount > 0).map(([label, amount, note]) => [label, count(amount), note]),
  ]);

function designCard({ design, reward, slate, metrics = {}, unit = "user", retention_days: days }) {
  const metric = ([name, { window_seconds: window, max, combine }]) =>
    html("div", html("strong", name), `: the ${combine === "max" ? "largest" : combine} within ${duration(window)}, ${brief(max)} at most`);
  const facts = [
    ["Logs with", html("strong", policy(design))],
    ["A decision is", slate ? `A page of ${plural(slate.size, "action")}` : "One action"],
    ["Reward window", duration(reward.window_seconds)],
    ["Rewards", `${brief(reward.default)} if none comes, and ${brief(reward.max)} at most`],
    Object.keys(metrics).length > 0 && ["Metrics", Object.entries(metrics).map(metric)],
    ["Independent", UNITS[unit]],
    days && ["Log kept for", plural(days, "day")],
  ];
  return card({ title: "Design", lead: DESIGNS[design.kind] ?? "A fixed policy." },
    html("dl.facts", facts.filter(Boolean).map(([label, value]) => [html("dt", label), html("dd", value)])));
}

function targetsCard({ targets, baseline }, experiment) {
  const rows = Object.entries(targets).map(([name, target]) =>
    [named(name, name === baseline && tag("baseline")), policy(target), brief(target.weight)]);
  if (!rows.length) return card({ title: "Targets", lead: "None yet. Add the policies whose value you want to know." });
  return card({ title: "Targets", controls: html("a", { href: `#/plan?experiment=${experiment}` }, "Plan for these targets") },
    table("Targets", ["Name", "Policy", "Weight"], rows, { numbersFrom: 2 }));
}
