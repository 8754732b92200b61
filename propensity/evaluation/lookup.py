"""Numbers by group and action, for many rows at once. Ids are kept only as 64-bit hashes."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import NDArray

from propensity.model.context import Floats, Indices

Hashes = NDArray[np.uint64]

_CELLS_AT_ONCE = 500_000
_REMEMBERED_PAIRS = 1_000_000


def hashed(columns: Sequence[pl.Series], rows: int) -> Hashes:
    """One hash a row. Differences that the eye cannot see, such as padding, do not count."""
    hashes = np.zeros(rows, np.uint64)
    for seed, ids in enumerate(columns):
        ids = ids.fill_null("").str.strip_chars()
        if (ids.str.len_bytes() != ids.str.len_chars()).any():
            ids = ids.str.normalize("NFC").str.replace_all("\u00a0", " ", literal=True)
        hashes = hashes * np.uint64(0x9E3779B97F4A7C15) + ids.hash(seed).to_numpy()
    return hashes


def locate(known: NDArray[np.integer], wanted: NDArray[np.integer]) -> Indices:
    """Each wanted number's place in the sorted `known`, or −1."""
    if not len(known):
        return np.full(len(wanted), -1, np.intp)
    if len(known) > 100_000:  # too large for the cache, unless it is searched in order
        order = np.argsort(wanted)
        places = np.empty(len(wanted), np.intp)
        places[order] = known.searchsorted(wanted[order])
    else:
        places = known.searchsorted(wanted)
    places[known.take(places, mode="clip") != wanted] = -1
    return places


class Lookup:
    """Cells are sorted by group. A group is a context, or whatever else the numbers depend on."""

    def __init__(self, groups: Hashes, actions: Hashes, values: Mapping[str, Floats]) -> None:
        self.groups, self.actions = _distinct(groups), _distinct(actions)
        keys = locate(self.groups, groups) * len(self.actions) + locate(self.actions, actions)
        self.order = np.argsort(keys, kind="stable")  # each cell's place in the input
        self.keys = keys[self.order]
        self.values = {name: column[self.order] for name, column in values.items()}
        self.starts = self.keys.searchsorted(np.arange(len(self.groups) + 1) * len(self.actions))

    def cells(self, groups: Indices, actions: Hashes) -> Indices:
        """−1 where the group is −1 or lacks the action."""
        places = locate(self.actions, actions)
        found = locate(self.keys, groups * len(self.actions) + places)
        found[(places < 0) | (groups < 0)] = -1
        return found

    def totals(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts[:-1])

    @cached_property
    def sizes(self) -> Indices:
        return np.diff(self.starts)

    def members(self, groups: Indices) -> Iterator[tuple[Indices, Indices]]:
        """All cells of some groups, in parts: each cell's place in `groups`, and the cell."""
        ends = np.cumsum(self.sizes[groups])
        for start in range(0, int(ends[-1]) if len(ends) else 0, _CELLS_AT_ONCE):
            flat = np.arange(start, min(start + _CELLS_AT_ONCE, int(ends[-1])))
            owners = ends.searchsorted(flat, side="right")
            yield owners, self.starts[groups[owners] + 1] - (ends[owners] - flat)

    def actions_of(self, cells: Indices) -> Hashes:
        return self.actions[self.keys[cells] % len(self.actions)]


class DirectTerms:
    """What the doubly robust estimator needs, from targets' probabilities and `estimate`s.

    An action without an estimate takes the mean of its group's.
    """

    def __init__(self, targets: Lookup, estimates: Lookup) -> None:
        self._targets, self._estimates = targets, estimates
        self._values = estimates.values["estimate"]
        self._means = estimates.totals(self._values) / estimates.sizes
        self._pairs = np.zeros(0, np.intp)
        self._sums = np.zeros((0, len(targets.values)))

    def estimates(self, groups: Indices, actions: Hashes) -> Floats:
        """μ̂ of each row's action; NaN where its group is −1."""
        cells = self._estimates.cells(groups, actions)
        means = np.where(groups < 0, np.nan, self._means[groups])
        return np.where(cells < 0, means, self._values[cells])

    def direct(self, target_groups: Indices, estimate_groups: Indices) -> dict[str, Floats]:
        """Each target's Σ t·μ̂ for each row; NaN where either group is −1."""
        known = (target_groups >= 0) & (estimate_groups >= 0)
        pairs = (target_groups * len(self._means) + estimate_groups)[known]
        if len(self._pairs) > _REMEMBERED_PAIRS:
            self._pairs, self._sums = self._pairs[:0], self._sums[:0]
        if len(new := np.unique(pairs[locate(self._pairs, pairs) < 0])):
            places = self._pairs.searchsorted(new)
            self._sums = np.insert(self._sums, places, self._compute(new), axis=0)
            self._pairs = np.insert(self._pairs, places, new)
        sums = np.full((len(known), len(self._targets.values)), np.nan)
        sums[known] = self._sums[locate(self._pairs, pairs)]
        return dict(zip(self._targets.values, sums.T, strict=True))

    def _compute(self, pairs: Indices) -> Floats:
        """Σ t·μ̂ = mean + Σ t·(μ̂ − mean), over the actions that both groups have."""
        target_groups, estimate_groups = np.divmod(pairs, len(self._means))
        means = self._means[estimate_groups]
        sums = np.tile(means[:, None], len(self._targets.values))
        for owners, targets, estimates in self._shared_cells(target_groups, estimate_groups):
            gaps = self._values[estimates] - means[owners]
            for at, probabilities in enumerate(self._targets.values.values()):
                sums[:, at] += np.bincount(owners, probabilities[targets] * gaps, len(pairs))
        return sums

    def _shared_cells(
        self, target_groups: Indices, estimate_groups: Indices
    ) -> Iterator[tuple[Indices, Indices, Indices]]:
        sides = [(self._targets, target_groups), (self._estimates, estimate_groups)]
        sizes = [lookup.sizes[groups].sum() for lookup, groups in sides]
        swapped = sizes[1] < sizes[0]  # walk the side with fewer cells, and search the other
        (walked, walked_groups), (searched, searched_groups) = sides[::-1] if swapped else sides
        for owners, cells in walked.members(walked_groups):
            others = searched.cells(searched_groups[owners], walked.actions_of(cells))
            found = others >= 0
            owners, cells, others = owners[found], cells[found], others[found]
            yield (owners, others, cells) if swapped else (owners, cells, others)


def _distinct(hashes: Hashes) -> Hashes:
    return pl.Series(hashes).unique().sort().to_numpy()
