"""The weight cap: a floor under each action's probability, met exactly and not by mixing."""

import numpy as np

from propensity.design.arrays import dot, total
from propensity.model.context import Floats

# A floor whose sum is this close to 1 leaves nothing to allocate.
FULL_WITHIN = 1e-9


def normalise_above(formula: Floats, floor: Floats | None) -> Floats:
    """max(floor, s × formula), with the one s that makes it sum to 1.

    `formula` must be positive somewhere. A floor that sums to 1 or more is itself normalised.
    Each pass holds the actions that fell below their floor and rescales the rest, which can only
    lower s. That is Newton's method on a convex, piecewise linear sum: it ends on the exact s.
    """
    shares = formula / total(formula)
    if floor is None:
        return shares
    held = shares < floor
    count = np.count_nonzero(held)
    if count == 0:
        return shares
    reserved = total(floor)
    if reserved >= 1 - FULL_WITHIN:
        return floor / reserved
    while True:
        scaled = shares * ((1 - dot(floor, held)) / dot(shares, ~held))
        held |= scaled < floor
        before, count = count, np.count_nonzero(held)
        if count == before:
            return np.where(held, floor, scaled)
