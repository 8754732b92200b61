"""The predicted error of inverse propensity weighting under a logging distribution."""

from dataclasses import dataclass
from math import ceil
from statistics import NormalDist

import numpy as np

from propensity.design.allocation import SMALLEST_DRAWABLE
from propensity.design.arrays import dot
from propensity.model.context import Floats

MAX_SAMPLES = 2**53


@dataclass(frozen=True, slots=True)
class Error:
    value: float  # what is being estimated
    bias: float
    row_variance: float  # of one logged row; the variance of n rows' mean is this over n

    def mse(self, n: int) -> float:
        return self.bias**2 + self.row_variance / n

    def samples_needed(self, margin: float, level: float) -> int | None:
        """The fewest rows for which |bias| + z × standard error is within the margin."""
        room = margin - abs(self.bias)
        spread = -NormalDist().inv_cdf((1 - level) / 2) * self.row_variance**0.5
        if room <= 0 or spread > room * MAX_SAMPLES**0.5:
            return None
        return max(ceil((spread / room) ** 2), 1)


class ErrorModel:
    """Predicts errors for one logging distribution.

    Every array runs over all (context, action) pairs, one context after another. `rewards` is
    Pr(x) × E[r] and `squares` is Pr(x) × E[r²]; with one context they are just the moments.
    """

    def __init__(self, logging: Floats, rewards: Floats, squares: Floats) -> None:
        self.dropped = logging < SMALLEST_DRAWABLE
        self.logging_value = dot(logging, rewards)
        self._rewards = rewards
        self._lost_rewards = rewards * self.dropped
        self._leverage = np.divide(
            squares, logging, out=np.zeros(len(logging)), where=~self.dropped
        )

    def error(self, target: Floats) -> Error:
        """For a target's probabilities, or for the difference between those of two targets.

        The variance includes that between contexts, which arrive at random. The paper's formula
        (Douglas, Persson and Provost, 2026, section 3.1) leaves it out.
        """
        value = dot(target, self._rewards)
        bias = 0.0 - dot(target, self._lost_rewards)
        second_moment = dot(target * target, self._leverage)
        return Error(value, bias, max(second_moment - (value + bias) ** 2, 0.0))


def ab_test_error(target: Floats, baseline: Floats, rewards: Floats, squares: Floats) -> Error:
    """The error of the difference in mean reward when each policy serves half of the rows."""
    values = [dot(arm, rewards) for arm in (target, baseline)]
    variance = dot(target + baseline, squares) - values[0] ** 2 - values[1] ** 2
    return Error(values[0] - values[1], 0.0, max(2 * variance, 0.0))


def sufficient_probabilities(means: Floats, second_moments: Floats, visits: float) -> Floats:
    """Above which probability sampling an action surely beats dropping it (the paper's
    proposition 1). `visits` is n × Pr(x). For clicks this is 1 / (μ × (visits + 1)).
    """
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        return np.where(means > 0, second_moments / means / means / (visits + 1), np.inf)
