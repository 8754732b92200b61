"""The exposures that minimise Σ cost / exposure, over those that some pages can give.

Exposures are possible exactly if they add up to the position weights, and the m largest never add
up to more than the m largest weights. The decomposition algorithm (Fujishige; Groenevelt) is exact
on such a polytope: solve with the total alone, give the best positions to the actions that most
overrun them, and solve both parts alike. With some twenty actions, plain Python beats NumPy.
"""

from collections.abc import Sequence
from math import inf, sqrt
from typing import NamedTuple

_ROUNDING = 1e-12
_TOTAL_WITHIN = 1e-10
_MAX_STEPS = 200


class Claim(NamedTuple):
    """What the design knows of an action that takes part."""

    action: int
    root: float  # the square root of its cost: 0, or from 1e-100 to 1
    floor: float  # its least exposure
    mean: float  # its estimated reward


class Block(NamedTuple):
    """Actions that share the positions from `start` to `stop`, counted from the heaviest."""

    start: int
    stop: int
    claims: Sequence[Claim]
    exposures: Sequence[float]
    marginal: float  # what a little more exposure would gain here: the Lagrange multiplier


class Solution(NamedTuple):
    blocks: list[Block]
    value: float  # Σ exposure × mean
    slope: float  # of the value, against the price


def solve(
    claims: Sequence[Claim],
    weights: Sequence[float],
    price: float = 0.0,
    near: Sequence[Block] = (),
) -> Solution:
    """Minimise Σ cost / e − price × Σ e × mean, with each e at least its floor.

    `weights` are in descending order, no more than the claims, and the floors fit within them.
    Exposure that no action with a cost can take goes to the highest means.

    `near` holds the blocks at another price, to start from. Blocks are optimal if each is, and
    their marginals fall from first to last, so neighbours in the wrong order are solved together.
    """
    solved: list[tuple[Block, float, float]] = []  # with the value and its slope
    parts = [block[:3] for block in reversed(near)] or [(0, len(weights), claims)]
    merges_left = len(weights)
    while parts:
        start, stop, members = parts.pop()
        if len(members) == 1:
            _, root, _, mean = members[0]
            weight = weights[start]
            exposures, marginal = [weight], (root / weight) ** 2 + price * mean
            value, slope = weight * mean, 0.0
        else:
            exposures, marginal, slope = _share_out(members, sum(weights[start:stop]), price)
            if stop - start > 1 and (halves := _split(members, exposures, weights[start:stop])):
                cut = start + len(halves[0])
                parts += (cut, stop, halves[1]), (start, cut, halves[0])
                continue
            value = 0.0
            for exposure, claim in zip(exposures, members, strict=True):
                value += exposure * claim[3]
        if near and solved and marginal > solved[-1][0].marginal * (1 + _ROUNDING):
            if (merges_left := merges_left - 1) < 0:
                return solve(claims, weights, price)
            before = solved.pop()[0]
            parts.append((before.start, stop, [*before.claims, *members]))
        else:
            solved.append((Block(start, stop, members, exposures, marginal), value, slope))
    blocks, values, slopes = zip(*solved, strict=True)
    return Solution(list(blocks), sum(values), sum(slopes))


def _split(
    claims: Sequence[Claim], exposures: list[float], weights: Sequence[float]
) -> tuple[list[Claim], list[Claim]] | None:
    """The actions that most overrun the best positions, and the rest. None if none do."""
    ordered = sorted(exposures, reverse=True)
    cut, excess, worst = 0, 0.0, weights[0] * _ROUNDING
    for at in range(len(weights) - 1):
        excess += ordered[at] - weights[at]
        if excess > worst:
            cut, worst = at + 1, excess
    if not cut:
        return None
    order = sorted(range(len(claims)), key=exposures.__getitem__, reverse=True)
    by_exposure = [claims[at] for at in order]
    return by_exposure[:cut], by_exposure[cut:]


def _share_out(
    claims: Sequence[Claim], total: float, price: float
) -> tuple[list[float], float, float]:
    """e = max(floor, root / √(level + price × regret)), at the level where they add up to `total`.

    An action's regret is the best mean less its own. Also gives the marginal and the slope.
    """
    _, roots, floors, means = zip(*claims, strict=True)
    exposures = list(floors)
    room = total - sum(floors)
    if room <= total * _ROUNDING:
        return exposures, inf, 0.0
    best = max(means)

    # No level below this can do: because no action exceeds the total, and by Jensen's inequality.
    free = []
    root_sum = weighted = level = 0.0
    for at, root in enumerate(roots):
        if root:
            penalty = price * (best - means[at])
            free.append((at, root, floors[at], penalty))
            room += floors[at]
            root_sum += root
            weighted += root * penalty
            if (alone := root * root / (total * total) - penalty) > level:
                level = alone
    if not free:
        return _slack_to_best(exposures, means, best, room), price * best, 0.0
    level = max(level, (root_sum / room) ** 2 - weighted / root_sum)

    # The sum to the power −2 is concave in the level, so Newton's steps rise to the root and never
    # pass it. An action that falls to its floor therefore stays there.
    for _ in range(_MAX_STEPS):
        taken = steepness = 0.0
        held = []
        for at, root, floor, penalty in free:
            exposure = root / sqrt(level + penalty)
            if exposure > floor:
                exposures[at] = exposure
                taken += exposure
                steepness += exposure / (level + penalty)
            else:
                exposures[at] = floor
                room -= floor
                held.append(at)
        if held:
            held_now = set(held)
            free = [item for item in free if item[0] not in held_now]
        if taken <= room * (1 + _TOTAL_WITHIN):
            break
        level += taken * ((taken / room) ** 2 - 1) / steepness

    # At level 0 the best actions have no cost, and take what the others leave.
    has_slack = not free or (level == 0 and taken < room)
    pull = spread = 0.0
    for at, _, _, penalty in free:
        regret = best - means[at]
        term = exposures[at] / (level + penalty) * regret
        pull += term
        spread += term * regret
        if not has_slack:
            exposures[at] *= room / taken
    if has_slack:
        return _slack_to_best(exposures, means, best, room - taken), price * best, spread / 2
    return exposures, level + price * best, (spread - pull * (pull / steepness)) / 2


def _slack_to_best(
    exposures: list[float], means: Sequence[float], best: float, slack: float
) -> list[float]:
    """Raise the actions with the best mean, the lowest first, until they have taken the slack."""
    if means.count(best) == 1:
        exposures[means.index(best)] += slack
        return exposures
    takers = sorted((exposures[at], at) for at, mean in enumerate(means) if mean == best)
    height = inf
    for count, (exposure, _) in enumerate(takers, 1):
        if exposure >= height:
            break
        slack += exposure
        height = slack / count
    for exposure, at in takers:
        exposures[at] = max(exposure, height)
    return exposures
