// The options of POST /evaluate. Each control has the name of its query parameter.

import { html } from "../dom.js";
import { field, select } from "../ui/controls.js";
import { folded } from "../ui/parts.js";

export const ROLES = new Map([
  ["propensity", "Propensity column"],
  ["reward", "Reward column"],
  ["action", "Action column"],
  ["context", "Context column"],
]);

const text = (placeholder) => (name) => html("input", { name, placeholder, autocomplete: "off", spellcheck: "false" });
const amount = (placeholder) => (name) => html("input", { name, placeholder, type: "number", step: "any" });
const choice = (choices, chosen) => (name) => select({ name }, choices, chosen);
const column = text("Found by its name");
const optional = text("None");

// By group: name, label, control and hint.
const GROUPS = {
  "Options": [
    ["experiment", "Experiment", choice([["", "None"]]), "Adds its stored targets and estimates."],
    ["baseline", "Baseline", text("A target's name")],
    ["by", "Split by", text("A column, or day")],
    ["metrics", "Further metrics", text("Columns, with commas")],
    ["unit", "What is independent", text("A column of users, or row")],
    ["looks", "Looks at this log", choice([["", "One"], ["many", "Many, as it grows"]])],
    ["level", "Confidence level", choice([["0.8", "80%"], ["0.9", "90%"], ["0.95", "95%"], ["0.99", "99%"]], "0.95")],
    ["bad_rows", "Bad rows", choice([["refuse", "Refuse the log"], ["skip", "Skip and count them"]])],
    ["missing_reward", "Reward of a row with none", amount("The row is bad")],
    ["reward_max", "Largest possible reward", amount("1, or the largest seen")],
    ["combine", "Several outcomes of an event", choice([["", "Are refused"], ["first", "The first counts"], ["sum", "Are summed"], ["max", "The largest counts"]])],
    ["target_policy", "Policy for a table of scores", text('{"kind": "top_k", "k": 3}')],
  ],
  "Columns and format": [
    ...[...ROLES].map(([role, label]) => [role, label, column]),
    ["time", "Time column", column],
    ["event_id", "Event id column", column],
    ["propensity_scale", "The propensity column holds", choice([["", "A probability"], ["log", "Its logarithm"], ["inverse", "1 over it"], ["treated", "The probability of action 1"]])],
    ["cost", "Cost column", optional, "In place of a reward."],
    ["target_action", "Column of a target's action", optional],
    ["row_weight", "Row weight column", optional, "How many decisions a row stands for."],
    ["keep_probability", "Keep probability column", optional, "For a log that was thinned."],
    ["decimal", "Decimal mark", choice([["", "As the file suggests"], ["point", "Point: 0.25"], ["comma", "Comma: 0,25"]])],
    ["encoding", "Encoding", text("Such as cp1251")],
    ["sheet", "Sheet", text("For a workbook with several")],
  ],
  "Pages of several actions": [
    ["slate", "Page id column", optional, "Groups rows into pages."],
    ["position", "Position column", column],
    ["click_model", "Click model", choice([["", "As the log allows"], "exposure", "position", "none"])],
    ["position_weights", "Position weights", text("1, 0.63, 0.5")],
  ],
};
const OPTIONS = new Map(Object.values(GROUPS).flat().map(([name, ...rest]) => [name, rest]));
// Set by the menus above a result.
const CHOSEN = ["since", "until", "segment", "estimator"];

export function optionField(name) {
  const [label, control, hint] = OPTIONS.get(name);
  return field(label, control(name), hint);
}

export const optionFields = () => [
  Object.entries(GROUPS).map(([title, group]) => folded(title, group.map(([name]) => optionField(name)))),
  CHOSEN.map((name) => html("input", { name, hidden: true })),
];

/** The options that the service's messages advise, which they write as `name=` or `name=value`. */
export function optionsNamedIn(messages) {
  const names = messages.flatMap((message) => [...message.matchAll(/\b([a-z_]+)=/g)].map(([, name]) => name));
  return [...new Set(names)].filter((name) => OPTIONS.has(name));
}
