// One context's logging distribution, targets and estimates: a plot of all actions, and a paged table.

import { fill, html } from "../dom.js";
import { number, plural } from "../format.js";
import { meter } from "../plots/canvas.js";
import { ceiling, largest } from "../plots/scale.js";
import { strips } from "../plots/strips.js";
import { inlineField, paged, select } from "../ui/controls.js";
import { card, named, table } from "../ui/parts.js";

const PAGE = 10;
// Probabilities share a scale, but for those that would lie flat on it.
const LEAST_SHARE_OF_SCALE = 1 / 8;

export function distributionCard(title, { design, distribution, targets, estimates }, note) {
  const actions = Object.keys(distribution);
  const column = (name, kind, byAction, tone) => {
    const values = actions.map((action) => byAction[action]);
    return { name, kind, tone, values, top: ceiling(largest(values)) };
  };
  const columns = [
    column("Logging", "probability", distribution, null),
    ...Object.entries(targets).map(([name, target]) => column(name, "target's probability", target, "plain")),
  ];
  let top = Infinity;
  for (const each of columns.toSorted((a, b) => b.top - a.top)) {
    if (each.top < top * LEAST_SHARE_OF_SCALE) top = each.top;
    each.top = top;
  }
  const hasOwnScales = columns.some((each) => each.top !== top);
  if (estimates) columns.push(column("Estimate", "expected reward", estimates, "warm"));

  const [plot, rows] = [html("div"), html("div")];
  const search = html("input", { type: "search", oninput: () => list() });
  const ranking = select({ onchange: () => rank() }, columns.map(({ name }, at) => [at, name]), estimates ? columns.length - 1 : 0);
  let order;

  function rank() {
    const { name, values } = columns[ranking.value];
    const logging = columns[0].values;
    order = actions.map((_, at) => at).sort((a, b) => values[b] - values[a] || logging[b] - logging[a]);
    const series = columns.map((each) => ({
      ...each,
      label: html("div", named(each.name), html("small", each.kind)),
      values: order.map((at) => each.values[at]),
    }));
    fill(plot, strips(series, `“${name}”`, hasOwnScales && " The probabilities are on different scales."));
    list();
  }

  function list() {
    const found = order.filter((at) => actions[at].includes(search.value));
    const row = (at) => [actions[at], ...columns.map(({ values, top, tone }) => meter(number(values[at]), values[at] / top, tone))];
    const page = (shown) => table("Actions", ["Action", ...columns.map(({ name }) => name)], shown.map(row));
    fill(rows, found.length ? paged(found, PAGE, page) : html("p.muted", "No action has that in its id."));
  }

  rank();
  return card(
    { title, lead: `${plural(actions.length, "action")}, logged with ${design}.`, controls: inlineField("Rank by", ranking) },
    note,
    plot,
    actions.length > PAGE && inlineField("Find an action", search),
    rows);
}
