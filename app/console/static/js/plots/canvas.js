// What all plots draw with. Places are in per cent: x from the left, y from the bottom.

import { html, svg } from "../dom.js";

export const pc = (place) => `${place.toFixed(2)}%`;

/** Hidden from screen readers, as every plot has its numbers in text or in a table. */
export const canvas = (kind, ...marks) =>
  html("div.canvas", { class: kind }, svg("svg", { "aria-hidden": "true" }, marks));

const vertical = (kind, x) => svg("line", { class: kind, x1: pc(x), x2: pc(x), y1: 0, y2: "100%" });
export const horizontal = (kind, y) => svg("line", { class: kind, x1: 0, x2: "100%", y1: pc(100 - y), y2: pc(100 - y) });
export const gridlines = (scale) => scale.ticks.map((tick) => vertical("gridline", scale.at(tick)));

/** Labels under the height `y`. */
export const xLabels = (scale, y = 0) =>
  scale.ticks.map((tick, at) =>
    svg("text", { x: pc(scale.at(tick)), y: pc(100 - y), dy: 15, "text-anchor": "middle" }, scale.labels[at]));

export const yLabel = (text, y) => svg("text", { x: -6, y: pc(100 - y), dy: 4, "text-anchor": "end" }, text);

/** An axis in a row of its own, for the plots above it. */
export const axis = (scale) => canvas("axis", horizontal("rule", 100), xLabels(scale, 100));

/** A line through [x, y] places. A path cannot take per cent, so its box is stretched instead. */
export function trace(points, { filled = false } = {}) {
  const line = points.map(([x, y]) => `${x.toFixed(2)},${(100 - y).toFixed(2)}`).join("L");
  return svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none" },
    filled && svg("path.area", { d: `M0,100L${line}V100Z` }),
    svg("path", { d: `M${line}` }));
}

/** A number in a table, with a bar for its share of the column's largest. */
export const meter = (text, share, tone) =>
  html("div.meter", text, canvas(null,
    svg("rect.track", { width: "100%", height: "100%", rx: 2 }),
    share > 0 && svg("g.mark", { class: tone }, svg("rect", { width: pc(Math.max(1, 100 * share)), height: "100%", rx: 2 }))));
