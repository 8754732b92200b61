// Scales. `at` gives a value's place along the axis, from 0 to 100.

import { brief } from "../format.js";

const MOST_TICKS = 6;
const TINY = 1e-300; // near where a float can no longer hold a step

export const range = (first, last) => Array.from({ length: Math.max(0, last - first + 1) }, (_, at) => first + at);
export const largest = (values) => values.reduce((most, value) => Math.max(most, value), 0);

/** From a little under `least` to a little over `most`, with round ticks. */
export function linear(least, most) {
  const isPoint = most - least <= Math.max(1e-9 * Math.abs(most), TINY);
  const margin = isPoint ? (Math.abs(most) > TINY ? Math.abs(most) / 2 : 1) : 0.04 * (most - least);
  const [low, high] = [least - margin, most + margin];
  const unit = 10 ** Math.floor(Math.log10((high - low) / MOST_TICKS));
  const step = [1, 2, 5, 10].map((size) => size * unit).find((size) => (high - low) / size < MOST_TICKS);
  const ticks = range(Math.ceil(low / step), Math.floor(high / step)).map((at) => at * step);
  return { low, high, ticks, labels: labels(ticks, step), at: (value) => (100 * (value - low)) / (high - low) };
}

// All in one notation, and with as many decimals as the step has.
function labels(ticks, step) {
  const exponentOf = (value) => Math.floor(Math.log10(value) + 1e-9);
  const exponent = exponentOf(largest(ticks.map(Math.abs)) || step);
  const shift = exponent < -3 || exponent > 5 ? exponent : 0;
  const places = Math.max(0, shift - exponentOf(step));
  const style = { minimumFractionDigits: places, maximumFractionDigits: places };
  const write = (tick) => (tick / 10 ** shift).toLocaleString("en-US", style) + (shift ? `e${shift}` : "");
  return ticks.map((tick) => (tick ? write(tick).replaceAll("-", "−") : "0"));
}

/** Ticks at powers of ten: thinned if there are many, and joined by 2s and 5s if there are few. */
export function logarithmic(low, high, most = 5) {
  const [start, end] = [Math.log10(low), Math.log10(high)];
  const stride = Math.max(1, Math.ceil((end - start + 1e-9) / most));
  const within = (sizes) =>
    range(Math.floor(start), Math.ceil(end))
      .filter((exponent) => exponent % stride === 0)
      .flatMap((exponent) => sizes.map((size) => Number(`${size}e${exponent}`)))
      .filter((tick) => tick >= low && tick <= high);
  const rounds = stride > 1 ? within([1]) : [[1], [1, 3], [1, 2, 5]].map(within).find((found) => found.length >= 3);
  const ticks = rounds ?? linear(low, high).ticks.filter((tick) => tick >= low && tick <= high);
  const label = (tick) => (tick >= 1e6 ? tick.toExponential().replace("+", "") : brief(tick));
  return { ticks, labels: ticks.map(label), at: (value) => (100 * (Math.log10(value) - start)) / (end - start) };
}

/** The least round number that is no less than `value`: the top of an axis that starts at 0. */
export function ceiling(value) {
  const unit = 10 ** Math.floor(Math.log10(value || 1));
  return [1, 1.5, 2, 3, 4, 5, 6, 8, 10].map((size) => size * unit).find((top) => top >= value * (1 - 1e-9));
}
