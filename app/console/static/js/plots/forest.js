// Estimates with their intervals, one to a row, on one axis.

import { html, svg } from "../dom.js";
import { reading } from "../format.js";
import { axis, canvas, gridlines, pc, vertical } from "./canvas.js";
import { linear } from "./scale.js";

// An interval may reach this many typical widths past the estimates before the axis cuts it off.
const REACH = 3;

/** Rows are {label, found, tone}, with `found` null where there is no estimate. */
export function forest(rows, { reference, caption, signed }) {
  const known = rows.map((row) => row.found).filter(Boolean);
  if (!known.length) return html("p.muted", "The log gives no estimate.");
  const scale = scaleFor(known, reference);
  const isCut = known.some(({ interval: [low, high] }) => low < scale.low || high > scale.high);
  return html("figure.forest",
    rows.map(({ label, found, tone }) => {
      const text = found && reading(found, { signed });
      return html("div.forest-row",
        label,
        canvas(null, gridlines(scale), vertical("reference", scale.at(reference)), found && mark(found, scale, tone)),
        html("div.reading", text ? [html("strong", text.estimate), html("small", text.interval)] : html("small", "no estimate")));
    }),
    html("div.forest-row", axis(scale)),
    html("figcaption", caption, isCut && " An arrow marks an interval that runs off the axis."));
}

function scaleFor(known, reference) {
  const centres = [reference, ...known.map(({ estimate }) => estimate)];
  const [least, most] = [Math.min(...centres), Math.max(...centres)];
  const widths = known.map(({ interval: [low, high] }) => high - low).filter(Boolean).sort((a, b) => a - b);
  const reach = REACH * (widths[(widths.length - 1) >> 1] ?? 0);
  const ends = known.flatMap(({ interval }) => interval).map((end) => Math.min(Math.max(end, least - reach), most + reach));
  return linear(Math.min(least, ...ends), Math.max(most, ...ends));
}

function mark({ estimate, interval: [low, high] }, scale, tone) {
  const x = (value) => pc(Math.min(100, Math.max(0, scale.at(value))));
  const end = (value) => {
    const d = value < scale.low ? "M6,-5L0,0L6,5" : value > scale.high ? "M-6,-5L0,0L-6,5" : "M0,-4V4";
    return svg("svg", { x: x(value), y: "50%" }, svg("path", { d }));
  };
  return svg("g.mark", { class: tone },
    svg("line", { x1: x(low), x2: x(high), y1: "50%", y2: "50%" }),
    end(low),
    end(high),
    svg("circle", { cx: x(estimate), cy: "50%", r: 4.5 }));
}
