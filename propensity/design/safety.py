"""The least-variance design that still earns a stated share of the baseline's reward.

Minimise Σ formula²/π subject to π ≥ floor and Σ π·μ ≥ ratio × Σ baseline·μ. Written with each
action's regret g = max μ − μ, the constraint is Σ π·g ≤ budget, and the optimum is
π = max(floor, s × formula / √(τ + g)) for one τ ≥ 0.
"""

from collections.abc import Callable
from math import exp

import numpy as np
from numpy.typing import NDArray

from propensity.design.arrays import dot, largest, total
from propensity.design.cap import FULL_WITHIN, normalise_above
from propensity.model.context import Floats

_TOLERANCE = 1e-12  # as a share of the largest regret
_NEGLIGIBLE = 1e-100  # as a share of the largest formula value
_LOG_TAU_LIMITS = (-680.0, 60.0)
_MAX_STEPS = 100


def safe_distribution(
    formula: Floats, floor: Floats | None, means: Floats, baseline: Floats, ratio: float
) -> Floats:
    """Where the floor and the ratio conflict, the floor is scaled down as little as will do."""
    unconstrained = normalise_above(formula, floor)
    regrets = largest(means) - means
    worst = largest(regrets)
    if worst == 0:
        return unconstrained
    regrets /= worst
    budget = dot(baseline, regrets) + (1 - ratio) * dot(baseline, means / worst)
    if dot(unconstrained, regrets) <= budget + _TOLERANCE:
        return unconstrained

    formula = formula / largest(formula)
    floor = np.zeros(len(means)) if floor is None else floor / max(total(floor), 1.0)
    best = regrets == 0
    least = dot(floor, regrets)
    if least >= budget - _TOLERANCE:
        return _rest_to_best(floor * (budget / least) if least > budget else floor, best, formula)
    if largest(formula[best]) < _NEGLIGIBLE:
        # The best actions have no cost, so try τ = 0: the other actions use up the budget of
        # regret exactly, and the best take the probability that is left.
        spent = normalise_above(formula * np.sqrt(regrets), floor * regrets / budget) * budget
        others = np.divide(spent, regrets, out=floor.copy(), where=~best)
        if total(others) <= 1:
            return _rest_to_best(others, best, formula)

    def at(log_tau: float) -> Floats:
        return normalise_above(formula / np.sqrt(regrets + exp(log_tau)), floor)

    return _spend_budget(at, regrets, budget)


def _rest_to_best(taken: Floats, best: NDArray[np.bool_], formula: Floats) -> Floats:
    """Give the mass that `taken` leaves to the actions with the highest estimate."""
    room = 1 - total(taken[~best])
    if room <= FULL_WITHIN:
        return taken / total(taken)
    shares = formula[best]
    if largest(shares) < _NEGLIGIBLE:
        shares = np.ones(len(shares))
    probabilities = taken.copy()
    probabilities[best] = room * normalise_above(shares, taken[best] / room)
    return probabilities


def _spend_budget(at: Callable[[float], Floats], regrets: Floats, budget: float) -> Floats:
    """Regret rises with log τ: bracket the budget, then close in by the Illinois method."""

    def excess(log_tau: float) -> float:
        return dot(at(log_tau), regrets) - budget

    lowest, highest = _LOG_TAU_LIMITS
    old = new = 0.0
    old_excess = new_excess = excess(new)
    step = -2.0 if new_excess > 0 else 2.0
    while (old_excess > 0) == (new_excess > 0):
        if new in _LOG_TAU_LIMITS:
            return at(new)
        old, old_excess = new, new_excess
        new = min(max(new + step, lowest), highest)
        new_excess = excess(new)
        step *= 2

    for _ in range(_MAX_STEPS):
        if abs(new_excess) <= _TOLERANCE * budget:
            return at(new)
        middle = new - new_excess * (new - old) / (new_excess - old_excess)
        middle_excess = excess(middle)
        if (middle_excess > 0) == (new_excess > 0):
            old_excess /= 2
        else:
            old, old_excess = new, new_excess
        new, new_excess = middle, middle_excess
    return at(min(old, new))  # the safe side of the bracket
