// Evaluate: the user's files go in, and their evaluation comes out.

import { call, download } from "../api.js";
import { fill, html } from "../dom.js";
import { ResultPanel } from "../result/panel.js";
import { button, form, options } from "../ui/controls.js";
import { Outlet, problemCard } from "../ui/outlet.js";
import { card, heading, table } from "../ui/parts.js";
import { optionFields } from "./options.js";
import { Picker } from "./picker.js";
import { remedy, warningRemedies } from "./remedies.js";
import { sampleLog } from "./sample.js";

// There is one of this view, so that files and results outlast a look at the others.
const result = new Outlet();
const saving = new Outlet();
const panel = new ResultPanel((values, isShown) => (isShown ? setOptions(values) : retry(values)));
// What options held before a result or an error changed them, by name.
const replaced = new Map();
const pickers = {
  log: new Picker({ title: "Log", hint: "Drop files here, or click to choose them.", multiple: true, onChange: startOver }),
  target: new Picker({ title: "Target table", hint: "If the log has no target columns.", onChange: dropResult }),
  estimates: new Picker({ title: "Reward estimates", hint: "Optional, for doubly robust.", onChange: dropResult }),
  outcomes: new Picker({ title: "Outcomes", hint: "Rewards by event id, if the log has none.", onChange: dropResult }),
};
const inputs = form("form.card", evaluate,
  Object.values(pickers).map((picker) => picker.element),
  optionFields(),
  html("div.row", html("button.primary", "Evaluate"), button("Try a sample", trySample)));
const actions = html("div.row");
const view = html("div.stack",
  heading("h1", "Evaluate a log", "What would each policy have earned? Estimate it from decisions that were already logged.", actions),
  html("div.split", inputs, html("div.stack", panel.menus, saving.element, result.element)));
inputs.addEventListener("input", ({ target }) => {
  replaced.delete(target.name);
  if (target.name === "by") inputs.elements.segment.value = "";
});
result.show(guide());

export function evaluateView(signal) {
  // This also asks for a key before an upload does. Without the list, files can still be evaluated.
  call("experiments", { signal }).then(({ experiments }) => {
    const choice = inputs.elements.experiment;
    fill(choice, options([["", "None"], ...experiments], choice.value));
  }, () => {});
  return view;
}

function setOptions(values) {
  for (const [name, value] of Object.entries(values)) {
    if (!replaced.has(name)) replaced.set(name, inputs.elements[name].value);
    inputs.elements[name].value = value ?? "";
  }
}

function retry(values) {
  setOptions(values);
  evaluate();
}

// A result must not stand beside files that it was not made from.
function dropResult() {
  fill(actions);
  panel.clear();
  saving.show();
  result.show(guide());
}

// A remedy that was chosen for one log must not be applied unseen to the next.
function startOver() {
  for (const [name, value] of replaced) inputs.elements[name].value = value;
  replaced.clear();
  dropResult();
}

function trySample() {
  startOver();
  inputs.reset();
  inputs.elements.experiment.value = "";
  for (const [name, picker] of Object.entries(pickers)) picker.set(name === "log" ? [sampleLog()] : []);
  retry({ baseline: "incumbent", by: "device" });
}

async function evaluate() {
  const query = { ...Object.fromEntries(new FormData(inputs)), days: true };
  const files = new FormData();
  for (const [name, picker] of Object.entries(pickers)) {
    for (const file of picker.files) files.append(name, file);
  }
  const tables = [pickers.target, pickers.estimates, pickers.outcomes].flatMap((picker) => picker.files).map((file) => file.name);
  const saveReport = () => {
    const report = { ...query, estimator: panel.estimator, format: "html" };
    saving.run("Writing the report", (progress) =>
      download("evaluate", "evaluation.html", { ...progress, form: files, query: report }), { failure: "The report was not written" });
  };
  const work = async (progress) => {
    fill(actions);
    if (!files.has("log")) {
      pickers.log.focus();
      return [problemCard("Choose a log first", html("p", "Or try the sample.")), guide()];
    }
    const found = await call("evaluate", { ...progress, form: files, query: { ...query, format: "view" } });
    fill(actions, button("Download the report", saveReport));
    return panel.show(found, query, () => warningRemedies(found.warnings, query, retry));
  };
  const explain = (problem) => remedy(problem, { query, tables, retry });
  if (await result.run("Evaluating", work, { explain, failure: "Nothing was evaluated" })) result.reveal();
}

function guide() {
  const code = (text) => html("code", text);
  return card({ title: "What a log looks like", lead: "One row for each decision. Usual names such as item_id, click and pscore are found too." },
    table("An example of a log", ["context", "action", "propensity", "reward", "target_candidate"].map(code), [
      ["user-1", "item-7", "0.25", "1", "0.40"],
      ["user-2", "item-3", "0.10", "0", "0.05"],
      ["user-1", "item-9", "0.50", "0", "0.35"],
    ], { numbersFrom: 2 }),
    html("dl.facts",
      html("dt", "Propensity"), html("dd", "The probability with which the logged action was drawn."),
      html("dt", "Targets"),
      html("dd", "A column ", code("target_<name>"), " holds a policy's probability of that same action. Or add a target table with the columns ",
        code("context"), ", ", code("action"), " and ", code("probability"), "."),
      html("dt", "Formats"), html("dd", "CSV, TSV, JSON, JSON Lines, Parquet, Arrow, Avro, ORC, xlsx or Vowpal Wabbit's logs, compressed or not.")));
}
