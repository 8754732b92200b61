// Errors in a file, each with the way to put it right.

import { html } from "../dom.js";
import { UNKNOWN, count, plural } from "../format.js";
import { button, field, form, inlineField, select } from "../ui/controls.js";
import { problemCard, sentence } from "../ui/outlet.js";
import { card, folded, table, withCode } from "../ui/parts.js";
import { ROLES, optionField, optionsNamedIn } from "./options.js";

// A bad row's reason may name an option that would make it good: [words in it, button, options].
const CURES = [
  ["missing_reward=", "Count an empty reward as 0", { missing_reward: "0" }],
  ["decimal=", "The decimal mark is a point", { decimal: "point" }],
  ["decimal=", "The decimal mark is a comma", { decimal: "comma" }],
];
const CURED = new Set(["bad_rows", ...CURES.flatMap(([, , values]) => Object.keys(values))]);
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
      return badRows(problem, query.bad_rows !== "skip" && !tables.includes(problem.bad_rows[0].file), query, retry);
    case "no_target":
      return noTarget(problem, query, retry);
    case "missing_column":
    case "ambiguous_column":
      return problem.columns?.length && ROLES.has(problem.role) && !tables.includes(problem.file)
        ? mapping(problem, query, retry)
        : withOptions(problem, query, retry);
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
      return withOptions(problem, query, retry);
  }
}

/** A card with the options that a result's warnings advise, or null if they advise none. */
export function warningRemedies(warnings, query, retry) {
  const fields = optionsForm(optionsNamedIn(warnings), query, retry);
  return fields && card({ title: "Act on the warnings", lead: "These are the options that they name." }, fields);
}

function withOptions({ detail }, query, retry) {
  const fields = optionsForm(optionsNamedIn([detail]), query, retry);
  return fields && problemCard("Nothing was evaluated", sentence(detail), fields);
}

function optionsForm(names, query, retry) {
  if (!names.length) return null;
  const fields = form("form.stack", retry, html("div.fields", names.map(optionField)), html("div.row", html("button.primary", "Evaluate again")));
  for (const name of names) fields.elements[name].value = query[name];
  return fields;
}

function noTarget({ file, columns }, query, retry) {
  const more = columns.length - COLUMNS_SHOWN;
  return problemCard("The log has no target to evaluate",
    html("p", "Add a target table, choose an experiment under Options, or give the log a column ",
      html("code", "target_<name>"), " with the target's probability of each logged action. If a column holds the action that a target would take, name it here."),
    optionsForm(["target_action"], query, retry),
    folded(`The columns of ${file}`,
      html("div.columns", columns.slice(0, COLUMNS_SHOWN).map((name) => html("code", name)), more > 0 && `and ${count(more)} more`)));
}

function badRows({ bad_rows: rows, count: total }, canSkip, query, retry) {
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
  const advised = optionsNamedIn(rows.map(({ reason }) => reason)).filter((name) => !CURED.has(name));
  return problemCard(`${plural(total, "row")} cannot be used`,
    html("p", `Nothing was evaluated. ${listed} in ${files.join(", ")}.`),
    table("Bad rows", headers, rows.map(cells), { numbersFrom: Infinity }),
    optionsForm(advised, query, retry),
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
