// A page's placements as a heat map: each action's probability at each position.

import { fill, html } from "../dom.js";
import { number, percent } from "../format.js";
import { range } from "../plots/scale.js";
import { inlineField, paged, select } from "../ui/controls.js";
import { card } from "../ui/parts.js";

const PAGE = 20;
// The least per cent of each shade. Every cell has its number too.
const SHADES = [0, 5, 20, 55, 90];

const sum = (values) => values.reduce((total, value) => total + value, 0);
// Rounded, so that two actions that share one slot tie.
const meanPosition = (row) => Math.round((1e6 * sum(row.map((share, at) => share * at))) / sum(row));

export function placementsCard(title, { design, placements, target_placements: targets = {}, position_weights: weights }, note) {
  const policies = [["Logging", placements], ...Object.entries(targets ?? {})];
  const positions = range(1, Object.values(placements)[0].length);
  const map = html("div");

  function cell(share) {
    const text = share < 0.01 ? "<1" : share < 1 - 1e-9 && share > 0.99 ? ">99" : (100 * share).toFixed(0);
    return share > 1e-12 ? html(`td.shade-${SHADES.findLastIndex((least) => Math.round(100 * share) >= least)}`, { title: percent(share) }, text) : html("td");
  }

  const row = ([action, shares]) => html("tr", html("th", { scope: "row" }, action), shares.map(cell), html("td.number", percent(sum(shares), 2)));
  const page = (rows) =>
    html("div.scroll",
      html("table.heat", { "aria-label": "Placements" },
        html("thead", html("tr", ["Position", ...positions, "Shown"].map((text) => html("th", { scope: "col" }, String(text))))),
        html("tbody", rows.map(row)),
        weights && html("tfoot", html("tr", html("th", { scope: "row" }, "Weight"), weights.map((weight) => html("td", number(weight, 2))), html("td")))));

  function draw(at) {
    const shown = Object.entries(policies[at][1]).filter(([, shares]) => sum(shares) > 1e-12);
    fill(map, paged(shown.sort(([, a], [, b]) => meanPosition(a) - meanPosition(b) || sum(b) - sum(a)), PAGE, page));
  }

  draw(0);
  const choice = select({ onchange: ({ target }) => draw(target.value) }, policies.map(([name], at) => [at, name]));
  const lead = `Each action's chance of each position, in per cent. Logging uses ${design}.`;
  return card({ title, lead, controls: policies.length > 1 && inlineField("Policy", choice) }, note, map);
}
