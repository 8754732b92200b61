"""Many simulated logs go through an evaluation's own code at once, each as one group of rows."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from propensity.stats.decisions import Decisions
from propensity.stats.differences import compare
from propensity.stats.groups import Reducer
from propensity.stats.hashing import stable_hashes
from propensity.stats.intervals import Interval
from propensity.stats.runs import Runs
from propensity.stats.units import BUCKETS, buckets_of

LEVEL = 0.95
Z = 1.959963984540054
CLICKS = Interval(0.0, 1.0)
ESTIMATORS = {"IPW": "ipw", "SNIPW": "snipw", "DR": "dr"}
BATCH = 50  # logs


def reduced(rows, sizes, *, width=BUCKETS):
    """`sizes` are the decisions of each group. The baseline is the target named `old`."""
    decisions = replace(Decisions.of(rows), groups=Runs.of_sizes(sizes), width=width)
    if rows.units is not None:
        ids = rows.units if rows.pages is None else rows.units.gather(rows.pages.starts)
        decisions = replace(decisions, buckets=buckets_of(stable_hashes(pl.Series(ids))))
    return Reducer(decisions, tuple(range(len(sizes))), "old").sums(rows.rewards, is_reward=True)


class Outcome(NamedTuple):
    coverage: float
    median_width: float

    @classmethod
    def of(cls, ends, truth):
        low, high = ends
        return cls(float(np.mean((low <= truth) & (truth <= high))), float(np.median(high - low)))

    def __str__(self):
        return f"{self.coverage:.3f}, {self.median_width:.3f}"


def intervals(batches):
    """The ends over all logs, for `IPW`, `IPW difference`, `IPW lift`, `normal IPW` and so on."""
    found = defaultdict(list)
    for sums in batches:
        for name, estimator in ESTIMATORS.items():
            pair = compare(sums.pair("new"), estimator, CLICKS)
            for label, fit in ((name, pair.target), (f"{name} difference", pair.difference)):
                found[label].append(fit.interval(LEVEL))
                found[f"normal {label}"].append(fit.estimate + np.outer([-Z, Z], fit.stderr))
            lift = pair.lift_interval(LEVEL, pair.difference.interval(LEVEL))
            # Where no lift is given, nothing is claimed.
            found[f"{name} lift"].append(np.where(np.isnan(lift), [[-np.inf], [np.inf]], lift))
    return {name: np.hstack(ends) for name, ends in found.items()}


def outcomes(found, new, old):
    truths = {"difference": new - old, "lift": new / old - 1}
    return {
        name: Outcome.of(ends, truths.get(name.split()[-1], new)) for name, ends in found.items()
    }


def batch_sizes(logs):
    return [min(BATCH, logs - done) for done in range(0, logs, BATCH)]


def table(header, rows):
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
