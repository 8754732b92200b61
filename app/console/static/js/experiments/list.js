// Experiments: the list, with each one's verdict.

import { call, experimentPath } from "../api.js";
import { fill, html } from "../dom.js";
import { count, plural } from "../format.js";
import { inlineField, paged } from "../ui/controls.js";
import { Outlet } from "../ui/outlet.js";
import { card, heading, tag } from "../ui/parts.js";
import { simulatedTag } from "./detail.js";
import { rampOf, rampTag } from "./ramp.js";

const PAGE = 20;

export function experimentsView(signal) {
  const outlet = new Outlet(signal);
  outlet.run("Loading", async (progress) => {
    const { experiments } = await call("experiments", progress);
    return experiments.length ? list(experiments, signal) : none();
  });
  return html("div.stack",
    heading("h1", "Experiments", "Each is one place where recommendations are logged, with what its log says so far."),
    outlet.element);
}

function list(names, signal) {
  const items = new Map();
  const itemOf = (name) => items.get(name) ?? items.set(name, new Item(name, signal)).get(name);
  const results = html("div");
  let onScreen = [];
  let isEvaluating = false;

  // One at a time, and only those on screen: each takes one of the service's few job slots.
  async function evaluate() {
    if (isEvaluating) return;
    isEvaluating = true;
    for (let next; !signal.aborted && (next = onScreen.find((item) => !item.isEvaluated)); ) await next.evaluate();
    isEvaluating = false;
  }

  function page(shown) {
    onScreen = shown.map(itemOf);
    evaluate();
    return html("ul.experiments", { "aria-label": "Experiments" }, onScreen.map((item) => item.element));
  }

  function show(part) {
    const found = names.filter((name) => name.toLowerCase().includes(part.trim().toLowerCase()));
    fill(results, found.length ? paged(found, PAGE, page) : html("p.muted", "No experiment has that in its name."));
  }

  show("");
  const search = html("input", { type: "search", oninput: () => show(search.value) });
  return html("div.stack", names.length > PAGE && inlineField("Find", search), results);
}

// Its parts fill as their answers come, so one experiment that fails does not hide the others.
class Item {
  isEvaluated = false;
  #verdict = html("div.verdict", html("span.muted", "Evaluating…"));
  #path;
  #signal;

  constructor(name, signal) {
    [this.#path, this.#signal] = [experimentPath(name), signal];
    const [title, about] = [html("div.named", html("a", { href: `#/experiments/${name}` }, name), simulatedTag(name)), html("small")];
    this.element = html("li", html("div", title, about), this.#verdict);
    Promise.all([call(this.#path, { signal }), call(`${this.#path}/stats`, { signal })]).then(([spec, { closed, open }]) => {
      if (rampOf(spec) < 1) title.append(rampTag(rampOf(spec)));
      const logged = `${plural(closed, spec.slate ? "page" : "decision")}${open ? `, and ${count(open)} open` : ""}`;
      fill(about, [spec.design.kind, plural(Object.keys(spec.targets).length, "target"), logged].join(" · "));
    }, (problem) => fill(about, problem.message));
  }

  async evaluate() {
    try {
      // With `days`, as the results page asks, so that both use the same kept totals.
      const query = { format: "summary", days: true };
      const { headline, verdict, label, cautions } = await call(`${this.#path}/evaluation`, { signal: this.#signal, query });
      fill(this.#verdict,
        html("div", tag(label, verdict)),
        html("div.row", html("p", headline), cautions.map((text) => tag(text, "warning"))));
    } catch (problem) {
      fill(this.#verdict, html("div", tag("not available", "warning")), html("p.muted", problem.message));
    }
    this.isEvaluated = true;
  }
}

function none() {
  const spec = `{
  "slate": {"size": 10},
  "targets": {"old": {"kind": "ranking", "scores": "v1"},
              "new": {"kind": "ranking", "scores": "v2"}},
  "baseline": "old", "design": {"kind": "contrast"}}`;
  return [
    card({ title: "No experiments yet", lead: "To see a filled console first, run the demo. It opens on a simulated carousel with some weeks of history." },
      html("pre", "propensity demo --serve")),
    html("div.pair",
      card({ title: "Start logging", lead: "Create an experiment, and it will show here." },
        html("pre", `curl -X PUT ${new URL("experiments/home", location)} -d '${spec}'`)),
      card({ title: "Or bring a log", lead: "If you have logged propensities already, you need no experiment." },
        html("a", { href: "#/evaluate" }, "Evaluate a file"))),
  ];
}
