"""The least-variance exposures of actions that share some positions, given only their total.

With some twenty actions, plain Python beats NumPy.
"""

from math import inf, sqrt

import msgspec

# What the design knows of an action that takes part: its estimated reward (the mean), the square
# root of its cost (0, or from 1e-100 to 1), its least exposure (the floor), and its index.
# Lists of claims are in descending order, so the first has the best mean.
Claim = tuple[float, float, float, int]

ROUNDING = 1e-12
# A step of the level by less than this share goes along the tangent, off by the share's square.
_SHORT_STEP = 1e-4
_MAX_STEPS = 200


class Block(msgspec.Struct, gc=False):
    """Actions that share the positions from `start` to `stop`, counted from the heaviest."""

    start: int
    stop: int
    claims: list[Claim]
    exposures: list[float]
    value: float  # Σ exposure × mean
    marginal: float  # what a little more exposure would gain here: the Lagrange multiplier
    drift: float  # of the marginal, against the price
    slope: float = 0.0  # of the value, against the price
    level: float = 0.0  # see `share_out`


def share_out(
    start: int, stop: int, claims: list[Claim], total: float, price: float, guess: float
) -> Block:
    """e = max(floor, root / √(level + price × regret)), at the level where they add up to `total`.

    An action's regret is the best mean less its own. `guess` is a marginal to start from.
    If the floors alone take the total, or more, they are the exposures.
    """
    best = claims[0][0]
    # No level below `least` can do: as no action exceeds the total, and by Jensen's inequality.
    costed = []
    spare = shared = total
    root_sum = weighted = least = 0.0
    squared = total * total
    for mean, root, floor, _ in claims:
        spare -= floor
        if root:
            penalty = price * (best - mean)
            costed.append((root, floor, penalty))
            root_sum += root
            weighted += root * penalty
            if (alone := root * root / squared - penalty) > least:
                least = alone
        else:
            shared -= floor
    if spare <= total * ROUNDING:
        floors = [claim[2] for claim in claims]
        return Block(start, stop, claims, floors, value_of(claims, floors), inf, 0.0)
    if not costed:
        return _with_slack(start, stop, claims, total, price)
    if (jensen := (root_sum / shared) ** 2 - weighted / root_sum) > least:
        least = jensen
    level = guess - price * best
    if not least < level < inf:
        level = least

    # The sum to the power −2 is concave in the level, so Newton's steps close in from below.
    for _ in range(_MAX_STEPS):
        room, taken, steepness = shared, 0.0, 0.0
        for root, floor, penalty in costed:
            depth = level + penalty
            exposure = root / sqrt(depth)
            if exposure > floor:
                taken += exposure
                steepness += exposure / depth
            else:
                room -= floor
        if level == 0 and taken < room:
            return _with_slack(start, stop, claims, total, price)
        if not steepness:
            level = least
            continue
        half_step = (taken - room) / steepness
        step = half_step * taken * (taken + room) / (room * room)
        if abs(step) <= _SHORT_STEP * (level + costed[0][2]) or (level == least and step < 0):
            exposures = []
            value = pull = spread = 0.0
            for mean, root, floor, _ in claims:
                regret = best - mean
                if root and (exposure := root / sqrt(depth := level + price * regret)) > floor:
                    rate = exposure / depth
                    if (exposure := exposure - rate * half_step) < floor:
                        break
                    pull += (rate := rate * regret)
                    spread += rate * regret
                else:
                    exposure = floor
                exposures.append(exposure)
                value += exposure * mean
            else:
                level, regret = max(level + step, least), pull / steepness
                marginal, slope = level + price * best, (spread - pull * regret) / 2
                return Block(
                    start, stop, claims, exposures, value, marginal, best - regret, slope, level
                )
        level = max(level + step, least)
    raise ArithmeticError("the exposures of a page did not converge")


def rates_of(block: Block, price: float) -> list[float]:
    """How fast each exposure moves with the price. The rates add up to 0."""
    best, level = block.claims[0][0], block.level
    terms = []
    steepness = pull = 0.0
    for (mean, root, floor, _), exposure in zip(block.claims, block.exposures, strict=True):
        regret = best - mean
        term = exposure / (level + price * regret) / 2 if root and exposure > floor else 0.0
        terms.append((term, regret))
        steepness += term
        pull += term * regret
    middle = pull / steepness if level and steepness else 0.0
    rates = [term * (middle - regret) for term, regret in terms]
    if not level:  # the best action takes the slack
        rates[0] += pull
    return rates


def value_of(claims: list[Claim], exposures: list[float]) -> float:
    return sum([claim[0] * exposure for claim, exposure in zip(claims, exposures, strict=True)])


def _with_slack(start: int, stop: int, claims: list[Claim], total: float, price: float) -> Block:
    """At level 0 the best actions have no cost, and take what the others leave."""
    best = claims[0][0]
    exposures = []
    value = spread = 0.0
    for mean, root, floor, _ in claims:
        if root and (exposure := root / sqrt(price * (best - mean))) > floor:
            spread += exposure * (best - mean) / price
        else:
            exposure = floor
        exposures.append(exposure)
        value += exposure * mean
    slack = total - sum(exposures)
    if claims[1][0] < best:
        exposures[0] += slack
    else:
        _raise_lowest(exposures, sum(claim[0] == best for claim in claims), slack)
    value += slack * best
    return Block(start, stop, claims, exposures, value, price * best, best, spread / 2)


def _raise_lowest(exposures: list[float], takers: int, slack: float) -> None:
    """Raise the first `takers` exposures, the lowest first, until they have taken the slack."""
    height = inf
    for count, exposure in enumerate(sorted(exposures[:takers]), 1):
        if exposure >= height:
            break
        slack += exposure
        height = slack / count
    exposures[:takers] = [max(exposure, height) for exposure in exposures[:takers]]
