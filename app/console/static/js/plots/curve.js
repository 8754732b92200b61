// A design's error against its parameter, with the greedy end always on the right.

import { svg } from "../dom.js";
import { canvas, gridlines, horizontal, pc, trace, xLabels, yLabel } from "./canvas.js";
import { linear, logarithmic } from "./scale.js";

const ROOM_FOR_ZERO = 14; // per cent of the axis: a log scale has no place for 0
const HEADROOM = 10;

/**
 * One axis for all the curves. It has room for every `marked` error and HEADROOM times more, but
 * no more than that: a very greedy design's error can be 1e80, which would flatten all the rest.
 */
export function errorScale(marked, onCurves) {
  const positive = [...marked, ...onCurves].filter((error) => error > 0);
  if (!positive.length) return linear(0, 1);
  const least = Math.min(...positive);
  const most = Math.min(Math.max(...positive), HEADROOM * Math.max(least, ...marked));
  const margin = Math.max(1.05, (most / least) ** 0.07);
  return logarithmic(least / margin, most * margin);
}

/** `points` and `best` are [parameter, error]; `references` are {kind, error}. */
export function curve({ points, best, references, errors, isReversed }) {
  const across = parameterScale(points.map(([value]) => value), isReversed);
  const up = (error) => Math.min(1000, Math.max(0, errors.at(error)));
  const place = ([value, error]) => [across.at(value), up(error)];
  const [x, y] = place(best);
  return canvas("curve",
    gridlines(across),
    errors.ticks.map((tick, at) => [horizontal("gridline", up(tick)), yLabel(errors.labels[at], up(tick))]),
    horizontal("rule", 0),
    references.map(({ kind, error }) => horizontal(kind, up(error))),
    svg("g.mark", svg("svg.clipped", trace(points.map(place))), svg("circle", { cx: pc(x), cy: pc(100 - y), r: 5.5 })),
    xLabels(across));
}

function parameterScale(values, isReversed) {
  const positive = values.filter(Boolean);
  const [least, most] = [positive[0], positive.at(-1)];
  const scale = most > least ? logarithmic(least, most, 4) : { ticks: positive, labels: positive.map(String), at: () => 50 };
  const start = values[0] === 0 ? ROOM_FOR_ZERO : 0;
  const along = (value) => (value ? start + (scale.at(value) * (100 - start)) / 100 : 0);
  return {
    ticks: start ? [0, ...scale.ticks] : scale.ticks,
    labels: start ? ["0", ...scale.labels] : scale.labels,
    at: (value) => (isReversed ? 100 - along(value) : along(value)),
  };
}
