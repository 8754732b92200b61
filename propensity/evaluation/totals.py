"""All that a log's rows are reduced to. Totals merge with `+`, in any order."""

from dataclasses import dataclass, field

import numpy as np

from propensity.stats.intervals import Interval
from propensity.stats.means import Mean
from propensity.stats.rows import CheckedRows
from propensity.stats.sums import DifferenceSums, TargetRows, TargetSums


@dataclass(frozen=True)
class Totals:
    rewards: Mean = field(default_factory=Mean)
    seen: Interval = Interval(0.0, 0.0)
    targets: dict[str, TargetSums] = field(default_factory=dict)
    differences: dict[str, DifferenceSums] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: CheckedRows, baseline: str | None) -> "Totals":
        rewards, events = rows.rewards, rows.events
        targets, differences = {}, {}
        with np.errstate(over="ignore", invalid="ignore"):
            for name, (weights, *rest) in rows.targets.items():
                targets[name] = TargetSums.of(_known(TargetRows(weights, rewards, events, *rest)))
                if baseline is not None and baseline in rows.targets and name != baseline:
                    gaps = TargetRows(weights - rows.targets[baseline].weights, rewards, events)
                    differences[name] = DifferenceSums.of(*_known(gaps)[:3])
            seen = Interval(float(rewards.min(initial=0.0)), float(rewards.max(initial=0.0)))
            return cls(Mean.of(rewards, events), seen, targets, differences)

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.rewards + other.rewards,
            self.reward_range(*other.seen),
            {
                name: self.targets.get(name, TargetSums()) + other.targets.get(name, TargetSums())
                for name in self.targets | other.targets
            },
            {
                name: self.differences.get(name, DifferenceSums())
                + other.differences.get(name, DifferenceSums())
                for name in self.differences | other.differences
            },
        )

    @property
    def rows(self) -> int:
        return self.rewards.rows

    def has_estimates(self, target: str) -> bool:
        return target in self.targets and self.targets[target].estimated_rows > 0

    def reward_range(self, low: float, high: float) -> Interval:
        """The declared range, stretched to hold 0 and every reward seen."""
        return Interval(min(low, self.seen.low), max(high, self.seen.high))


def _known(rows: TargetRows) -> TargetRows:
    known = ~np.isnan(rows.weights)
    weights, rewards, *rest = rows
    return TargetRows(weights[known], rewards[known], *(p if p is None else p[known] for p in rest))
