// How the importance weights are spread.

import { html } from "../dom.js";
import { brief, count, number, percent, plural } from "../format.js";
import { histogram, weightScale } from "../plots/histogram.js";
import { card, folded, named, table } from "../ui/parts.js";
import { toneOf } from "./values.js";

const LEAD = "Each row's target probability over its propensity. A long right tail makes an estimate noisy.";
const HEADERS = ["Target", "Effective sample size", "Mean weight", "Largest weight", "Rewarded rows", "Uncovered mass"];
const GLOSSARY =
  "The effective sample size is how many rows of equal weight the log is worth. The mean weight should be near 1. " +
  "Uncovered mass is the target's probability of actions that logging could never take.";

export function weightsCard(evaluation) {
  const targets = Object.entries(evaluation.targets);
  const allBins = targets.flatMap(([, { diagnostics }]) => diagnostics.weight_histogram);
  const scale = weightScale(allBins);
  const isPooled = allBins.some(({ low, high }) => low === 0 && high > 0);
  const panel = ([name, { rows, diagnostics: { weight_histogram: bins } }]) => {
    const zeros = bins.find((bin) => bin.high === 0)?.rows ?? 0;
    return html("div.panel",
      html("div", named(name), html("small", zeros ? `Weight 0 in ${count(zeros)} of ${plural(rows, "row")}` : "No row has weight 0")),
      histogram(bins, rows, scale, toneOf(name, evaluation)));
  };
  const summary = ([name, { diagnostics: found }]) => [
    name,
    count(found.ess),
    number(found.mean_weight),
    number(found.max_weight),
    count(found.rewarded_rows),
    found.uncovered_mass === null ? html("span.muted", "unknown") : percent(found.uncovered_mass),
  ];
  const bins = targets.flatMap(([name, { diagnostics }]) =>
    diagnostics.weight_histogram
      .filter(({ rows }) => rows)
      .map(({ low, high, rows }) => [name, high ? `${brief(low, 3)} to ${brief(high, 3)}` : "0", count(rows)]));
  return card({ title: "Spread of the weights", lead: LEAD },
    html("figure",
      html("div.panels", targets.map(panel)),
      html("figcaption", "Share of rows by weight, on a log scale. The dashed line is weight 1.",
        isPooled && " A first bar may hold all smaller weights too.")),
    table("Diagnostics", HEADERS, targets.map(summary)),
    html("small", GLOSSARY),
    folded("Table of weights", table("Weights", ["Target", "Weight", "Rows"], bins)));
}
