// An evaluation, of an uploaded log or of an experiment's own.

import { html } from "../dom.js";
import { count, number, plural } from "../format.js";
import { card, figures, folded, notices } from "../ui/parts.js";
import { differencesCard } from "./differences.js";
import { valuesCard } from "./values.js";
import { weightsCard } from "./weights.js";

const DOUBTS_SHOWN = 4;

/** `onBaseline` is called with the name of the target that the user wants to compare with. */
export function evaluationResult(evaluation, onBaseline) {
  const targets = Object.entries(evaluation.targets);
  const hasEstimates = evaluation.rows > 0 && targets.length > 0;
  const doubts = targets.map(([name, target]) => notices(name, target.warnings)).filter(Boolean);
  const warnings = targets.reduce((sum, [, target]) => sum + target.warnings.length, evaluation.warnings.length);
  return [
    evaluation.rows > 0 &&
      figures([
        ["Rows used", count(evaluation.rows), evaluation.skipped > 0 && `${plural(evaluation.skipped, "row")} skipped`],
        ["Mean logged reward", number(evaluation.logging_value)],
        ["Targets", count(targets.length)],
        ["Warnings", count(warnings)],
      ]),
    notices("About the log", evaluation.warnings),
    hasEstimates && [
      valuesCard(evaluation),
      targets.length > 1 && differencesCard(evaluation, onBaseline),
      doubts.length > 0 && warningsCard(doubts),
      weightsCard(evaluation),
    ],
  ];
}

function warningsCard(doubts) {
  const rest = doubts.slice(DOUBTS_SHOWN);
  return card({ title: "Warnings", lead: "Reasons to doubt an estimate, and what to do about them." },
    doubts.slice(0, DOUBTS_SHOWN),
    rest.length > 0 && folded(`Warnings for ${plural(rest.length, "more target")}`, rest));
}

export function columnsUsed({ columns }) {
  const used = Object.entries(columns).map(([role, name]) => (role === name ? name : `${name} as the ${role}`));
  return html("p", html("small", `Columns used: ${used.join(", ")}.`));
}
