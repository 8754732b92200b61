// Error against greediness, for each class of soft-greedy designs.

import { html } from "../dom.js";
import { brief, number } from "../format.js";
import { canvas, horizontal } from "../plots/canvas.js";
import { curve, errorScale } from "../plots/curve.js";
import { card, folded, table } from "../ui/parts.js";

const CLASSES = { top_k: "Top-k", softmax: "Softmax", power: "Power", epsilon_greedy: "Epsilon-greedy" };
const GREEDIER_WHEN_SMALL = ["k", "epsilon"];
const LEAD = "The root mean squared error of simple designs, on log scales. The dot is each one's best setting. Errors far above these run off the top.";

const titleOf = ({ design, tuned }) => (tuned.length > 1 ? `Top-k ${design.kind}` : CLASSES[design.kind]);

export function curvesCard({ designs, reference }) {
  const tuned = designs.filter((each) => each.curve?.length);
  if (!tuned.length) return null;
  const references = [["optimum", "Optimum (neyman)", reference.optimal], ["on-policy", "On-policy", reference.on_policy]]
    .filter(([, , mse]) => mse !== null)
    .map(([kind, name, mse]) => ({ kind, name, error: Math.sqrt(mse) }));
  const pointsOf = (each) => each.curve.map(({ value, mse }) => [value, Math.sqrt(mse)]);
  const marked = [...references.map(({ error }) => error), ...tuned.map(({ mse }) => Math.sqrt(mse))];
  const errors = errorScale(marked, tuned.flatMap(pointsOf).map(([, error]) => error));

  const panel = (each) => {
    const parameter = each.curve_parameter;
    const best = [each.design[parameter], Math.sqrt(each.mse)];
    const settings = each.tuned.map((name) => `${name} = ${brief(each.design[name], 3)}`).join(", ");
    return html("div.panel",
      html("div", html("h3", titleOf(each)), html("small", `${number(best[1])} at ${settings}`)),
      curve({ points: pointsOf(each), best, references, errors, isReversed: GREEDIER_WHEN_SMALL.includes(parameter) }),
      html("small", html("strong", parameter), "greedier →"));
  };
  const rows = tuned.flatMap((each) =>
    each.curve.map(({ value, mse, logging_value }) =>
      [titleOf(each), `${each.curve_parameter} = ${brief(value, 4)}`, number(Math.sqrt(mse)), number(logging_value)]));
  return card({ title: "Error against greediness", lead: LEAD },
    html("div.row.legend", references.map(({ kind, name, error }) =>
      html("div.row", canvas(null, horizontal(kind, 50)), name, html("span.muted", number(error))))),
    html("div.panels.curves", tuned.map(panel)),
    folded("Table of the curves", table("Curves", ["Class", "Setting", "Error", "Reward earned"], rows, { numbersFrom: 2 })));
}
