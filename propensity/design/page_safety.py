"""The least-variance exposures that still earn a stated reward."""

from collections.abc import Sequence
from math import exp, inf, sqrt
from operator import itemgetter, lt

from propensity.design.block import Block, Claim, rates_of, value_of
from propensity.design.exposure import decompose, overrun, solve

# Tolerances, as shares of the largest mean times the total weight.
_SHORT_BY, _OVER_BY = 1e-12, 1e-8
# At this price costs only break ties between equal means.
_DEAREST = 1e60
# A last step of the price by less than this share is taken along the tangent. That leaves the
# exposures off their optimum by the share's square, and the variance by its fourth power.
_SHORT_STEP = 0.02
_MAX_STEPS = 200
_floor_of = itemgetter(2)


def solve_safely(claims: list[Claim], weights: Sequence[float], goal: float) -> list[Block]:
    """Like `solve`, with Σ e × mean at least `goal`, which exposures with no floor can reach.

    Means are from 0 to 1. Where the floors and the goal conflict, the floors are scaled down as
    little as will do.
    """
    scale = sum(weights)
    least, most = goal - _SHORT_BY * scale, goal + _OVER_BY * scale
    aim = (goal + most) / 2
    # What may be given up, against the best ranking.
    budget = sum([claim[0] * weight for claim, weight in zip(claims, weights, strict=False)]) - aim
    safe = solve(claims, weights)
    if _value(safe) >= least:
        return safe

    # The value rises with the price, about in step with its logarithm, to which Newton's method is
    # applied. At the optimum, price × budget is of the order of the variance.
    typical = (sum([claim[1] for claim in claims]) / scale) ** 2
    low, high, limit = 0.0, inf, 1e6 * typical
    price = min(typical * scale / (2 * budget), limit) if budget > 0 else _DEAREST
    parts = None
    for _ in range(_MAX_STEPS):
        # At a high price, marginals lose the digits that tell a wrong guess from a right one.
        if price < limit:
            blocks = solve(claims, weights, price, parts)
        else:
            blocks = decompose(claims, weights, price)
        value = slope = 0.0
        for block in blocks:
            value += block.value
            slope += block.slope
        if value >= least:
            high, safe = price, blocks
            if value <= most or high <= low * (1 + _SHORT_BY) or budget <= 0:
                break
        elif price == _DEAREST:
            return _with_lower_floors(claims, weights, value, least, most)
        else:
            low = price
        share = (aim - value) / (slope * price) if slope * price > 0 else (aim - value) * inf
        if abs(share) < _SHORT_STEP and _move(blocks, weights, price, aim - value):
            return blocks
        before, price = price, price * exp(min(max(share, -1.0), 1.0))
        if high == inf and low > limit:
            price = _DEAREST
        elif not low < price < high or (low > limit and high > 100 * low):
            price = sqrt(low * high) if 0 < low < high < inf else high / 4 if not low else 4 * low
        step = price - before
        parts = [(b.start, b.stop, b.claims, b.marginal + b.drift * step) for b in blocks[::-1]]
    return safe


def _value(blocks: list[Block]) -> float:
    return sum([block.value for block in blocks])


def _move(blocks: list[Block], weights: Sequence[float], price: float, gain: float) -> bool:
    """Move the exposures along their tangent until they earn `gain` more.

    If a block would split or merge on the way, or an action reach its floor, nothing is moved.
    """
    moving = [(block, rates_of(block, price)) for block in blocks if block.slope]
    slope = sum([value_of(block.claims, rates) for block, rates in moving])
    if not abs(gain) < 2 * _SHORT_STEP * price * slope:
        return False
    step, ceiling = gain / slope, inf
    for block in blocks:
        if ceiling < (ceiling := block.marginal + block.drift * step):
            return False
    moved = []
    for block, rates in moving:
        best, own = block.claims[0][0], weights[block.start : block.stop]
        exposures = [e + rate * step for e, rate in zip(block.exposures, rates, strict=True)]
        if (
            block.level + (block.drift - best) * step < 0
            or (not block.level and block.claims[1][0] == best)  # several share the slack
            or any(map(lt, exposures, map(_floor_of, block.claims)))
            or overrun(exposures, own)
        ):
            return False
        moved.append(exposures)
    for (block, _), exposures in zip(moving, moved, strict=True):
        block.exposures = exposures
    return True


def _with_lower_floors(
    claims: list[Claim], weights: Sequence[float], full_value: float, least: float, most: float
) -> list[Block]:
    """The most that can be earned falls with the floors' scale, along a concave broken line.

    A chord lies under that line, so each step stays on the safe side.
    """
    share, aim = 0.0, (least + most) / 2
    for _ in range(_MAX_STEPS):
        lower = [(mean, root, floor * share, action) for mean, root, floor, action in claims]
        safe = decompose(lower, weights, _DEAREST)
        if (value := _value(safe)) <= most:
            break
        share += (1 - share) * (value - aim) / (value - full_value)
    return safe
