// Each target against the baseline.

import { forest } from "../plots/forest.js";
import { inlineField, select } from "../ui/controls.js";
import { card, folded, named, table, tag } from "../ui/parts.js";
import { estimateCells, intervalName, warningTag } from "./values.js";

const TITLE = "Difference from the baseline";
const TONES = { worse: "warm", unclear: "plain" };

const verdict = ({ interval: [low, high] }) => (low > 0 ? "better" : high < 0 ? "worse" : "unclear");

export function differencesCard(evaluation, onBaseline) {
  const { baseline, targets } = evaluation;
  const choices = [...(baseline === null ? [["", "Choose…"]] : []), ...Object.keys(targets)];
  const onchange = (event) => onBaseline(event.target.value);
  const controls = inlineField("Baseline", select({ onchange, "data-focus": "baseline" }, choices, baseline));
  if (baseline === null) {
    return card({ title: TITLE, lead: "Choose a target to compare the others with.", controls });
  }
  const others = Object.entries(targets)
    .filter(([name]) => name !== baseline)
    .map(([name, { versus_baseline: found }]) => ({ name, found, word: found && verdict(found) }));
  const rows = others.map(({ name, found, word }) => ({
    label: named(name, word && tag(word, word), warningTag(targets[name])),
    found,
    tone: TONES[word],
  }));
  const cells = others
    .filter(({ found }) => found)
    .map(({ name, found, word }) => [name, word, ...estimateCells(found, { signed: true })]);
  const headers = ["Target", "Verdict", "Difference", intervalName(evaluation), "Standard error"];
  const caveat = others.length > 1 ? " Intervals are not adjusted for the number of targets." : "";
  return card(
    { title: TITLE, lead: `A target is better or worse only if its ${intervalName(evaluation)} leaves out 0.`, controls },
    forest(rows, { reference: 0, signed: true, caption: `IPW minus that of ${baseline}, paired row by row.${caveat}` }),
    folded("Table of differences", table("Differences", headers, cells, { numbersFrom: 2 })));
}
