"""Whether a log's propensities can be true.

For any action, X = 1/propensity on the rows that took it and 0 on the others has a mean of at most
1. An action whose X is clearly above that was taken more often than its propensities say. On pages
this holds for each action at each position.

The evidence is the likelihood ratio of a bet on X > 1 (Fan, Grama and Liu, 2015). It needs only X's
lower bound, so one lucky row with a tiny propensity cannot raise it.
"""

from dataclasses import dataclass, field
from math import log
from typing import Final, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from propensity.model.context import Floats, Indices
from propensity.stats.hashing import Hashes, numbering, quick_hashes
from propensity.stats.rows import CheckedRows

# Of more actions, those with the smallest hashes are tested: the same in any order of merging.
MOST_ACTIONS: Final = 2048
FALSE_ALARMS: Final = 0.005
TOLERANCE: Final = 1.05  # for propensities that were rounded or simulated

_POSITION_STEP: Final = np.uint64(0xD6E8FEB86659FD93)


class Excess(NamedTuple):
    action: str
    position: int  # from 0
    times: float  # how much more often it was taken than its propensities allow


@dataclass(frozen=True)
class PropensitySums:
    """With a the decisions that a row stands for. The first four run over the actions tested."""

    keys: Hashes = field(default_factory=lambda: np.zeros(0, np.uint64))  # ascending
    actions: NDArray[np.object_] = field(default_factory=lambda: np.zeros(0, np.object_))
    positions: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    sums: Floats = field(default_factory=lambda: np.zeros((3, 0)))  # Σa/p, Σa²/p, Σa²/p²
    rows: Floats = field(default_factory=lambda: np.zeros((2, 0)))  # Σa, Σa² at each position
    heaviest: float = 1.0  # the largest a

    @classmethod
    def of(cls, rows: CheckedRows) -> "PropensitySums":
        if rows.actions is None or not len(rows.actions):
            return cls()
        events, pages, keys = rows.events, rows.pages, quick_hashes(rows.actions)
        if pages is not None:
            keys = keys + pages.positions.astype(np.uint64) * _POSITION_STEP
            if events is not None:
                events = events[pages.starts].repeat(np.diff(pages.starts, append=len(events)))
        codes, kept, examples = numbering(keys, MOST_ACTIONS)
        inverses = (1.0 if events is None else events) / rows.propensities
        if rows.actions.has_nulls():  # they may be any mix of actions
            inverses[rows.actions.is_null().to_numpy()] = 0.0
        total = np.bincount(codes, inverses)[kept]
        mixed = total if events is None else np.bincount(codes, inverses * events)[kept]
        squares = np.bincount(codes, np.square(inverses, out=inverses))[kept]
        positions = None if pages is None else pages.positions
        counts = [
            _by_position(positions, len(keys), weights)
            for weights in (events, None if events is None else events**2)
        ]
        return cls(
            keys[examples],
            rows.actions.gather(examples).cast(pl.String).to_numpy(),
            np.zeros(len(kept), np.intp) if positions is None else positions[examples],
            np.array([total, mixed, squares]),
            np.array(counts, np.float64),
            1.0 if events is None else float(events.max()),
        )

    def __add__(self, other: "PropensitySums") -> "PropensitySums":
        if not (len(self.keys) and len(other.keys)):
            return self if len(self.keys) else other
        both = np.concatenate([self.keys, other.keys])
        keys, first, place = np.unique(both, return_index=True, return_inverse=True)
        sums = [np.bincount(place, row) for row in np.hstack([self.sums, other.sums])]
        rows = np.zeros((2, max(self.rows.shape[1], other.rows.shape[1])))
        for part in (self.rows, other.rows):
            rows[:, : part.shape[1]] += part
        return PropensitySums(
            keys[:MOST_ACTIONS],
            np.concatenate([self.actions, other.actions])[first[:MOST_ACTIONS]],
            np.concatenate([self.positions, other.positions])[first[:MOST_ACTIONS]],
            np.array(sums, np.float64)[:, :MOST_ACTIONS],
            rows,
            max(self.heaviest, other.heaviest),
        )

    def excesses(self) -> list[Excess]:
        """The actions taken clearly too often, the clearest first."""
        (total, mixed, squares), (count, count_squares) = self.sums, self.rows[:, self.positions]
        # The sum of a·(X − 1) and of its squares, in steps that can fall by at most 1.
        excess = np.maximum(total - count, 0) / self.heaviest
        variation = np.maximum(squares - 2 * mixed + count_squares, 1e-300) / self.heaviest**2
        evidence = excess - variation * np.log1p(excess / variation)
        clear = evidence > log(max(len(self.keys), 1) / FALSE_ALARMS)
        found = np.flatnonzero(clear & (total > TOLERANCE * count))
        return [
            Excess(self.actions[at], int(self.positions[at]), float(total[at] / count[at]))
            for at in found[np.argsort(-evidence[found], kind="stable")]
        ]


def _by_position(positions: Indices | None, rows: int, weights: Floats | None) -> list[float]:
    if positions is not None:
        return [float(total) for total in np.bincount(positions, weights)]
    return [rows if weights is None else float(weights.sum())]
