// The menus above a result: period, segment, estimator and baseline.

import { html } from "../dom.js";
import { form, inlineField, options } from "../ui/controls.js";

const DAY_MS = 86_400_000;
const RECENT_DAYS = [7, 14, 28];
const ESTIMATORS = [
  ["ipw", "IPW", "inverse propensity weighting"],
  ["snipw", "SNIPW", "self-normalised IPW"],
  ["dr", "DR", "doubly robust"],
];

/** The UTC date that many days after `time`, or "" if that is no time. */
function dayOf(time, days = 0) {
  const date = new Date(new Date(time || NaN).getTime() + days * DAY_MS);
  return Number.isNaN(date.getTime()) ? "" : date.toISOString().slice(0, 10);
}

const menu = (label, onchange, ...choices) =>
  inlineField(label, html("select", { "data-focus": label, onchange: ({ target }) => onchange(target.value) }, choices));

export function menus(view, chosen, choose, isLive) {
  const isNarrowed = Boolean(chosen.since || chosen.until || chosen.segment);
  if (!view.rows && !isNarrowed) return null;
  const [period, dates] = view.has_times || chosen.since || chosen.until ? periodMenu(chosen, choose, isLive) : [];
  return [period, segmentMenu(view, chosen, choose), estimatorMenu(view, chosen, choose), baselineMenu(view, choose), dates];
}

function periodMenu({ since, until }, choose, isLive) {
  const recent = (isLive ? RECENT_DAYS : []).map((days) => [dayOf(Date.now(), 1 - days), `Last ${days} days`]);
  const presets = [["", "All time"], ...recent];
  const isCustom = Boolean(until) || !presets.some(([start]) => start === (since ?? ""));
  const date = (name, value) => html("input", { type: "date", name, value, "data-focus": name });
  // `until` is exclusive, but people expect the last day to count.
  const dates = form("form.row.dates", ({ from, to }) => choose({ since: from, until: dayOf(to, 1) }),
    inlineField("From", date("from", dayOf(since))),
    inlineField("To", date("to", dayOf(Date.parse(until) - 1))),
    html("button", { "data-focus": "dates" }, "Apply"));
  dates.hidden = !isCustom;
  const onchange = (value) => (value === "dates" ? (dates.hidden = false) : choose({ since: value, until: null }));
  return [menu("Period", onchange, options([...presets, ["dates", "Dates…"]], isCustom ? "dates" : since ?? "")), dates];
}

function segmentMenu({ by, segments, groupings }, { segment }, choose) {
  const others = groupings.filter((name) => name !== by);
  if (by === null && !others.length) return null;
  const choice = (name, value = null) => JSON.stringify({ by: name, segment: value });
  const group = (label, choices) => choices.length > 0 && html("optgroup", { label }, options(choices, choice(by, segment || null)));
  const values = new Set([...segments, ...(segment ? [segment] : [])]);
  return menu("Segment", (value) => choose(JSON.parse(value)),
    options([[choice(by), "Everyone"]]),
    group(`Only this ${by}`, [...values].map((value) => [choice(by, value), value])),
    group("Everyone, split by", others.map((name) => [choice(name), `By ${name}`])));
}

function estimatorMenu({ results, rows, targets }, { estimator }, choose) {
  const option = ([value, text, title]) =>
    html("option", { value, title, selected: value === estimator, disabled: !(value in results) }, text);
  return rows > 0 && targets.length > 0 && menu("Estimator", (value) => choose({ estimator: value }), ESTIMATORS.map(option));
}

function baselineMenu({ targets, baseline }, choose) {
  const choices = [...(baseline === null ? [["", "Choose…"]] : []), ...targets];
  return targets.length > 1 && menu("Baseline", (value) => choose({ baseline: value }), options(choices, baseline));
}
