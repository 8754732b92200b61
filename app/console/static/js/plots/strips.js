// Several series over the same ranked actions, one under another.

import { html, svg } from "../dom.js";
import { brief } from "../format.js";
import { axis, canvas, gridlines, horizontal, trace, yLabel } from "./canvas.js";
import { linear, logarithmic, range } from "./scale.js";

const MOST_ON_LINEAR_AXIS = 300;
const COLUMNS = 500;

/** Each series is {label, values, top, tone}, with `values` in rank order. */
export function strips(series, ranking, note) {
  const size = series[0].values.length;
  const isLong = size > MOST_ON_LINEAR_AXIS;
  const scale = isLong ? logarithmic(0.5, size + 0.5, 6) : ranks(size);
  const strip = ({ label, values, top, tone }) =>
    html("div.strip", label,
      canvas(null,
        gridlines(scale),
        horizontal("gridline", 100),
        horizontal("rule", 0),
        svg("g.mark", { class: tone }, trace(steps(values, scale, top), { filled: true })),
        yLabel(brief(top), 100),
        yLabel("0", 0)));
  return html("figure",
    series.map(strip),
    html("div.strip", axis(scale)),
    html("figcaption", `Actions, ranked by ${ranking}`,
      isLong && ", on a log scale. Where many share a spot, it shows the largest",
      ".", note));
}

function ranks(size) {
  const round = linear(1, size).ticks.filter((tick) => tick > 1 + size / 20 && tick <= size);
  const ticks = size <= 8 ? range(1, size) : [1, ...round];
  return { ticks, labels: ticks.map(String), at: (rank) => (100 * (rank - 0.5)) / size };
}

// At most COLUMNS steps, however many actions there are.
function steps(values, scale, top) {
  const points = [];
  let [left, peak] = [0, 0];
  values.forEach((value, at) => {
    peak = Math.max(peak, value);
    const right = scale.at(at + 1.5);
    if (right - left < 100 / COLUMNS && at < values.length - 1) return;
    points.push([left, (100 * peak) / top], [right, (100 * peak) / top]);
    [left, peak] = [right, 0];
  });
  return points;
}
