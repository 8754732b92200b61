// Each target's value, by the estimator that the user picks.

import { fill, html } from "../dom.js";
import { number, percent, plural, reading } from "../format.js";
import { forest } from "../plots/forest.js";
import { card, folded, named, table, tag } from "../ui/parts.js";

const ESTIMATORS = [
  ["ipw", "IPW", "Inverse propensity weighting"],
  ["snipw", "SNIPW", "Self-normalised IPW"],
  ["dr", "DR", "Doubly robust"],
];

let chosen = ESTIMATORS[0]; // kept, so that a change of baseline does not undo the choice

export const intervalName = ({ level }) => `${percent(level, 10)} interval`;
export const toneOf = (name, { baseline }) => (name === baseline ? "plain" : null);
export const warningTag = ({ warnings }) => warnings.length > 0 && tag(plural(warnings.length, "warning"), "warning");

export function estimateCells(found, style) {
  const text = reading(found, style);
  return [text.estimate, text.interval, number(found.stderr)];
}

export function valuesCard(evaluation) {
  const targets = Object.entries(evaluation.targets);
  const plot = html("div");
  const draw = ([key, , title]) => {
    const rows = targets.map(([name, target]) => ({
      label: named(name, name === evaluation.baseline && tag("baseline"), warningTag(target)),
      found: target[key],
      tone: toneOf(name, evaluation),
    }));
    const caption = `${title}. The dashed line is the mean logged reward, ${number(evaluation.logging_value)}.`;
    fill(plot, forest(rows, { reference: evaluation.logging_value, caption }));
  };
  const isKnown = ([key]) => key === "ipw" || targets.some(([, target]) => target[key] !== null);
  const first = isKnown(chosen) ? chosen : ESTIMATORS[0];
  const choice = (estimator) => {
    const [key, text, title] = estimator;
    const disabled = !isKnown(estimator);
    const lack = key === "dr" ? "needs reward estimates" : "needs a weight above 0";
    return html("label", { title: disabled ? `${title} ${lack}` : title },
      html("input", { type: "radio", name: "estimator", checked: estimator === first, disabled, onchange: () => draw((chosen = estimator)) }),
      text);
  };
  const rows = targets.flatMap(([name, target]) =>
    ESTIMATORS.filter(([key]) => target[key]).map(([key, text]) => [name, text, ...estimateCells(target[key])]));
  const headers = ["Target", "Estimator", "Estimate", intervalName(evaluation), "Standard error"];
  draw(first);
  return card(
    {
      title: "Value of each target",
      lead: `The mean reward it would have earned, with its ${intervalName(evaluation)}.`,
      controls: html("div.segments", { role: "radiogroup", "aria-label": "Estimator" }, ESTIMATORS.map(choice)),
    },
    plot,
    folded("Table of all estimates", table("Estimates", headers, rows, { numbersFrom: 2 })));
}
