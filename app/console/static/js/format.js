// Numbers and names as people read them, for the views that the console draws itself.

export const UNKNOWN = "–";

const needsExponent = (exponent) => exponent < -4 || exponent >= 9;
const fixed = (value, places) =>
  value.toLocaleString("en-US", { minimumFractionDigits: places, maximumFractionDigits: places }).replace("-", "−");

export const count = (value) => (value === null || value >= 1e12 ? number(value) : fixed(value, 0));
export const plural = (amount, noun) => `${count(amount)} ${noun}${amount === 1 ? "" : "s"}`;

/** To that many significant digits, with an exponent only when very small or very large. */
export function number(value, digits = 3) {
  if (value === null) return UNKNOWN;
  if (value === 0) return "0";
  const [mantissa, exponent] = value.toExponential(digits - 1).split("e").map(Number);
  if (needsExponent(exponent)) return `${mantissa.toFixed(digits - 1)}e${exponent}`.replaceAll("-", "−");
  return fixed(value, Math.max(0, digits - 1 - exponent));
}

/** Without trailing zeros: for ticks, and for settings. */
export const brief = (value, digits = 10) =>
  number(value, digits).replace(/(\.\d*?)0+(?=e|$)/, "$1").replace(/\.(?=e|$)/, "");

export const percent = (share, digits = 3) => (share === null ? UNKNOWN : `${brief(100 * share, digits)}%`);

export function bytes(size) {
  const at = Math.min(3, Math.floor(Math.log10(Math.max(size, 1)) / 3));
  return `${brief(size / 1000 ** at, 3)}\u00a0${["B", "kB", "MB", "GB"][at]}`;
}

export function duration(seconds) {
  const units = [[86400, "day"], [3600, "hour"], [60, "minute"]];
  const [size, unit] = units.find(([size]) => seconds % size === 0) ?? [1, "second"];
  return `${brief(seconds / size)} ${unit}${seconds === size ? "" : "s"}`;
}

export const moment = (time) =>
  `${new Date(time).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "short", timeZone: "UTC" })} UTC`;

/** A policy or a design on one line, such as "softmax (alpha 50, k 30)". */
export function policy({ kind, weight, ...options }) {
  const given = Object.entries(options).filter(([, value]) => value !== null);
  const words = given.map(([name, value]) => `${name} ${typeof value === "number" ? brief(value) : value}`);
  return words.length ? `${kind} (${words.join(", ")})` : kind;
}
