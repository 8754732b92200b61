"""All that a log's rows are reduced to. Sums of chunks merge with `+`, in any order."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from propensity.model.context import Floats
from propensity.stats.means import Mean, SignedMean


class TargetRows(NamedTuple):
    """One target on some rows of a log. Each array has one entry a row; NaN is "not known"."""

    weights: Floats  # the target's probability over the propensity
    rewards: Floats
    events: Floats | None = None  # how many events a row of a thinned log stands for
    estimates: Floats | None = None  # μ̂ of the logged action
    direct: Floats | None = None  # Σ t·μ̂ over the actions
    uncovered: Floats | None = None  # the target's mass that logging could not take


@dataclass(frozen=True, slots=True)
class TargetSums:
    weights: Mean = field(default_factory=Mean)
    ipw: SignedMean = field(default_factory=SignedMean)
    snipw: SignedMean = field(default_factory=SignedMean)
    dr: SignedMean = field(default_factory=SignedMean)
    uncovered: Mean = field(default_factory=Mean)  # over the rows where it is known
    max_weight: float = 0.0
    largest_term: float = 0.0  # the largest |w·r|, times its events
    # The extremes of a doubly robust term at reward 0, with 0 among them.
    least_offset: float = 0.0
    greatest_offset: float = 0.0
    estimated_rows: int = 0
    rewarded_rows: int = 0
    # Rows by ⌊log₂ w⌋. Those of weight 0 are not in it.
    octaves: Counter[int] = field(default_factory=Counter)

    @classmethod
    def of(cls, rows: TargetRows) -> "TargetSums":
        weights, rewards, events = rows.weights, rows.rewards, rows.events
        terms = weights * rewards
        ipw = dr = SignedMean.of(terms, events)
        offsets, estimated_rows = np.zeros(0), 0
        if rows.estimates is not None and rows.direct is not None:
            offsets = rows.direct - weights * rows.estimates
            # A row without estimates takes μ̂ = 0, and so its IPW term, which adds no bias.
            unknown = np.isnan(offsets)
            offsets[unknown] = 0.0
            estimated_rows = len(weights) - int(np.count_nonzero(unknown))
            dr = SignedMean.of(terms + offsets, events)
        uncovered = Mean()
        if rows.uncovered is not None:
            known = ~np.isnan(rows.uncovered)
            uncovered = Mean.of(rows.uncovered[known], None if events is None else events[known])
        counted = terms if events is None else terms * events
        return cls(
            weights=Mean.of(weights, events),
            ipw=ipw,
            snipw=SignedMean.of(rewards, weights if events is None else weights * events),
            dr=dr,
            uncovered=uncovered,
            max_weight=float(weights.max(initial=0.0)),
            largest_term=float(max(counted.max(initial=0.0), -counted.min(initial=0.0))),
            least_offset=float(offsets.min(initial=0.0)),
            greatest_offset=float(offsets.max(initial=0.0)),
            estimated_rows=estimated_rows,
            rewarded_rows=int(np.count_nonzero(terms != 0)),
            octaves=_octaves(weights),
        )

    def __add__(self, other: "TargetSums") -> "TargetSums":
        return TargetSums(
            weights=self.weights + other.weights,
            ipw=self.ipw + other.ipw,
            snipw=self.snipw + other.snipw,
            dr=self.dr + other.dr,
            uncovered=self.uncovered + other.uncovered,
            max_weight=max(self.max_weight, other.max_weight),
            largest_term=max(self.largest_term, other.largest_term),
            least_offset=min(self.least_offset, other.least_offset),
            greatest_offset=max(self.greatest_offset, other.greatest_offset),
            estimated_rows=self.estimated_rows + other.estimated_rows,
            rewarded_rows=self.rewarded_rows + other.rewarded_rows,
            octaves=self.octaves + other.octaves,
        )

    @property
    def rows(self) -> int:
        return self.weights.rows

    @property
    def uncovered_mass(self) -> float | None:
        return self.uncovered.value if 0 < self.rows == self.uncovered.rows else None


@dataclass(frozen=True, slots=True)
class DifferenceSums:
    """A target's IPW terms minus the baseline's, row by row."""

    terms: SignedMean = field(default_factory=SignedMean)
    largest_excess: float = 0.0  # of the target's weight over the baseline's
    largest_shortfall: float = 0.0

    @classmethod
    def of(cls, gaps: Floats, rewards: Floats, events: Floats | None = None) -> "DifferenceSums":
        """`gaps` are the target's weights minus the baseline's."""
        terms = SignedMean.of(gaps * rewards, events)
        return cls(terms, float(gaps.max(initial=0.0)), -float(gaps.min(initial=0.0)))

    def __add__(self, other: "DifferenceSums") -> "DifferenceSums":
        return DifferenceSums(
            self.terms + other.terms,
            max(self.largest_excess, other.largest_excess),
            max(self.largest_shortfall, other.largest_shortfall),
        )


def _octaves(weights: Floats) -> Counter[int]:
    # The eleven bits after a float's sign are ⌊log₂⌋ + 1023, and 0 for the number 0.
    exponents = np.ascontiguousarray(weights).view(np.int64) >> 52
    exponents &= 0x7FF
    counts = np.bincount(exponents)
    return Counter({int(at) - 1023: int(counts[at]) for at in np.flatnonzero(counts) if at})
