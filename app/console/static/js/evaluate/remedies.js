// Errors in a file, each with the way to put it right.

import { html } from "../dom.js";
import { UNKNOWN, count, plural } from "../format.js";
import { button, field, form, select } from "../ui/controls.js";
import { problemCard } from "../ui/outlet.js";
import { table } from "../ui/parts.js";
import { ROLES } from "./options.js";

/**
 * A card for the problem, or null if its message says all there is.
 * `tables` names the files beside the log. `retry` evaluates again with some options changed.
 */
export function remedy(problem, { query, tables, retry }) {
  if (problem.code === "bad_rows") {
    const canSkip = query.bad_rows !== "skip" && !tables.includes(problem.bad_rows[0].file);
    return badRows(problem, canSkip && (() => retry({ bad_rows: "skip" })));
  }
  if (problem.code === "no_target") {
    return problemCard("The log has no target to evaluate",
      html("p", "Add a target table, choose an experiment under Options, or give the log a column ",
        html("code", "target_<name>"), " with the target's probability of each logged action."),
      html("p.muted", `The columns of ${problem.file} are: ${problem.columns.join(", ")}.`));
  }
  if (problem.columns?.length && ROLES.has(problem.role) && !tables.includes(problem.file)) {
    return mapping(problem, query, retry);
  }
  return null;
}

function badRows({ bad_rows: rows, count: total }, skip) {
  const cells = ({ file, line, column, value, reason }) => [
    file,
    count(line),
    column ?? "whole row",
    value === null ? html("span.muted", column === null ? UNKNOWN : "empty") : html("code", value),
    reason,
  ];
  return problemCard(`${plural(total, "row")} cannot be used`,
    html("p", total > rows.length ? `These are the first ${rows.length}. ` : "", "Nothing was evaluated."),
    table("Bad rows", ["File", "Line", "Column", "Value", "Fault"], rows.map(cells), { numbersFrom: Infinity }),
    skip && html("div.row", button(total === 1 ? "Skip it and evaluate" : "Skip them and evaluate", skip)));
}

function mapping({ code, file, role, columns }, query, retry) {
  const fault = code === "ambiguous_column" ? "has several columns that could be" : "has no column that is known as";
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
