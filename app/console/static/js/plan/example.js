// Something to plan for without an experiment: 1,000 actions, each 1% worse than the one before.

import { range } from "../plots/scale.js";

export const example = () => ({
  targets: { top_200: { kind: "top_k", k: 200 } },
  contexts: { everyone: { estimates: Object.fromEntries(range(1, 1000).map((at) => [`item-${at}`, 0.1 * 0.99 ** at])) } },
});
