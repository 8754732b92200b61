// Errors in a file, each with the way to put it right.

import { html } from "../dom.js";
import { UNKNOWN, count, plural } from "../format.js";
import { button, field, form, inlineField, select } from "../ui/controls.js";
import { problemCard, sentence } from "../ui/outlet.js";
import { folded, table, withCode } from "../ui/parts.js";
import { ROLES } from "./options.js";

// A bad row's reason may name an option that would make it good: [words in it, button, options].
const CURES = [
  ["missing_reward=", "Count an empty reward as 0", { missing_reward: "0" }],
  ["decimal=", "The decimal mark is a point", { decimal: "point" }],
  ["decimal=", "The decimal mark is a comma", { decimal: "comma" }],
];
const COLUMNS_SHOWN = 60;

/**
 * A card for the problem, or null if its message says all there is.
 * `tables` names the files beside the log. `retry` evaluates again with some options changed.
 */
export function remedy(problem, { query, tables, retry }) {
  const ask = (title, control) =>
    problemCard(title, sentence(problem.detail), form("form.row", retry, control, html("button.primary", "Evaluate again")));
  switch (problem.code) {
    case "bad_rows":
      return badRows(problem, query.bad_rows !== "skip" && !tables.includes(problem.bad_rows[0].file), retry);
    case "no_target":
      return noTarget(problem);
    case "missing_column":
    case "ambiguous_column":
      return problem.columns?.length && ROLES.has(problem.role) && !tables.includes(problem.file)
        ? mapping(problem, query, retry)
        : null;
    case "ambiguous_sheet":
      return ask("Which sheet is it?", inlineField("Sheet", select({ name: "sheet" }, problem.sheets)));
    case "ambiguous_encoding":
    case "wrong_encoding":
      return ask("Which encoding is it?",
        inlineField("Encoding", html("input", { name: "encoding", placeholder: "Such as cp1251", autocomplete: "off" })));
    case "unknown_baseline":
      return ask("The baseline is not a target",
        inlineField("Baseline", html("input", { name: "baseline", placeholder: "None", autocomplete: "off" })));
    default:
      return null;
  }
}

function noTarget({ file, columns }) {
  const more = columns.length - COLUMNS_SHOWN;
  return problemCard("The log has no target to evaluate",
    html("p", "Add a target table, choose an experiment under Options, or give the log a column ",
      html("code", "target_<name>"), " with the target's probability of each logged action."),
    folded(`The columns of ${file}`,
      html("div.columns", columns.slice(0, COLUMNS_SHOWN).map((name) => html("code", name)), more > 0 && `and ${count(more)} more`)));
}

function badRows({ bad_rows: rows, count: total }, canSkip, retry) {
  const files = [...new Set(rows.map(({ file }) => file))];
  const hasSeveral = files.length > 1;
  const cells = ({ file, line, column, value, reason }) => [
    count(line),
    ...(hasSeveral ? [html("code", file)] : []),
    column === null ? "whole row" : html("code", column),
    value === null ? html("span.muted", column === null ? UNKNOWN : "empty") : html("code", value),
    withCode(reason),
  ];
  const headers = ["Line", ...(hasSeveral ? ["File"] : []), "Column", "Value", "Fault"];
  const listed = total > rows.length ? `The first ${rows.length} are` : total === 1 ? "It is" : "They are";
  const cures = CURES.filter(([words]) => rows.some(({ reason }) => reason.includes(words)));
  return problemCard(`${plural(total, "row")} cannot be used`,
    html("p", `Nothing was evaluated. ${listed} in ${files.join(", ")}.`),
    table("Bad rows", headers, rows.map(cells), { numbersFrom: Infinity }),
    html("div.row",
      cures.map(([, text, values]) => button(text, () => retry(values))),
      canSkip && button(total === 1 ? "Skip it and evaluate" : "Skip them and evaluate", () => retry({ bad_rows: "skip" }))));
}

function mapping({ code, file, role, columns }, query, retry) {
  const missing = query[role] ? `has no column “${query[role]}” to take as` : "has no column with a usual name for";
  const fault = code === "ambiguous_column" ? "has several columns that could be" : missing;
  const choose = ([name, label]) => {
    const required = name === role;
    return field(label, select({ name, required }, [["", required ? "Choose…" : "Find by its name"], ...columns], query[name]));
  };
  return problemCard(`Which column is the ${role}?`,
    html("p", `${file} ${fault} the ${role}.`),
    form("form.stack", retry,
      html("div.fields", [...ROLES].map(choose)),
      html("div.row", html("button.primary", "Use these columns"))));
}
