// Plan: how long each design would have to log, before anything is logged.

import { call, experimentPath, withQuery } from "../api.js";
import { html } from "../dom.js";
import { button, field, form, select } from "../ui/controls.js";
import { Outlet, problemCard, sentence } from "../ui/outlet.js";
import { folded, heading } from "../ui/parts.js";
import { EXAMPLES } from "./example.js";
import { planResult } from "./result.js";

const GOALS = [
  ["compare", "A winner", "Does a target beat the baseline?"],
  ["values", "Each value", "What would each target earn?"],
];
const LOOKS = [["many", "Whenever I like"], ["one", "Once, at the end"]];
const POWERS = [["0.8", "80%"], ["0.9", "90%"], ["0.95", "95%"]];

/** `address` holds the form's values. */
export function planView(address, signal) {
  const page = new Outlet(signal);
  page.run("Loading", async (progress) => {
    const { experiments } = await call("experiments", progress);
    // An experiment that is gone stays on offer, so that the service can say so.
    const names = [...new Set([...experiments, address.experiment])].filter((name) => name && !EXAMPLES.has(name));
    return planner([...names, ...[...EXAMPLES].map(([id, { label }]) => [id, label])], address, signal);
  });
  return html("div.stack",
    heading("h1", "Plan the logging", "How many days will it take, which design is quickest, and what does it earn meanwhile?"),
    page.element);
}

function planner(experiments, address, signal) {
  const result = new Outlet(signal);
  const amount = (name, usual, more) => html("input", { name, type: "number", step: "any", value: address[name] ?? usual, ...more });
  const goal = ([value, title, question]) =>
    html("label", html("input", { type: "radio", name: "goal", value, checked: value === (address.goal ?? "compare"), onchange: again }),
      html("span", html("strong", title), html("small", question)));
  const switchExperiment = () => {
    inputs.elements.truth.value = ""; // a score set belongs to its experiment
    again();
  };
  const inputs = form("form.card", async () => (await run()) && result.reveal(),
    html("fieldset.goals", html("legend", "What do you want to find?"), GOALS.map(goal)),
    field("Least lift that matters, in %", amount("lift", 2, { min: 0.0001, max: 10_000, required: true })),
    field("Decisions a day", amount("traffic", 10_000, { min: 0.001, required: true })),
    field("Experiment", select({ name: "experiment", onchange: switchExperiment }, experiments, address.experiment)),
    folded("More options",
      field("Looking at the result", select({ name: "looks" }, LOOKS, address.looks)),
      field("Chance of finding that lift", select({ name: "power" }, POWERS, address.power)),
      field("Margin of error", amount("margin", null, { min: 0, placeholder: "The least lift" }), "For each value, in units of reward."),
      field("Decisions to log", amount("n", null, { min: 1, step: 1, placeholder: "As many as it takes" }), "For the errors of each value."),
      field("True rewards", html("input", { name: "truth", value: address.truth, placeholder: "The estimates", autocomplete: "off", spellcheck: "false" }),
        "A score set to take as true, to see what wrong estimates cost.")),
    html("div.row", html("button.primary", "Plan")));

  function again() {
    if (inputs.reportValidity()) run();
  }

  const run = () =>
    result.run("Planning", async ({ signal }) => {
      const { experiment } = Object.fromEntries(new FormData(inputs));
      const example = EXAMPLES.get(experiment)?.request;
      const { baseline, targets } = example ?? (await call(experimentPath(experiment), { signal }));
      offerComparison(inputs, Boolean(baseline) && Object.keys(targets).length > 1);
      const values = Object.fromEntries(new FormData(inputs));
      signal.throwIfAborted();
      history.replaceState(null, "", withQuery("#/plan", values));
      return planResult(await call("plan", { signal, json: { ...(example ?? { experiment }), ...options(values) } }));
    }, { explain });

  function explain({ status, message }) {
    const showExample = () => {
      [inputs.elements.experiment.value] = EXAMPLES.keys();
      switchExperiment();
    };
    const isExample = EXAMPLES.has(inputs.elements.experiment.value);
    return status === 422 ? problemCard("There is no plan", sentence(message), !isExample && html("div.row", button("Plan an example", showExample))) : null;
  }

  run();
  return html("div.split", inputs, result.element);
}

function offerComparison(inputs, isPossible) {
  const [compare, values] = inputs.elements.goal;
  if (isPossible && compare.disabled) compare.checked = true; // "each value" was not the reader's choice
  compare.disabled = !isPossible;
  compare.parentElement.querySelector("small").textContent = isPossible ? GOALS[0][2] : "Needs a baseline and a second target.";
  if (!isPossible) values.checked = true;
}

const options = ({ goal, lift, traffic, looks, power, margin, n, truth }) => ({
  goal,
  looks,
  min_lift: lift / 100,
  decisions_per_day: Number(traffic),
  power: Number(power),
  margin: goal === "values" && margin ? Number(margin) : null,
  n: n ? Number(n) : null,
  truth: truth.trim() || null,
});
