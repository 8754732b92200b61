"""Checked rows as decisions in groups. A decision is a whole page, or else one row."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Final

import numpy as np

from propensity.model.context import Floats, Indices
from propensity.stats.means import Weighting
from propensity.stats.rows import CheckedRows, TargetColumns
from propensity.stats.runs import Flags, Runs
from propensity.stats.units import BUCKETS

# The logging policy is summed as a target whose weights are all 1. No real target has this name.
LOGGING: Final = ""


@dataclass(frozen=True)
class Decisions:
    """`targets` and `position_weights` have an entry for each row, the rest for each decision."""

    targets: Mapping[str, TargetColumns]
    groups: Runs
    events: Floats | None
    pages: Runs | None
    position_weights: Floats | None
    buckets: Indices | None = None  # of the units, which every decision then names
    width: int = BUCKETS  # how many buckets each group's sums keep
    # The buckets are of contexts, only to see whether they matter, and IPW's sums are enough.
    on_trial: bool = False

    @classmethod
    def of(cls, rows: CheckedRows) -> "Decisions":
        count = len(rows.rewards)
        targets = {LOGGING: TargetColumns(_ones(count)), **rows.targets}
        if rows.pages is None:
            return cls(targets, Runs.of_sizes([count]), rows.events, None, None)
        starts = rows.pages.starts.astype(np.intp, copy=False)
        events = None if rows.events is None else rows.events[starts]
        pages = Runs(np.append(starts, count))
        groups = Runs.of_sizes([pages.count])
        return cls(targets, groups, events, pages, rows.pages.position_weights)

    def __len__(self) -> int:
        return int(self.groups.bounds[-1])

    def take(self, chosen: Indices, groups: Runs) -> tuple["Decisions", Indices]:
        """These decisions in this order, and where their rows were."""
        rows, pages = chosen, None
        if self.pages is not None:
            pages = Runs.of_sizes(self.pages.sizes[chosen])
            shifts = self.pages.bounds[chosen] - pages.bounds[:-1]
            rows = np.arange(pages.bounds[-1]) + shifts.repeat(pages.sizes)
        targets = {
            name: TargetColumns(
                _ones(len(rows)) if name == LOGGING else weights.take(rows),
                *(_taken(column, rows) for column in others),
            )
            for name, (weights, *others) in self.targets.items()
        }
        taken = Decisions(
            targets,
            groups,
            _taken(self.events, chosen),
            pages,
            _taken(self.position_weights, rows),
            None if self.buckets is None else self.buckets.take(chosen),
            self.width,
            self.on_trial,
        )
        return taken, rows

    def where(self, kept: Flags, *targets: str) -> tuple["Decisions", Indices]:
        """The decisions kept, in their groups. With `targets`, the others are left behind."""
        source = replace(self, targets={n: self.targets[n] for n in targets}) if targets else self
        chosen = np.flatnonzero(kept)
        return source.take(chosen, self.groups.among(chosen))

    def known(self, values: Floats) -> Flags | None:
        """Which decisions have no NaN among their rows' values, or None if that is all of them."""
        return ~np.isnan(self.total(values)) if np.isnan(values.min(initial=0.0)) else None

    def total(self, values: Floats) -> Floats:
        """Each decision's sum over its rows."""
        return values if self.pages is None else self.pages.sum(values)

    def seen(self, values: Floats) -> Floats:
        """Each row's value times its position's weight."""
        return values if self.position_weights is None else values * self.position_weights

    def share(self, values: Floats) -> Floats:
        """Each decision's mean over its rows, weighted by position."""
        return values if self.pages is None else self.total(self.seen(values)) / self._attention

    def by_bucket(self, values: Floats | None, at: Indices | None = None) -> Floats:
        """Buckets × groups. `values` are those of the decisions `at`, or of all; None counts."""
        cells, events = self._cells, self.events
        if at is not None:
            cells, events = cells.take(at), _taken(events, at)
        if events is not None:
            values = events if values is None else values * events
        sums = np.bincount(cells, values, self.width * self.groups.count)
        return sums.astype(np.float64, copy=False).reshape(self.width, -1)

    @cached_property
    def group_rows(self) -> Runs:
        return self.groups if self.pages is None else Runs(self.pages.bounds[self.groups.bounds])

    @cached_property
    def weighting(self) -> Weighting:
        return Weighting.of(self.groups, self.events)

    @cached_property
    def bucket_sizes(self) -> Floats:
        return self.by_bucket(None)

    @cached_property
    def most_slots(self) -> Floats:
        if self.pages is None:
            return (self.groups.sizes > 0).astype(np.float64)
        return self.groups.highest(self.pages.sizes.astype(np.float64))

    @cached_property
    def _attention(self) -> Floats:
        return self.total(self.seen(np.ones(self.group_rows.bounds[-1])))

    @cached_property
    def _cells(self) -> Indices:
        assert self.buckets is not None
        cells = self.buckets if self.width == BUCKETS else self.buckets & (self.width - 1)
        if (count := self.groups.count) == 1:
            return cells
        return cells * count + np.arange(count).repeat(self.groups.sizes)


def _ones(count: int) -> Floats:
    return np.broadcast_to(1.0, count)  # which takes no memory


def _taken(values: Floats | None, chosen: Indices) -> Floats | None:
    return None if values is None else values.take(chosen)
