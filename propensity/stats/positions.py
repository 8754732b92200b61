"""Position weights, tested and fitted from where a log's rewards fell.

If position j is looked at with weight θⱼ, then a reward for action a falls at j with probability
P[a, j]·θⱼ / e(a), whatever the action is worth. So of the rewards at j, weighted by their action's
chance of k, and those at k, weighted by its chance of j, the ratio is θⱼ / θₖ. Balancing all such
pairs is one linear system: Luce spectral ranking (Maystre and Grossglauser, 2015). One pass is
consistent under any weights in use. Repeating it from the fitted ones gives the likeliest weights.

Rewarded slots count as independent, which holds but for terms of the order of the click rate.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from propensity.model.context import Floats, Indices
from propensity.stats.rows import Pages

# Pairs of positions mixed this little beside the best-mixed pair are rounding in the placements.
_NEGLIGIBLE = 1e-10


class RewardedSlots(NamedTuple):
    positions: Indices  # from 0
    rewards: Floats  # above 0, times the decisions that the row stands for
    placements: Floats  # slots × positions: logging's chances for the action, 0 past its page


class PositionFit(NamedTuple):
    """Lists run over positions. Only weights in one of `groups` can be compared.

    A group's first position keeps its weight in use, with a standard error of 0. A position in no
    group has no fitted weight: logging never mixed it with another, or rewards are too few.
    """

    used: list[float]
    fitted: list[float | None]
    stderr: list[float | None]
    groups: list[list[int]]  # of positions, from 1
    p_value: float | None  # of the weights in use; None if no rewarded action could have moved
    rewarded_slots: int


def _no_sums() -> Floats:
    return np.zeros((3, 0, 0))


@dataclass(frozen=True, slots=True)
class PositionSums:
    """Sums that merge with `+`. With v = P[a, ·] / e(a), `pairs[:, j, k]` holds Σ r·vₖ and Σ r²·vₖ
    over the rewards at j, and Σ r²·vⱼ·vₖ over all rewards.
    """

    pairs: Floats = field(default_factory=_no_sums)
    in_use: Floats = field(default_factory=lambda: np.zeros((2, 0)))  # by position: slots and Σθ
    rewarded_slots: int = 0

    @classmethod
    def of(cls, pages: Pages, rewards: Floats, events: Floats | None = None) -> "PositionSums":
        """`rewards` and `events` have an entry for each slot. NaN is no reward."""
        size = int(pages.positions.max(initial=-1)) + 1
        in_use = np.stack(
            [np.bincount(pages.positions, by, size) for by in (None, pages.position_weights)]
        ).astype(np.float64)
        slots, weights = rewarded_slots(pages, rewards, events)
        return cls.of_slots(slots, weights) + cls(_no_sums(), in_use)

    @classmethod
    def of_slots(cls, slots: RewardedSlots, weights: Floats) -> "PositionSums":
        """`weights` are the θ in use: one list for all the slots, or a row for each."""
        size = slots.placements.shape[1]
        chances = slots.placements / (slots.placements * weights).sum(axis=1, keepdims=True)
        chances *= slots.rewards[:, None]
        pairs = np.zeros((3, size, size))
        for at in range(size):
            pairs[0, :, at] = np.bincount(slots.positions, chances[:, at], size)
            pairs[1, :, at] = np.bincount(slots.positions, chances[:, at] * slots.rewards, size)
        pairs[2] = np.einsum("ij,ik->jk", chances, chances)
        return cls(pairs, rewarded_slots=len(slots.rewards))

    def __add__(self, other: "PositionSums") -> "PositionSums":
        size = max(max(sums.pairs.shape[1], sums.in_use.shape[1]) for sums in (self, other))
        pairs, in_use = np.zeros((3, size, size)), np.zeros((2, size))
        for sums in (self, other):
            pairs[:, : sums.pairs.shape[1], : sums.pairs.shape[1]] += sums.pairs
            in_use[:, : sums.in_use.shape[1]] += sums.in_use
        return PositionSums(pairs, in_use, self.rewarded_slots + other.rewarded_slots)

    @property
    def used(self) -> Floats:
        """Each position's weight in use; its mean, if it changed during the log."""
        slots, totals = self.in_use
        means = np.divide(totals, slots, out=np.ones(len(slots)), where=slots > 0)
        return np.array([float(f"{mean:.12g}") for mean in means])  # without the sum's rounding

    def fit(self, used: Floats | None = None) -> PositionFit:
        """Sums made by `of_slots` need `used`."""
        used = self.used if used is None else used
        groups, (weights, covariance) = self._groups(), self.weights(used)
        known = {at for group in groups for at in group.tolist()}
        fitted, stderr = (
            [value if at in known else None for at, value in enumerate(values.tolist())]
            for values in (weights, np.sqrt(covariance.diagonal().clip(min=0)))
        )
        return PositionFit(
            used=used.tolist(),
            fitted=fitted,
            stderr=stderr,
            groups=[(group + 1).tolist() for group in groups],
            p_value=self._p_value(used),
            rewarded_slots=self.rewarded_slots,
        )

    def weights(self, used: Floats) -> tuple[Floats, Floats]:
        """The fitted weights, with those `used` where there is no fit, and their covariance."""
        weights, covariance = used.astype(np.float64), np.zeros((len(used), len(used)))
        for group in self._groups():
            moves, _, products = (_between(sums[np.ix_(group, group)]) for sums in self.pairs)
            balance = moves - np.diag(moves.sum(axis=0))  # the weights solve balance @ θ = 0
            inverse, rest = np.linalg.pinv(balance[1:, 1:]), group[1:]
            weights[rest] = -used[group[0]] * inverse @ balance[1:, 0]
            spread = _covariance(products, weights[group])[1:, 1:]
            covariance[np.ix_(rest, rest)] = inverse @ spread @ inverse.T
        return weights, covariance

    def _groups(self) -> list[Indices]:
        """The sets of two or more positions in which rewarded moves lead from each to all."""
        reach = (_between(self.pairs[0]) > 0) | np.eye(self.pairs.shape[1], dtype=np.bool_)
        for _ in range(len(reach).bit_length()):
            reach = reach @ reach
        members = (np.flatnonzero(row) for row in reach & reach.T)
        return [group for at, group in enumerate(members) if len(group) > 1 and group[0] == at]

    def _p_value(self, used: Floats) -> float | None:
        """A chi-square test of the rewards at each position, observed against expected."""
        moves, squares, products = (_between(sums) for sums in self.pairs)
        if not moves.any():
            return None
        excess = moves @ used - used * moves.sum(axis=0)
        # Both estimate the same. The larger keeps one reward at a rare position from deciding.
        observed = (squares + squares.T) / np.add.outer(used, used)
        sizes, axes = np.linalg.eigh(_covariance(np.maximum(products, observed), used))
        kept = sizes > _NEGLIGIBLE * sizes.max()
        if not kept.any():
            return None
        return float(chdtrc(kept.sum(), ((excess @ axes[:, kept]) ** 2 / sizes[kept]).sum()))


