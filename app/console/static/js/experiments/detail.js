// One experiment: its counts, its spec, its evaluation and its log.

import { call, download, experimentPath } from "../api.js";
import { html } from "../dom.js";
import { evaluationResult } from "../evaluation/result.js";
import { brief, count, duration, policy } from "../format.js";
import { button, form, select } from "../ui/controls.js";
import { Outlet } from "../ui/outlet.js";
import { card, figures, heading, named, table, tag } from "../ui/parts.js";
import { contextExplorer } from "./contexts.js";

const DESIGNS = {
  auto: "The best design for what each context has: estimates, targets, both or neither.",
  neyman: "The least error in the targets' values, given the estimates.",
  contrast: "The least error in the differences from the baseline.",
  minimax: "The least error for the worst possible target.",
  on_policy: "Follows the targets, and ignores the estimates.",
  uniform: "Every action is equally likely.",
};

export function experimentView(name, signal) {
  const path = experimentPath(name);
  const [page, saving] = [new Outlet(signal), new Outlet(signal)];
  const load = () =>
    page.run("Loading", async (progress) => {
      const [spec, stats] = await Promise.all([call(path, progress), call(`${path}/stats`, progress)]);
      return [
        counts(stats),
        html("div.pair", designCard(spec), targetsCard(spec, name)),
        evaluationSection(name, signal),
        html("div.section", heading("h2", "Logging distribution", "What the design draws from in one context, beside the targets and the estimates.")),
        contextExplorer(path, stats.contexts, signal),
      ];
    });
  const saveLog = ({ format }) =>
    saving.run("Downloading the log", (progress) =>
      download(`${path}/log`, `log-${name}.${format}`, { ...progress, query: { format } }));
  const formats = [["csv", "CSV"], ["jsonl", "JSON Lines"], ["parquet", "Parquet"]];
  load();
  return html("div.stack",
    html("a.crumb", { href: "#/experiments" }, "← All experiments"),
    heading("h1", name, null,
      form("form.row", saveLog,
        button("Refresh", load),
        select({ name: "format", "aria-label": "Format of the log" }, formats),
        html("button", "Download the log"))),
    saving.element,
    page.element);
}

const counts = (stats) =>
  figures([
    ["Closed events", count(stats.closed), stats.archived ? `in the log; ${count(stats.archived)} archived` : "in the log"],
    ["Open events", count(stats.open), "within their reward window"],
    ["Late rewards", count(stats.late_rewards), "event closed or unknown"],
    ["Contexts", count(stats.contexts), "stored"],
  ]);

function designCard({ design, reward }) {
  const facts = [
    ["Logs with", html("strong", policy(design))],
    ["Reward window", duration(reward.window_seconds)],
    ["Rewards", `${brief(reward.default)} if none comes, and ${brief(reward.max)} at most`],
  ];
  return card({ title: "Design", lead: DESIGNS[design.kind] ?? "A fixed policy." },
    html("dl.facts", facts.map(([label, value]) => [html("dt", label), html("dd", value)])));
}

function targetsCard({ targets, baseline }, experiment) {
  const rows = Object.entries(targets).map(([name, target]) =>
    [named(name, name === baseline && tag("baseline")), policy(target), brief(target.weight)]);
  if (!rows.length) return card({ title: "Targets", lead: "None yet. Add the policies whose value you want to know." });
  return card({ title: "Targets", controls: html("a", { href: `#/plan?experiment=${experiment}` }, "Plan for these targets") },
    table("Targets", ["Name", "Policy", "Weight"], rows, { numbersFrom: 2 }));
}

function evaluationSection(name, signal) {
  const path = `${experimentPath(name)}/evaluation`;
  const [result, saving] = [new Outlet(signal), new Outlet(signal)];
  let baseline = null;
  const evaluate = (chosen) => {
    baseline = chosen;
    result.run("Evaluating", async (progress) =>
      evaluationResult(await call(path, { ...progress, query: { baseline } }), evaluate));
  };
  const saveReport = () =>
    saving.run("Writing the report", (progress) =>
      download(path, `evaluation-${name}.html`, { ...progress, query: { baseline, format: "html" } }));
  evaluate(null);
  return [
    html("div.section", heading("h2", "Current evaluation", "From the closed events.", button("Download the report", saveReport))),
    saving.element,
    result.element,
  ];
}
