"""The slope of reward on estimate, from running sums. One minus it is the shrinkage weight.

A slot earns its position's weight θ times its action's reward, so on pages the line is fitted to
reward / θ, with the weight θ. Sums are kept by position, so that θ can be chosen afterwards.
"""

from typing import NamedTuple

import numpy as np

from propensity.model.context import Floats, Indices


class Slope(NamedTuple):
    slope: float
    stderr: float
    mean_estimate: float
    mean_reward: float

    @property
    def shrinkage(self) -> float:
        return min(max(1 - self.slope, 0.0), 1.0)


class SlopeSums:
    """For each position, sums of products of (1, x, y, x², xy), for estimates x and rewards y.

    Both are measured from their first chunk's medians, so that no large sums have to cancel.
    """

    def __init__(self) -> None:
        self.rows = 0
        self._origin = (0.0, 0.0)
        self._events: dict[int, Floats] = {}  # each row counted for its events
        self._spread: dict[int, Floats] = {}  # and for their square

    def add(
        self,
        estimates: Floats,
        rewards: Floats,
        events: Floats | float = 1.0,
        positions: Indices | None = None,
    ) -> None:
        """`events` is how many decisions each row stands for, in a log that was thinned."""
        if len(estimates) == 0:
            return
        if self.rows == 0:
            self._origin = (float(np.median(estimates)), float(np.median(rewards)))
        x, y = estimates - self._origin[0], rewards - self._origin[1]
        terms = np.stack([np.ones(len(x)), x, y, x * x, x * y])
        weighted = terms * events
        for at in [0] if positions is None else np.unique(positions).tolist():
            rows = slice(None) if positions is None else positions == at
            here = weighted[:, rows]
            self._events[at] = self._events.get(at, 0) + here[:3] @ terms[:3, rows].T
            self._spread[at] = self._spread.get(at, 0) + here @ here.T
        self.rows += len(x)

    @property
    def rewards_vary(self) -> bool:
        return any(sums[2, 2] > 0 for sums in self._events.values())

    def fit(self, position_weights: Floats | None = None) -> Slope | None:
        """None if the estimates do not vary. Needs three rows or more.

        The standard error is White's, as the variance of a click changes with its probability.
        """
        at = list(self._events)
        weights = np.ones(len(at)) if position_weights is None else position_weights[at]
        sums = np.array(list(self._events.values()))
        # Under θ ≠ 1 the rewards' origin is worth another amount at each position.
        shifts = (1 - weights) * self._origin[1]
        total, sum_x, sum_xx = weights @ sums[:, [0, 0, 1], [0, 1, 1]]
        sum_y, sum_xy = sums[:, :2, 2].sum(axis=0) + shifts @ sums[:, 0, :2]
        mean_x, mean_y = sum_x / total, sum_y / total
        mean_estimate, mean_reward = mean_x + self._origin[0], mean_y + self._origin[1]
        variation = sum_xx - sum_x * mean_x
        if variation <= total * max((1e-12 * mean_estimate) ** 2, 1e-120):
            return None
        slope = (sum_xy - sum_x * mean_y) / variation
        # A row's (x − mean x) × (y − intercept − slope × x), as a combination of the five terms.
        intercepts, slopes = weights * (mean_y - slope * mean_x) - shifts, weights * slope
        ones = np.ones(len(at))
        scores = np.array(
            [mean_x * intercepts, mean_x * slopes - intercepts, -mean_x * ones, -slopes, ones]
        )
        spread = np.einsum("ip,pij,jp", scores, np.array(list(self._spread.values())), scores)
        stderr = (max(spread, 0.0) * self.rows / (self.rows - 2)) ** 0.5 / variation
        return Slope(*map(float, (slope, stderr, mean_estimate, mean_reward)))
