"""The least-variance exposures that still earn a stated reward."""

from collections.abc import Callable, Sequence
from math import inf, sqrt

from propensity.design.exposure import Claim, Solution, solve

# Tolerances, as shares of the largest mean times the total weight.
_SHORT_BY, _OVER_BY = 1e-12, 1e-8
# At this price costs only break ties between equal means.
_DEAREST = 1e60
_MAX_STEPS = 200


def solve_safely(claims: Sequence[Claim], weights: Sequence[float], goal: float) -> Solution:
    """Like `solve`, with Σ e × mean at least `goal`, which exposures with no floor can reach.

    Means are from 0 to 1. Where the floors and the goal conflict, the floors are scaled down as
    little as will do.
    """
    solution = solve(claims, weights)
    scale = sum(weights)
    least, most = goal - _SHORT_BY * scale, goal + _OVER_BY * scale
    if solution.value >= least:
        return solution

    # The value rises with the price. Its shortfall from the best ranking's falls about as
    # 1/√price, so Newton's method is applied to the shortfall to the power −2.
    means = sorted([claim.mean for claim in claims], reverse=True)
    ceiling = sum([mean * weight for mean, weight in zip(means, weights, strict=False)])
    wanted = ceiling - (goal + most) / 2
    typical = (sum([claim.root for claim in claims]) / scale) ** 2
    low, high, price, safe = 0.0, inf, 0.0, solution
    for _ in range(_MAX_STEPS):
        shortfall, step = ceiling - solution.value, inf
        if wanted > 0 and solution.slope > 0:
            step = shortfall * ((shortfall / wanted) ** 2 - 1) / (2 * solution.slope)
        if wanted <= 0 or (low > 1e6 * typical and high == inf):
            price = _DEAREST
        elif high == inf:
            price = min(price + step, max(16 * low, 16 * typical))
        elif not low < (price := price + step) < high:
            price = sqrt(low * high) if low else high / 4
        solution = solve(claims, weights, price, solution.blocks if price < 1e6 * typical else ())
        if solution.value >= least:
            high, safe = price, solution
            if solution.value <= most or high <= low * (1 + _SHORT_BY) or wanted <= 0:
                break
        elif price == _DEAREST:
            return _with_lower_floors(claims, weights, solution.value, least, most)
        else:
            low = price
    return safe


def _with_lower_floors(
    claims: Sequence[Claim], weights: Sequence[float], full_value: float, least: float, most: float
) -> Solution:
    """The most that can be earned falls with the floors' scale, along a concave broken line."""

    def at(share: float) -> Solution:
        return solve([c._replace(floor=c.floor * share) for c in claims], weights, _DEAREST)

    return _last_safe(at, full_value, least, most)


def _last_safe(
    at: Callable[[float], Solution], full_value: float, least: float, most: float
) -> Solution:
    """A chord lies under a concave line, so each step stays on the safe side."""
    share, safe = 0.0, at(0.0)
    aim = least + (most - least) / 2
    for _ in range(_MAX_STEPS):
        if safe.value <= most:
            break
        share += (1 - share) * (safe.value - aim) / (safe.value - full_value)
        safe = at(share)
    return safe
