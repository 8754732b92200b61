// Plan: how well each design would do, before anything is logged.

import { call } from "../api.js";
import { announce, html } from "../dom.js";
import { field, form, select } from "../ui/controls.js";
import { Outlet } from "../ui/outlet.js";
import { heading } from "../ui/parts.js";
import { example } from "./example.js";
import { planResult } from "./result.js";

export function planView(wanted, signal) {
  const page = new Outlet(signal);
  page.run("Loading", async (progress) => {
    const { experiments } = await call("experiments", progress);
    // An experiment that is gone stays on offer, so that the service can say so.
    return planner([...new Set([...experiments, wanted].filter(Boolean))], wanted ?? experiments[0], signal);
  });
  return html("div.stack",
    heading("h1", "Plan the logging", "Which design gives the least error, how many decisions does it need, and what does it earn meanwhile?"),
    page.element);
}

function planner(experiments, chosen, signal) {
  const result = new Outlet(signal);
  const run = (values) => result.run("Planning", (progress) => plan(values, progress), { failure: "There is no plan" });
  const onchange = ({ target }) => {
    history.replaceState(null, "", `#/plan?experiment=${encodeURIComponent(target.value)}`);
    inputs.elements.truth.value = ""; // a score set belongs to its experiment
    if (inputs.reportValidity()) run(Object.fromEntries(new FormData(inputs)));
  };
  const inputs = form("form.card", async (values) => (await run(values)) && result.reveal(),
    field("Experiment", select({ name: "experiment", onchange }, [...experiments, ["", "An example with 1,000 actions"]], chosen)),
    field("Decisions to log", html("input", { name: "n", type: "number", min: 1, value: 10_000, required: true })),
    field("Margin of error", html("input", { name: "margin", type: "number", min: 0, step: "any", placeholder: "Automatic" }),
      "In units of reward. Left empty, about a tenth of the best target's value."),
    field("True rewards", html("input", { name: "truth", placeholder: "The estimates", autocomplete: "off", spellcheck: "false" }),
      "A score set to take as true, to see what wrong estimates cost."),
    html("div.row", html("button.primary", "Plan")));
  run(Object.fromEntries(new FormData(inputs)));
  return html("div.split", inputs, result.element);
}

async function plan({ experiment, n, margin, truth }, { signal }) {
  const request = { ...(experiment ? { experiment } : example()), n: Number(n), truth: truth.trim() || null };
  const ask = (more) => call("plan", { signal, json: { ...request, ...more } });
  const found = await ask({ margin: margin ? Number(margin) : await usualMargin(ask) });
  announce("The plan is ready.");
  return planResult(found);
}

async function usualMargin(ask) {
  const { designs: [{ targets }] } = await ask({ designs: [{ kind: "uniform" }] });
  const best = Math.max(...Object.values(targets).map(({ value }) => Math.abs(value)));
  return Number((best / 10).toPrecision(1)) || null;
}
