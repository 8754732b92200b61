"""Some rows of a log, as they pass from one step of reading to the next."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from propensity.model.context import Floats, Indices
from propensity.stats.rows import Pages

Mask = NDArray[np.bool_]

_NULL = pl.Series([None], dtype=pl.Float64)


@dataclass(frozen=True, slots=True)
class TargetCells:
    """What is known of one target on each row. A null is not known.

    On a page, `probability`, `direct`, `uncovered` and `unplaced` are at the row's position.
    """

    probability: pl.Series  # of the logged action
    estimate: pl.Series | None = None  # μ̂ of the logged action
    direct: pl.Series | None = None  # Σ t·μ̂ over the actions
    uncovered: pl.Series | None = None  # its mass on actions that logging never shows
    unplaced: pl.Series | None = None  # its mass on actions that logging never puts here
    exposure: pl.Series | None = None  # of the logged action, under the position weights in use
    placements: pl.Series | None = None  # its probability of the logged action at each position
    page_weight: pl.Series | None = None  # its probability of the whole page over logging's

    def present(self) -> dict[str, pl.Series]:
        return _series_in(self)


@dataclass(frozen=True, slots=True, kw_only=True)
class Rows:
    """Each series has one entry a row. A part that nobody asked for, or the log lacks, is None."""

    file: pl.Series  # which of the log's files, from 0
    line: pl.Series
    reward: pl.Series
    propensity: pl.Series  # all null unless it was asked for
    event_id: pl.Series | None = None
    action: pl.Series | None = None
    context: pl.Series | None = None
    estimate: pl.Series | None = None
    eligibility: pl.Series | None = None
    version: pl.Series | None = None
    events: pl.Series | None = None  # how many decisions a row of a thinned log stands for
    unit: pl.Series | None = None
    segment: pl.Series | None = None
    day: pl.Series | None = None  # since 1970-01-01
    metrics: Mapping[str, pl.Series] = field(default_factory=dict)
    targets: Mapping[str, TargetCells] = field(default_factory=dict)

    # Once pages are whole, their slots are adjacent and in order.
    page: pl.Series | None = None  # the id that slots share
    is_first: pl.Series | None = None  # whether the slot starts its page
    position: pl.Series | None = None  # from 1
    slots: pl.Series | None = None
    position_weight: pl.Series | None = None
    exposure: pl.Series | None = None  # logging's, as are the next two
    placements: pl.Series | None = None
    page_propensity: pl.Series | None = None

    # Where rows must first meet their outcomes or their page, those to be left out are marked.
    is_unwanted: pl.Series | None = None  # outside the period or the segment
    is_bad: pl.Series | None = None
    outcome_slot: pl.Series | None = None  # what an outcome names beside the event id

    # The row's group in the uploaded tables, or −1.
    target_group: pl.Series | None = None
    estimate_group: pl.Series | None = None

    def __len__(self) -> int:
        return len(self.line)

    def replace(self, **changes: Any) -> "Rows":
        return replace(self, **changes)

    def with_targets(self, targets: Mapping[str, TargetCells]) -> "Rows":
        return replace(self, targets={**self.targets, **targets})

    def filter(self, mask: pl.Series | Mask) -> "Rows":
        keep = pl.Series(mask)
        return self if keep.all() else self._map(lambda cells: cells.filter(keep))

    def decisions(self) -> Floats:
        """How many each row stands for."""
        return np.ones(len(self)) if self.events is None else self.events.fill_null(1.0).to_numpy()

    def pages(self) -> Pages | None:
        """None for single decisions. One that came from a file without pages is a page of one."""
        if self.is_first is None or self.position is None or self.position_weight is None:
            return None
        return Pages(
            np.flatnonzero(self.is_first.fill_null(True).to_numpy()),
            self.position.fill_null(1).to_numpy().astype(np.intp) - 1,
            self.position_weight.fill_null(1.0).to_numpy(),
            self.placements,
        )

    def to_frame(self) -> pl.DataFrame:
        """Fields keep their names. Those of metrics and targets are for `from_frame` alone."""
        columns = _series_in(self)
        columns |= {f"metric:{name}": cells for name, cells in self.metrics.items()}
        for name, target in self.targets.items():
            columns |= {f"{part}:{name}": cells for part, cells in target.present().items()}
        return pl.DataFrame(columns)

    @classmethod
    def from_frame(cls, frame: pl.DataFrame) -> "Rows":
        plain: dict[str, Any] = {}
        metrics: dict[str, pl.Series] = {}
        targets: dict[str, dict[str, pl.Series]] = {}
        for cells in frame:
            part, _, name = cells.name.partition(":")
            if not name:
                plain[part] = cells
            elif part == "metric":
                metrics[name] = cells
            else:
                targets.setdefault(name, {})[part] = cells
        found = {name: TargetCells(**parts) for name, parts in targets.items()}
        return cls(**plain, metrics=metrics, targets=found)

    def _map(self, change: Callable[[pl.Series], pl.Series]) -> "Rows":
        def changed(series: Mapping[str, pl.Series]) -> dict[str, Any]:
            return {key: change(cells) for key, cells in series.items()}

        targets = {name: TargetCells(**changed(t.present())) for name, t in self.targets.items()}
        return Rows(**changed(_series_in(self)), metrics=changed(self.metrics), targets=targets)


def given(cells: pl.Series | None) -> pl.Series:
    """A part of the rows that the caller has asked the log for."""
    assert cells is not None
    return cells


def nulls(rows: int) -> pl.Series:
    return _NULL.new_from_index(0, rows)


def numbers(values: Floats) -> pl.Series:
    """With null for NaN."""
    return pl.Series(values, nan_to_null=True)


def page_of_each(pages: Pages) -> Indices:
    sizes = np.diff(pages.starts, append=len(pages.positions))
    return np.repeat(np.arange(len(sizes)), sizes)


def _series_in(record: Rows | TargetCells) -> dict[str, pl.Series]:
    values = ((part.name, getattr(record, part.name)) for part in fields(record))
    return {name: value for name, value in values if isinstance(value, pl.Series)}
