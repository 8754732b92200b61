"""Checked rows as arrays: what reading a log gives, and what totals are made from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Final, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from propensity.model.context import Floats, Indices

NO_DAY: Final = int(np.iinfo(np.int32).min)


class TargetColumns(NamedTuple):
    """One target on some rows. Each array has one entry a row, and NaN is "not known".

    On a page a row is a slot, and a target is known on all of a page's slots or on none.
    Nothing here is multiplied by the position's weight.
    """

    weights: Floats  # the target's probability over logging's, under the click model in use
    estimates: Floats | None = None  # μ̂ of the logged action
    direct: Floats | None = None  # Σ t·μ̂ over the actions; for a slot, at its position
    uncovered: Floats | None = None  # the target's mass that logging could not take, likewise


class Pages(NamedTuple):
    """How slots make up pages. A page's slots are adjacent, and all in the same `CheckedRows`."""

    starts: Indices  # each page's first row
    positions: Indices  # each row's, from 0
    position_weights: Floats  # each row's θ in use
    # Each row's logging probability of its action at every position, where the log has them.
    placements: pl.Series | None = None


@dataclass(frozen=True, slots=True)
class CheckedRows:
    """Some whole decisions of a log. Every array has one entry a row.

    On pages, `events`, `units`, `contexts`, `segments` and `days` are read at a page's first row.
    """

    rewards: Floats
    propensities: Floats
    targets: Mapping[str, TargetColumns]
    metrics: Mapping[str, Floats] = field(default_factory=dict)  # NaN: the row does not count yet
    events: Floats | None = None  # how many decisions a row of a thinned log stands for
    actions: pl.Series | None = None  # ids, for the check of the propensities
    units: pl.Series | None = None  # ids of what is independent; a null stands alone
    contexts: pl.Series | None = None  # ids that are not the unit, but might need to be
    segments: pl.Series | None = None  # text; null is a segment of its own
    days: NDArray[np.int32] | None = None  # UTC days since 1970-01-01, or NO_DAY
    pages: Pages | None = None
