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
        self.logging = logging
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
        return Error(value, bias, max(self.second_moment(target) - (value + bias) ** 2, 0.0))

    def second_moment(self, target: Floats) -> float:
        return dot(target * target, self._leverage)

    def max_weight(self, target: Floats) -> float:
        taken = ~self.dropped
        return float((target[taken] / self.logging[taken]).max())


def ab_test_error(target: Error, baseline: Error) -> Error:
    """The error of the difference in mean reward when each of two arms serves half of the rows."""
    variance = 2 * (target.row_variance + baseline.row_variance)
    return Error(target.value - baseline.value, 0.0, variance)


def threshold_scales(means: Floats, second_moments: Floats) -> Floats:
    """E[r²] / μ². Sampling an action surely beats dropping it if its probability is above this
    over n × Pr(x) + 1 (the paper's proposition 1).
    """
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        return np.where(means > 0, second_moments / means / means, np.inf)
