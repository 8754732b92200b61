"""The level that a verdict needs, and how much more logging would reach one."""

from dataclasses import dataclass
from math import ceil, floor, log10
from typing import Final

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from propensity.model.context import Floats
from propensity.stats.estimators import Fit
from propensity.stats.looks import anytime_z

# Nearer to 1 than this, a level is lost in rounding.
_HIGHEST_LEVEL: Final = 1 - 1e-15
# The sizes tried, as multiples of the log so far.
_GROWTH: Final = np.geomspace(1, 1000, 700)[1:]
_PACE_DAYS: Final = 7


@dataclass(frozen=True)
class Rule:
    """How sure a verdict must be."""

    level: float
    horizon: int
    many_looks: bool
    comparisons: int = 1

    def anytime_level(self, decisions: Floats, comparisons: int = 1) -> Floats:
        """The level at which an ordinary interval is the anytime one."""
        z = anytime_z(decisions, self.horizon, (1 - self.level) / comparisons)
        return np.minimum(1 - 2 * ndtr(-z), _HIGHEST_LEVEL)

    def verdict_level(self, decisions: Floats) -> Floats:
        """Bonferroni's: the chance of a wrong verdict is shared among the comparisons."""
        if self.many_looks:
            return self.anytime_level(decisions, self.comparisons)
        level = 1 - (1 - self.level) / self.comparisons if self.comparisons > 1 else self.level
        return np.full(len(decisions), min(level, _HIGHEST_LEVEL))


def decisions_needed(difference: Fit, decisions: float, rule: Rule) -> int | None:
    """How many more, if the estimate stays as it is, until its interval leaves 0. For one group.

    None while the estimate is within a standard error of 0, since the answer goes with its inverse
    square and could be anything.
    """
    estimate, spread = float(difference.estimate[0]), difference.spread
    if not 0 < difference.stderr[0] <= abs(estimate):
        return None
    side = 0 if estimate > 0 else 1  # the end that must pass 0
    level = rule.verdict_level(np.array([decisions]))
    allowance = abs(difference.sampling(level)[side] - estimate) - spread.normal_margin(level)
    margins = spread.normal_margin(rule.verdict_level(decisions * _GROWTH)) / np.sqrt(_GROWTH)
    margins += allowance / _GROWTH + abs(difference.unseen[side])
    enough = _GROWTH[margins < abs(estimate)]
    if not len(enough):
        return None
    more = ceil((enough[0] - 1) * decisions)
    step = 10 ** max(floor(log10(more)) - 1, 0)  # two digits are all that it is worth
    return int(ceil(more / step) * step)


def daily_pace(days: NDArray[np.int64], decisions: Floats) -> float | None:
    """The mean of the last week. The first and the last day may be partial, and are left out."""
    if not len(days):
        return None
    first, last = max(days[0] + 1, days[-1] - _PACE_DAYS), days[-1]
    total = decisions[(first <= days) & (days < last)].sum()
    return float(total / (last - first)) if total else None
