// Things to plan for without an experiment. A colon keeps their ids apart from any experiment's name.

import { range } from "../plots/scale.js";

const byItem = (size, value) => Object.fromEntries(range(1, size).map((at) => [`item-${at}`, value(at)]));
const rate = (at) => 0.1 * 0.98 ** at;

export const EXAMPLES = new Map([
  ["example:carousel", {
    label: "Example: a carousel",
    request: {
      slate: { size: 10 },
      targets: { old: { kind: "ranking", scores: "old" }, new: { kind: "ranking" } },
      baseline: "old",
      contexts: {
        everyone: { estimates: byItem(200, rate), scores: { old: byItem(200, (at) => rate(at) * Math.exp(0.12 * Math.sin(at * at))) } },
      },
    },
  }],
  ["example:actions", {
    label: "Example: 1,000 actions",
    request: {
      targets: { top_200: { kind: "top_k", k: 200 } },
      contexts: { everyone: { estimates: byItem(1000, (at) => 0.1 * 0.99 ** at) } },
    },
  }],
]);
