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
    actions: Sequence[int]
    exposures: Sequence[float]


class Solution(NamedTuple):
    blocks: list[Block]
    value: float  # Σ exposure × mean
    slope: float  # of the value, against the price


def solve(claims: Sequence[Claim], weights: Sequence[float], price: float = 0.0) -> Solution:
    """Minimise Σ cost / e − price × Σ e × mean, with each e at least its floor.

    `weights` are in descending order, no more than the claims, and the floors fit within them.
    Exposure that no action with a cost can take goes to the highest means.
    """
    blocks = []
    value = slope = 0.0
    parts = [(claims, 0, len(weights))]
    while parts:
        members, start, stop = parts.pop()
        if len(members) == 1:
            blocks.append(Block(start, stop, (members[0].action,), (weights[start],)))
            value += weights[start] * members[0].mean
            continue
        total = sum(weights[start:stop])
        exposures, own_slope = _share_out(members, total, price)
        order = sorted(range(len(members)), key=exposures.__getitem__, reverse=True)
        cut, excess, worst = 0, 0.0, total * _ROUNDING
        for at in range(stop - start - 1):
            excess += exposures[order[at]] - weights[start + at]
            if excess > worst:
                cut, worst = at + 1, excess
        if cut:
            parts.append(([members[at] for at in order[cut:]], start + cut, stop))
            parts.append(([members[at] for at in order[:cut]], start, start + cut))
        else:
            blocks.append(Block(start, stop, [claim[0] for claim in members], exposures))
            value += sum([e * claim[3] for e, claim in zip(exposures, members, strict=True)])
            slope += own_slope
    return Solution(blocks, value, slope)


def _share_out(claims: Sequence[Claim], total: float, price: float) -> tuple[list[float], float]:
    """e = max(floor, root / √(level + price × regret)), at the level where they add up to `total`.

    An action's regret is the best mean less its own. Also gives the slope of Σ e × mean.
    """
    _, roots, floors, means = zip(*claims, strict=True)
    exposures = list(floors)
    room = total - sum(floors)
    if room <= total * _ROUNDING:
        return exposures, 0.0
    best = max(means)
    free = [
        (at, root, floors[at], price * (best - means[at]) if price else 0.0)
        for at, root in enumerate(roots)
        if root
    ]
    if not free:
        return _slack_to_best(exposures, means, best, room), 0.0

    # No level below this can do: by Jensen's inequality, and because no action exceeds the total.
    root_sum = weighted = level = 0.0
    for _, root, floor, penalty in free:
        room += floor
        root_sum += root
        weighted += root * penalty
        if (alone := (root / total) ** 2 - penalty) > level:
            level = alone
    level = max(level, (root_sum / room) ** 2 - weighted / root_sum)

    # The sum to the power −2 is concave in the level, so Newton's steps rise to the root and never
    # pass it. An action that falls to its floor therefore stays there.
    for _ in range(_MAX_STEPS):
        taken = steepness = 0.0
        still_free = []
        for item in free:
            at, root, floor, penalty = item
            exposure = root / sqrt(level + penalty)
            if exposure > floor:
                exposures[at] = exposure
                taken += exposure
                steepness += exposure / (level + penalty)
                still_free.append(item)
            else:
                exposures[at] = floor
                room -= floor
        free = still_free
        if taken <= room * (1 + _TOTAL_WITHIN):
            break
        level += taken * ((taken / room) ** 2 - 1) / steepness

    pull = spread = 0.0
    for at, _, _, penalty in free:
        regret = best - means[at]
        term = exposures[at] / (level + penalty) * regret
        pull += term
        spread += term * regret
    if not free or (level == 0 and taken < room):
        # The best actions have no cost, and at this price they take what the others leave.
        return _slack_to_best(exposures, means, best, room - taken), spread / 2
    for at, _, _, _ in free:
        exposures[at] *= room / taken
    return exposures, (spread - pull * (pull / steepness)) / 2


def _slack_to_best(
    exposures: list[float], means: Sequence[float], best: float, slack: float
) -> list[float]:
    """Raise the actions with the best mean, the lowest first, until they have taken the slack."""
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
