"""The design for known rewards and an unknown target (Douglas, Persson and Provost, 2026)."""

import numpy as np

from propensity.design.arrays import dot, largest, total, uniform
from propensity.design.cap import FULL_WITHIN
from propensity.model.context import Floats

_MAX_STEPS = 200
_SMALLEST_DENOMINATOR = 1e-300


def minimax(means: Floats, second_moments: Floats, floor: float) -> Floats:
    """max(floor, E[r²] / (c + μ²)), with the c that makes it sum to 1.

    Every action above the floor then has the same variance c when a target always takes it.
    A second moment below μ², which no reward can have, counts as μ². One must be positive.
    """
    if floor * len(means) >= 1 - FULL_WITHIN:
        return uniform(len(means))
    squares = means * means
    moments = np.maximum(second_moments, squares)
    scale = largest(moments)
    moments /= scale
    squares /= scale

    # At this c one action alone has probability 1. The reciprocal of the sum is concave in c, so
    # Newton's steps on it rise to the root and never pass it.
    c = max(largest(moments - squares), _SMALLEST_DENOMINATOR)
    for _ in range(_MAX_STEPS):
        denominators = squares + c
        free = moments / denominators
        probabilities = np.maximum(free, floor)
        mass = total(probabilities)
        if mass - 1 <= 1e-14:
            break
        c += mass * (mass - 1) / dot(free / denominators, free >= floor)
    probabilities /= mass
    return probabilities
