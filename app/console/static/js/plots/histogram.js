// A target's importance weights above 0, in bins that double in width.

import { svg } from "../dom.js";
import { percent } from "../format.js";
import { canvas, horizontal, pc, vertical, xLabels, yLabel } from "./canvas.js";
import { ceiling, largest, logarithmic } from "./scale.js";

const LEAST_HEIGHT = 4; // per cent: one huge weight matters most, and must not vanish

/** One axis for all the targets' bins, from 1/16 to 16 at least. */
export function weightScale(bins) {
  const ends = bins.map((bin) => bin.high).filter(Boolean);
  return logarithmic(Math.min(1 / 8, ...ends) / 2, Math.max(16, ...ends), 4);
}

export function histogram(bins, rows, scale, tone) {
  const filled = bins.filter((bin) => bin.high > 0 && bin.rows > 0);
  const top = ceiling(largest(filled.map((bin) => bin.rows / rows)));
  const bar = (bin) => {
    const [left, right] = [scale.at(bin.high / 2), scale.at(bin.high)];
    const height = Math.max(LEAST_HEIGHT, (100 * (bin.rows / rows)) / top);
    return svg("rect", { x: pc(left), width: pc(right - left), y: pc(100 - height), height: pc(height) });
  };
  return canvas("histogram",
    horizontal("gridline", 100),
    svg("g.mark", { class: tone }, filled.map(bar)),
    vertical("reference", scale.at(1)),
    horizontal("rule", 0),
    yLabel(percent(top), 100),
    yLabel("0", 0),
    xLabels(scale));
}
