"""The exposures that minimise Σ cost / exposure, over those that some pages can give.

Exposures are possible exactly if they add up to the position weights, and the m largest never add
up to more than the m largest weights. The decomposition algorithm (Fujishige; Groenevelt) is exact
on such a polytope: solve with the total alone, give the best positions to the actions that most
overrun them, and solve both parts alike. `decompose` does that, and `solve` gets the same answer
sooner from a guess at the parts.
"""

from collections.abc import Sequence
from math import inf

from propensity.design.block import ROUNDING, Block, Claim, share_out

# A block still to be solved: its start, its stop, its claims, and a guess at its marginal.
Part = tuple[int, int, list[Claim], float]


def decompose(claims: list[Claim], weights: Sequence[float], price: float = 0.0) -> list[Block]:
    """Minimise Σ cost / e − price × Σ e × mean, with each e at least its floor.

    `weights` are in descending order, no more than the claims, and the floors fit within them.
    Exposure that no action with a cost can take goes to the highest means.
    """
    blocks = []
    parts: list[Part] = [(0, len(weights), claims, 0.0)]
    while parts:
        start, stop, members, guess = parts.pop()
        if len(members) == 1:
            mean, root, _, _ = members[0]
            weight = weights[start]
            marginal = (root / weight) ** 2 + price * mean
            blocks.append(Block(start, stop, members, [weight], weight * mean, marginal, mean))
            continue
        own = weights[start:stop]
        block = share_out(start, stop, members, sum(own), price, guess)
        if cut := overrun(block.exposures, own):
            parts += _halves(block, cut)
        else:
            blocks.append(block)
    return blocks


def solve(
    claims: list[Claim],
    weights: Sequence[float],
    price: float = 0.0,
    parts: list[Part] | None = None,
) -> list[Block]:
    """What `decompose` gives. `parts` is a guess at the blocks, the last first, and is used up.

    Blocks are optimal if each is, and their marginals fall from first to last. So neighbours in
    the wrong order are solved together. A guess that proves bad is dropped.
    """
    parts = parts or _guess(claims, weights, price)
    blocks: list[Block] = []
    ceiling, merges_left = inf, 2 * len(weights)
    while parts:
        start, stop, members, guess = parts.pop()
        if len(members) == 1:
            mean, root, floor, _ = members[0]
            weight = weights[start]
            marginal = (root / weight) ** 2 + price * mean if floor < weight else inf
            block = Block(start, stop, members, [weight], weight * mean, marginal, mean)
        else:
            own = weights[start:stop]
            block = share_out(start, stop, members, sum(own), price, guess)
            marginal = block.marginal
            if stop - start > 1 and marginal < inf and (cut := overrun(block.exposures, own)):
                parts += _halves(block, cut)
                continue
        if marginal == inf or not merges_left:
            return decompose(claims, weights, price)
        if marginal <= ceiling:
            blocks.append(block)
            ceiling = marginal * (1 + ROUNDING)
        else:
            merges_left -= 1
            before = blocks.pop()
            ceiling = blocks[-1].marginal * (1 + ROUNDING) if blocks else inf
            both = sorted(before.claims + members, reverse=True)
            guess = before.marginal if len(before.claims) > len(members) else marginal
            parts.append((before.start, stop, both, guess))
    return blocks


def overrun(exposures: list[float], weights: Sequence[float]) -> int:
    """The m at which the m largest exposures most exceed the m largest weights; 0 if none do."""
    ordered = sorted(exposures, reverse=True)
    cut, excess, worst = 0, 0.0, weights[0] * ROUNDING
    for at in range(len(weights) - 1):
        excess += ordered[at] - weights[at]
        if excess > worst:
            cut, worst = at + 1, excess
    return cut


def _halves(block: Block, cut: int) -> tuple[Part, Part]:
    """The rest, and the `cut` actions with the most exposure."""
    claims, middle = block.claims, block.start + cut
    order = sorted(range(len(claims)), key=block.exposures.__getitem__, reverse=True)
    rest, top = [claims[at] for at in order[cut:]], [claims[at] for at in order[:cut]]
    rest.sort(reverse=True)
    top.sort(reverse=True)
    return (middle, block.stop, rest, block.marginal), (block.start, middle, top, block.marginal)


def _guess(claims: list[Claim], weights: Sequence[float], price: float) -> list[Part]:
    """One action to a position and the rest on the last, with neighbours out of order pooled.

    That is an isotonic regression. It is exact where there is no price and there are no floors.
    """
    size = len(weights)
    scale = price * weights[size // 2] ** 2
    order = sorted(claims, key=lambda claim: claim[1] * claim[1] + scale * claim[0], reverse=True)
    roots = rewards = 0.0
    for mean, root, _, _ in order[size:]:
        roots += root
        rewards += root * mean
    pools: list[tuple[int, int, float, float, float, float]] = []
    below, stop, mean_below = -1.0, len(order), -1.0
    for start in range(size - 1, -1, -1):
        mean, root, _, _ = order[start]
        roots += root
        rewards += root * mean
        total = weights[start]
        while True:
            marginal = (roots / total) ** 2 + price * (rewards / roots if roots else mean)
            if not root and marginal < price * mean:
                marginal = price * mean
            if marginal > below or (marginal == below and mean != mean_below):
                break
            _, stop, more_roots, more_rewards, more_weight, below = pools.pop()
            roots += more_roots
            rewards += more_rewards
            total += more_weight
        pools.append((start, stop, roots, rewards, total, below))
        below, stop, mean_below, roots, rewards = marginal, start, mean, 0.0, 0.0
    parts = []
    for start, stop, _, _, _, _ in pools:
        members = order[start:stop]
        members.sort(reverse=True)
        parts.append((start, min(stop, size), members, 0.0))
    return parts