def rewarded_slots(
    pages: Pages, rewards: Floats, events: Floats | None = None
) -> tuple[RewardedSlots, Floats]:
    """The rewarded slots whose placements are known, and for each its page's weights in use."""
    size = int(pages.positions.max(initial=-1)) + 1
    if pages.placements is None:
        return RewardedSlots(np.zeros(0, np.intp), np.zeros(0), np.zeros((0, size))), np.ones(size)
    rows = np.flatnonzero(rewards > 0)
    lists = pages.placements.gather(rows)
    lengths = lists.list.len().fill_null(0).to_numpy().astype(np.intp)
    page = np.searchsorted(pages.starts, rows, side="right") - 1
    starts = pages.starts[page]
    # The weights come from the page's own rows, so a page that lacks some cannot be used.
    whole = lengths == np.diff(pages.starts, append=len(rewards))[page]
    rows, starts = rows[whole], starts[whole]
    on_page = np.arange(size) < lengths[whole, None]
    placements, weights = np.zeros((2, len(rows), size))
    if len(rows):
        placements[on_page] = lists.filter(whole).explode().to_numpy()
    weights[on_page] = pages.position_weights[(starts[:, None] + np.arange(size))[on_page]]
    counted = rewards[rows] if events is None else rewards[rows] * events[starts]
    positions = pages.positions[rows]
    drawable = placements[np.arange(len(rows)), positions] > 0
    slots = RewardedSlots(positions[drawable], counted[drawable], placements[drawable])
    return slots, weights[drawable]


def _between(sums: Floats) -> Floats:
    """The sums for pairs of different positions."""
    pairs = sums - np.diag(sums.diagonal())
    return np.where(pairs > _NEGLIGIBLE * sums.max(initial=0.0), pairs, 0.0)


def _covariance(products: Floats, weights: Floats) -> Floats:
    """Of each position's rewards less those expected there."""
    pairs = products * np.outer(weights, weights)
    covariance: Floats = np.diag(pairs.sum(axis=1)) - pairs
    return covariance
