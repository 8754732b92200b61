// A plan: how long to log, and the designs side by side with an A/B test.

import { announce, html } from "../dom.js";
import { brief, count, number, percent, plural } from "../format.js";
import { meter } from "../plots/canvas.js";
import { largest } from "../plots/scale.js";
import { card, named, table, tag, withCode } from "../ui/parts.js";
import { curvesCard } from "./curves.js";

const isComparison = (plan) => plan.goal === "compare";
const decisions = ({ slate }, amount) => plural(amount, slate ? "page" : "decision");
const days = ({ days_needed: needed }) => (needed === null ? "never" : needed < 1 ? "under a day" : plural(Math.ceil(needed), "day"));
const earned = ({ value_ratio: ratio, logging_value: value }) => (ratio === null ? number(value) : `${(100 * ratio).toFixed(1)}%`);

// A label is a kind, and perhaps its settings in brackets.
const labelParts = ({ label }) => label.split(/ \((.*)\)/);

export function planResult(plan) {
  const best = plan.designs.find((each) => JSON.stringify(each.design) === JSON.stringify(plan.recommended));
  return [
    answerCard(plan, best),
    designsCard(plan, best),
    plan.warnings.length > 0 &&
      card({ title: "What this forecast assumes" }, html("ul.assumptions", plan.warnings.map(({ message }) => html("li", withCode(message))))),
    isComparison(plan) ? liftsCard(plan, best) : curvesCard(plan),
  ];
}

function answerCard(plan, best) {
  const aim = isComparison(plan) ? `find a lift of ${percent(plan.min_lift)} over ${plan.baseline}` : `know each value within ±${brief(plan.margin, 2)}`;
  const time = best.days_needed >= 1 ? `About ${days(best)}` : "Under a day";
  const headline = best.days_needed === null ? `No amount of logging will ${aim}` : `${time} to ${aim}`;
  const sureness = isComparison(plan)
    ? `A lift of that size is then found ${percent(plan.power)} of the time, ${plan.looks === "many" ? "however often you look" : "if you look once"}.`
    : `The error then stays within that margin ${percent(plan.level)} of the time.`;
  const point = (label, value, note) => html("div", html("dt", label), html("dd", html("strong", value), html("small", note)));
  const ab = plan.ab_test_of_all;
  const ratio = ab?.decisions_needed && best.decisions_needed && ab.decisions_needed / best.decisions_needed;
  const [kind, settings] = labelParts(best);
  const size = ({ decisions_needed: needed }) => needed !== null && `${decisions(plan, needed)}.`;
  announce(headline);
  return html("section.card.answer.better", { "aria-label": "The plan" },
    html("div.finding", html("div", html("h2", headline), html("p", best.days_needed !== null && sureness, plan.ramp < 1 && ` The ramp is at ${percent(plan.ramp)}.`))),
    html("dl.points",
      point("Log with", kind, [size(best), settings && ` With ${settings}.`, best.biased && " Biased: it drops some actions."]),
      ab && point("An A/B test takes", days(ab), [size(ab), ratio ? ` That is ${brief(ratio, 2)} times the traffic.` : null]),
      point("Earned meanwhile", best.value_ratio === null ? earned(best) : `${earned(best)} of ${plan.baseline}`,
        ab ? `An A/B test earns ${earned(ab)}.` : "The mean reward while logging.")));
}

function designsCard(plan, best) {
  const ab = plan.ab_test_of_all && { ...plan.ab_test_of_all, label: "A/B test" };
  const length = (each) => each.decisions_needed ?? Number.MAX_VALUE;
  const designs = [...plan.designs, ...(ab ? [ab] : [])].toSorted((a, b) => length(a) - length(b));
  // A hopeless design must not flatten the other bars.
  const top = Math.min(largest(designs.map((each) => each.days_needed)), ab?.days_needed ? 1.5 * Math.max(ab.days_needed, best.days_needed) : Infinity);
  const row = (each) => [
    named(labelParts(each)[0], each === best && tag("recommended", "chosen"), each.current && tag("in use"), each.biased && tag("biased", "warning"),
      labelParts(each)[1] && html("small", labelParts(each)[1])),
    meter(days(each), Math.min(1, (each.days_needed ?? Infinity) / top), each === best ? null : each === ab ? "warm" : "plain"),
    count(each.decisions_needed),
    earned(each),
    isComparison(plan) ? count(each.reward_forgone) : each === ab ? "" : number(Math.sqrt(each.mse)),
  ];
  const headers = ["Design", "Takes", plan.slate ? "Pages" : "Decisions", "Earns", isComparison(plan) ? "Reward given up" : "Error"];
  const notes = [
    best.value_ratio === null ? "“Earns” is the mean reward while logging." : `“Earns” is the reward while logging, as a share of that of ${plan.baseline}.`,
    html("span.wide-only", isComparison(plan)
      ? ` “Reward given up” is the total against ${plan.baseline} over the whole test; below 0 it is a gain.`
      : ` “Error” is the root mean squared error after ${decisions(plan, plan.n)}.`),
    designs.some((each) => each.days_needed === null) && " “Never” means that the design's bias is too large.",
  ];
  return card({ title: "Designs compared", lead: `At ${decisions(plan, plan.decisions_per_day)} a day, quickest first.` },
    table("Designs", headers, designs.map(row)),
    html("small", notes),
    html("p", "To log with the recommended design, put this in the experiment's spec:"),
    html("pre", `"design": ${JSON.stringify(plan.recommended)}`));
}

function liftsCard(plan, best) {
  const signed = (lift) => (lift > 0 ? "+" : "") + percent(lift, 2);
  const rows = Object.entries(best.differences).map(([name, gap]) => [name, signed(gap.lift), days(gap), days(plan.ab_test[name])]);
  return card({ title: "Target by target", lead: `The lift that the estimates predict, and the time to find one of ${percent(plan.min_lift)}.` },
    table("Target by target", ["Target", "Predicted lift", `With ${labelParts(best)[0]}`, "With an A/B test"], rows),
    rows.length > 1 && html("small", "Each of these A/B tests has one target and the baseline alone. One log serves all the targets at once."));
}
