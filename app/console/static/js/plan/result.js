// A plan: the recommendation, the curves, and the designs side by side.

import { html } from "../dom.js";
import { UNKNOWN, brief, count, number, percent, plural } from "../format.js";
import { meter } from "../plots/canvas.js";
import { largest } from "../plots/scale.js";
import { card, figures, named, notices, table, tag } from "../ui/parts.js";
import { curvesCard } from "./curves.js";

const forecastOf = (plan, design) => plan.designs.find((each) => JSON.stringify(each.design) === JSON.stringify(design));
const needed = (plan, samples) => (samples === null ? (plan.margin === null ? UNKNOWN : "never") : count(samples));
const within = ({ margin, level }) =>
  margin === null ? "with no margin set" : `to be within ±${brief(margin)}, ${percent(level)} of the time`;

export function planResult(plan) {
  const best = forecastOf(plan, plan.recommended);
  return [
    figures([
      ["Recommended", best.label, best.biased ? "biased: it drops some actions" : "unbiased"],
      ["Expected error", number(Math.sqrt(best.mse)), `after ${plural(plan.n, "decision")}`],
      ["Samples needed", needed(plan, best.samples_needed), plan.margin !== null && `for a margin of ±${brief(plan.margin)}`],
      ["Reward earned", number(best.logging_value), "per logged decision"],
    ]),
    notices("What this forecast assumes", plan.warnings),
    curvesCard(plan),
    designsCard(plan, best),
    plan.recommended_for_differences && differencesCard(plan),
  ];
}

function designsCard(plan, best) {
  const designs = plan.designs.toSorted((a, b) => a.mse - b.mse);
  const measures = [
    [(each) => Math.sqrt(each.mse), number],
    [(each) => each.samples_needed, (samples) => needed(plan, samples)],
    [(each) => each.logging_value, number],
  ].map(([read, write]) => ({ read, write, top: largest(designs.map(read)) }));
  const row = (each) => [
    named(each.label, each === best && tag("recommended", "better"), each.current && tag("in use"), each.biased && tag("biased", "warning")),
    ...measures.map(({ read, write, top }) => meter(write(read(each)), read(each) / top, each === best ? null : "plain")),
  ];
  const hasNever = plan.margin !== null && designs.some((each) => each.samples_needed === null);
  return card({ title: "Designs compared", lead: `The root mean squared error after ${plural(plan.n, "decision")}, and the samples needed ${within(plan)}.` },
    table("Designs", ["Design", "Error", "Samples needed", "Reward earned"], designs.map(row)),
    hasNever && html("small", "“Never” means that the design's bias alone exceeds the margin."),
    html("p", "To log with the recommended design, put this in the experiment's spec:"),
    html("pre", `"design": ${JSON.stringify(plan.recommended)}`));
}

function differencesCard(plan) {
  const best = forecastOf(plan, plan.recommended_for_differences);
  const rows = Object.entries(best.differences).map(([name, gap]) =>
    [name, number(gap.value), needed(plan, gap.samples_needed), needed(plan, plan.ab_test[name].samples_needed)]);
  const lead = `To find which target beats ${plan.baseline}, the best of these designs is ${best.label}. These are the samples needed ${within(plan)}.`;
  return card({ title: "Against an A/B test", lead },
    table("Against an A/B test", ["Target", "Expected difference", `Samples with ${best.label}`, "Samples with an A/B test"], rows),
    html("small", "Each A/B test splits its own traffic between one target and the baseline. One log serves all the targets at once."));
}
