// An experiment's results. The address holds the reader's choices, so a link shows the same thing.

import { call, download, experimentPath, withQuery } from "../api.js";
import { html } from "../dom.js";
import { ResultPanel } from "../result/panel.js";
import { button } from "../ui/controls.js";
import { Outlet, problemCard, sentence } from "../ui/outlet.js";
import { card } from "../ui/parts.js";

// Options that a warning may advise as `name=value`: the button that takes the advice, and the note once taken.
const ADVICE = [
  { option: "outages", pattern: /\boutages=(skip)/, offer: "Leave out the outages", taken: "Decisions that an outage touched are left out." },
  { option: "position_weights", pattern: /\bposition_weights=([\d.,e+-]*\d)/, offer: "Evaluate with the fitted weights", taken: "The position weights are not those that were logged." },
];
const CHOICES = ["since", "until", "by", "segment", "estimator", "baseline", ...ADVICE.map(({ option }) => option)];
// By experiment, the attribute to split by when the address names none.
const usualSplits = new Map();

export function resultsTab(name, signal, address) {
  const path = `${experimentPath(name)}/evaluation`;
  const [result, saving] = [new Outlet(signal), new Outlet(signal)];
  const panel = new ResultPanel(choose, { isLive: true });
  const chosen = Object.fromEntries(CHOICES.map((key) => [key, address[key] ?? null]));
  const query = (format) => ({ ...chosen, by: chosen.by ?? usualSplits.get(name), days: true, format });

  function choose(changes, isShown) {
    Object.assign(chosen, changes);
    history.pushState(null, "", withQuery(`#/experiments/${name}`, chosen));
    if (isShown) return;
    load();
    scrollTo(0, 0); // the choice may have been made far below the verdict that it changes
  }

  async function evaluate(progress) {
    const ask = (more) => call(path, { ...progress, query: { ...query("view"), estimator: null, ...more } });
    const view = await ask();
    const by = view.groupings.find((each) => each !== "day");
    if (view.by !== null || !by) return view;
    // An attribute that holds ids is refused, and the result then stands without segments.
    const split = await ask({ by }).catch((problem) => (problem.status === 422 ? null : Promise.reject(problem)));
    if (split) usualSplits.set(name, by);
    return split ?? view;
  }

  function explain(problem) {
    usualSplits.delete(name);
    if (problem.status !== 422 || !Object.values(chosen).some(Boolean)) return null;
    return problemCard("That choice cannot be shown", sentence(problem.message),
      html("a", { href: `#/experiments/${name}` }, "Show the whole result"));
  }

  function offers({ warnings }) {
    const buttons = ADVICE.map(({ option, pattern, offer }) => {
      const value = warnings.join(" ").match(pattern)?.[1];
      return value && button(offer, () => choose({ [option]: value }));
    }).filter(Boolean);
    const lead = "This changes what you see here. The experiment stays as it is.";
    return buttons.length ? card({ title: "Act on the warnings", lead }, html("div.row", buttons)) : null;
  }

  const adviceTaken = () =>
    ADVICE.filter(({ option }) => chosen[option]).map(({ option, taken }) =>
      html("div.row.notice", taken, button("Undo", () => choose({ [option]: null }), { class: "link" })));
  const load = () =>
    result.run("Evaluating", async (progress) => {
      const view = await evaluate(progress);
      return [adviceTaken(), panel.show(view, chosen, () => offers(view))];
    }, { explain });
  const saveReport = () =>
    saving.run("Writing the report", (progress) => download(path, `evaluation-${name}.html`, { ...progress, query: { ...query("html"), estimator: panel.estimator } }));
  load();
  return html("div.stack.results",
    panel.menus,
    html("div.row.actions", button("Refresh", load), button("Download the report", saveReport)),
    saving.element,
    result.element);
}
