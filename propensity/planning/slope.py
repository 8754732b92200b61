"""The slope of reward on estimate, from running sums. One minus it is the shrinkage weight."""

from typing import NamedTuple

import numpy as np

from propensity.model.context import Floats


class Slope(NamedTuple):
    slope: float
    stderr: float
    mean_estimate: float
    mean_reward: float

    @property
    def shrinkage(self) -> float:
        return min(max(1 - self.slope, 0.0), 1.0)


class SlopeSums:
    """Sums of products of (1, x, y, x², xy), for estimates x and rewards y.

    Both are measured from their first chunk's medians, so that no large sums have to cancel.
    """

    def __init__(self) -> None:
        self.rows = 0
        self._origin = (0.0, 0.0)
        self._events = np.zeros((3, 3))
        self._spread = np.zeros((5, 5))

    def add(self, estimates: Floats, rewards: Floats, events: Floats | float = 1.0) -> None:
        """`events` is how many decisions each row stands for, in a log that was thinned."""
        if len(estimates) == 0:
            return
        if self.rows == 0:
            self._origin = (float(np.median(estimates)), float(np.median(rewards)))
        x, y = estimates - self._origin[0], rewards - self._origin[1]
        terms = np.stack([np.ones(len(x)), x, y, x * x, x * y])
        weighted = terms * events
        self._events += weighted[:3] @ terms[:3].T
        self._spread += weighted @ weighted.T
        self.rows += len(x)

    @property
    def rewards_vary(self) -> bool:
        return bool(self._events[2, 2] > 0)

    def fit(self) -> Slope | None:
        """None if the estimates do not vary. Needs three rows or more.

        The standard error is White's, as the variance of a click changes with its probability.
        """
        (events, sum_x, sum_y), (_, sum_xx, sum_xy) = self._events[:2].tolist()
        mean_x, mean_y = sum_x / events, sum_y / events
        mean_estimate, mean_reward = mean_x + self._origin[0], mean_y + self._origin[1]
        variation = sum_xx - sum_x * mean_x
        if variation <= events * max((1e-12 * mean_estimate) ** 2, 1e-120):
            return None
        slope = (sum_xy - sum_x * mean_y) / variation
        intercept = mean_y - slope * mean_x
        # (x − mean x) × (y − intercept − slope × x), as a combination of the five terms
        score = np.array([mean_x * intercept, mean_x * slope - intercept, -mean_x, -slope, 1])
        spread = max(float(score @ self._spread @ score), 0.0) * self.rows / (self.rows - 2)
        return Slope(slope, spread**0.5 / variation, mean_estimate, mean_reward)
