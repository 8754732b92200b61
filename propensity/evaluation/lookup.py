"""Numbers by group and action, for many rows at once. Ids are known by their places."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import polars as pl

from propensity.model.context import Floats, Indices

_CELLS_AT_ONCE = 500_000
_REMEMBERED_PAIRS = 1_000_000
_LARGEST_DENSE_INDEX = 4_000_000


class Ids:
    """Distinct texts. Polars keeps an enum's hash table, so it is built once for all chunks."""

    def __init__(self, texts: pl.Series) -> None:
        self.texts = texts.unique().cast(pl.String).sort()
        self._enum = pl.Enum(self.texts)

    def __len__(self) -> int:
        return len(self.texts)

    def places(self, ids: pl.Series) -> Indices:
        """Each id's place in `texts`, or −1."""
        codes = ids.cast(self._enum, strict=False).to_physical().cast(pl.Int64)
        return (codes.fill_null(-1) if codes.has_nulls() else codes).to_numpy()

    def place(self, id_: str) -> int:
        return int(self.places(pl.Series([id_]))[0])


class Pairs:
    """Numbers the distinct pairs of two places, in their order."""

    def __init__(self, firsts: Indices, seconds: Indices, width: int) -> None:
        """`width` is above every second place."""
        self._width = width
        self._codes: Indices = pl.Series(firsts * width + seconds).unique().sort().to_numpy()

    def __len__(self) -> int:
        return len(self._codes)

    def find(self, firsts: Indices, seconds: Indices) -> Indices:
        """−1 for a pair that is not there, or in which either place is −1."""
        codes = firsts * self._width + seconds
        if seconds.min(initial=0) < 0 or firsts.min(initial=0) < 0:
            codes[(firsts < 0) | (seconds < 0)] = -1
        return locate(self._codes, codes) if self._dense is None else self._dense.take(codes)

    def firsts(self, pairs: Indices) -> Indices:
        return self._codes[pairs] // self._width

    def seconds(self, pairs: Indices) -> Indices:
        return self._codes[pairs] % self._width

    @cached_property
    def _dense(self) -> Indices | None:
        size = (int(self._codes[-1]) // self._width + 1) * self._width
        if size > _LARGEST_DENSE_INDEX:
            return None
        dense = np.full(size + 1, -1, np.intp)  # the last entry answers the code −1
        dense[self._codes] = np.arange(len(self._codes))
        return dense


class Groups:
    """Numbers the combinations of a table's keys. With no keys there is one group."""

    def __init__(self, keys: Sequence[Ids], places: Sequence[Indices], rows: int) -> None:
        self.of_rows = places[0] if places else np.zeros(rows, np.intp)
        self._levels: list[Pairs] = []
        for ids, next_places in zip(keys[1:], places[1:], strict=True):
            self._levels.append(Pairs(self.of_rows, next_places, len(ids)))
            self.of_rows = self._levels[-1].find(self.of_rows, next_places)

    def find(self, places: Sequence[Indices], rows: int) -> Indices:
        groups = places[0] if places else np.zeros(rows, np.intp)
        for level, next_places in zip(self._levels, places[1:], strict=True):
            groups = level.find(groups, next_places)
        return groups

    def with_last_key(self, groups: Indices, place: int) -> Indices:
        """The groups that differ from those only in that their last key is at `place`."""
        places = np.full(len(groups), place, np.intp)
        if not self._levels:
            return places
        return self._levels[-1].find(self._levels[-1].firsts(groups), places)


class Lookup:
    """Cells are sorted by group. A group is a context, or whatever else the numbers depend on."""

    def __init__(
        self, groups: Indices, places: Indices, actions: Ids, values: Mapping[str, Floats]
    ) -> None:
        """One entry a row. Of rows with the same group and action, the first counts."""
        self.actions = actions
        self._pairs = Pairs(groups, places, len(actions))
        self.cell_of_row = self._pairs.find(groups, places)
        self.row_of_cell = np.empty(len(self._pairs), np.intp)
        self.row_of_cell[self.cell_of_row[::-1]] = np.arange(len(groups))[::-1]
        self.values = {name: column[self.row_of_cell] for name, column in values.items()}
        self.sizes = np.bincount(groups[self.row_of_cell])
        self.starts = np.append(0, np.cumsum(self.sizes))

    def cells(self, groups: Indices, places: Indices) -> Indices:
        """−1 where the group is −1 or lacks the action."""
        return self._pairs.find(groups, places)

    def places_of(self, cells: Indices) -> Indices:
        return self._pairs.seconds(cells)

    def totals(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts[:-1])

    def members(self, groups: Indices) -> Iterator[tuple[Indices, Indices]]:
        """All cells of some groups, in parts: each cell's place in `groups`, and the cell."""
        ends = np.cumsum(self.sizes[groups])
        for start in range(0, int(ends[-1]) if len(ends) else 0, _CELLS_AT_ONCE):
            flat = np.arange(start, min(start + _CELLS_AT_ONCE, int(ends[-1])))
            owners = ends.searchsorted(flat, side="right")
            yield owners, self.starts[groups[owners] + 1] - (ends[owners] - flat)

    @cached_property
    def mean_estimates(self) -> Floats:
        return self.totals(self.values["estimate"]) / self.sizes

    def estimates(self, groups: Indices, places: Indices) -> Floats:
        """μ̂ of each row's action, or else the mean of its group's. NaN where the group is −1."""
        cells = self.cells(groups, places)
        means = np.where(groups < 0, np.nan, self.mean_estimates[groups])
        return np.where(cells < 0, means, self.values["estimate"][cells])


class DirectTerms:
    """Σ t·μ̂ for the doubly robust estimator, remembered for each pair of groups."""

    def __init__(self, targets: Lookup, estimates: Lookup) -> None:
        self._targets, self._estimates = targets, estimates
        self._pairs = np.zeros(0, np.intp)
        self._sums = np.zeros((0, len(targets.values)))

    def direct(self, target_groups: Indices, estimate_groups: Indices) -> dict[str, Floats]:
        """For each target and row; NaN where either group is −1."""
        known = (target_groups >= 0) & (estimate_groups >= 0)
        pairs = (target_groups * len(self._estimates.sizes) + estimate_groups)[known]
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
        target_groups, estimate_groups = np.divmod(pairs, len(self._estimates.sizes))
        means = self._estimates.mean_estimates[estimate_groups]
        sums = np.tile(means[:, None], len(self._targets.values))
        for owners, targets, estimates in self._shared_cells(target_groups, estimate_groups):
            gaps = self._estimates.values["estimate"][estimates] - means[owners]
            for at, probabilities in enumerate(self._targets.values.values()):
                sums[:, at] += np.bincount(owners, probabilities[targets] * gaps, len(pairs))
        return sums

    @cached_property
    def _translations(self) -> tuple[Indices, Indices]:
        """The places of the targets' actions among the estimates', and the other way round."""
        ours, theirs = self._targets.actions, self._estimates.actions
        return theirs.places(ours.texts), ours.places(theirs.texts)

    def _shared_cells(
        self, target_groups: Indices, estimate_groups: Indices
    ) -> Iterator[tuple[Indices, Indices, Indices]]:
        sides = [(self._targets, target_groups), (self._estimates, estimate_groups)]
        sizes = [lookup.sizes[groups].sum() for lookup, groups in sides]
        swapped = bool(sizes[1] < sizes[0])  # walk the side with fewer cells, and search the other
        (walked, walked_groups), (searched, searched_groups) = sides[::-1] if swapped else sides
        for owners, cells in walked.members(walked_groups):
            places = self._translations[swapped][walked.places_of(cells)]
            others = searched.cells(searched_groups[owners], places)
            found = others >= 0
            owners, cells, others = owners[found], cells[found], others[found]
            yield (owners, others, cells) if swapped else (owners, cells, others)


def locate(known: Indices, wanted: Indices) -> Indices:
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
