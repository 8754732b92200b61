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

const text = (name, placeholder) => html("input", { name, placeholder, autocomplete: "off", spellcheck: "false" });
const amount = (name, placeholder) => html("input", { name, placeholder, type: "number", step: "any" });

export const optionFields = () => [
  folded("Options",
    field("Experiment", select({ name: "experiment" }, [["", "None"]]), "Adds its stored targets and estimates."),
    field("Baseline", text("baseline", "A target's name")),
    field("Confidence level", select({ name: "level" }, [["0.8", "80%"], ["0.9", "90%"], ["0.95", "95%"], ["0.99", "99%"]], "0.95")),
    field("Bad rows", select({ name: "bad_rows" }, [["refuse", "Refuse the log"], ["skip", "Skip and count them"]])),
    field("Reward of a row with none", amount("missing_reward", "The row is bad")),
    field("Largest possible reward", amount("reward_max", "1, or the largest seen"))),
  folded("Columns and format",
    [...ROLES].map(([role, label]) => field(label, text(role, "Found by its name"))),
    field("Decimal mark", select({ name: "decimal" }, [["", "As the file suggests"], ["point", "Point: 0.25"], ["comma", "Comma: 0,25"]])),
    field("Encoding", text("encoding", "Such as cp1251")),
    field("Sheet", text("sheet", "For a workbook with several"))),
];
