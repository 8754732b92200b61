"""Standard errors where the decisions of one unit, such as a user, are not independent.

Units are hashed into a fixed number of buckets, so memory does not grow with them. Buckets are as
independent as units are, and the variance between them is the cluster-robust one (Liang and
Zeger, 1986).
"""

from dataclasses import dataclass, field
from typing import Final, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from propensity.model.context import Floats, Indices
from propensity.stats.hashing import Hashes
from propensity.stats.means import small_sample_factor
from propensity.stats.runs import Flags, ratio
from propensity.stats.sums import TargetSums

BUCKETS: Final = 4096
_EXACT_COUNT: Final = 4096
_UNUSUAL: Final = 2.0  # standard deviations between the means of units


def buckets_of(hashes: Hashes) -> Indices:
    return (hashes >> np.uint64(65 - BUCKETS.bit_length())).view(np.int64)


@dataclass(frozen=True, slots=True)
class UnitCount:
    """Counts different ids by keeping the smallest hashes (Bar-Yossef et al., 2002)."""

    smallest: Hashes = field(default_factory=lambda: np.zeros(0, np.uint64))

    @classmethod
    def of(cls, hashes: Hashes) -> "UnitCount":
        # Where ids seldom repeat, a small share of the hashes holds all that need sorting.
        if (share := 1.5 * _EXACT_COUNT / max(len(hashes), 1)) < 0.5:
            found = _smallest(hashes[hashes < np.uint64(share * 2**64)])
            if len(found) > _EXACT_COUNT:
                return cls(found)
        return cls(_smallest(hashes))

    def __add__(self, other: "UnitCount") -> "UnitCount":
        if not (len(self.smallest) and len(other.smallest)):
            return self if len(self.smallest) else other
        return UnitCount(_smallest(np.concatenate([self.smallest, other.smallest])))

    @property
    def value(self) -> int:
        """Past the exact count its standard error is 1.6%, so it is given to two digits."""
        if len(self.smallest) <= _EXACT_COUNT:
            return len(self.smallest)
        return int(float(f"{_EXACT_COUNT * 2**64 / int(self.smallest[-1]):.2g}"))


def _smallest(hashes: Hashes) -> Hashes:
    ordered = np.sort(hashes)
    is_new = np.ones(len(ordered), np.bool_)
    is_new[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_new][: _EXACT_COUNT + 1].copy()


class Units(NamedTuple):
    """The independent parts of a log: the buckets in use, and the decisions with no unit."""

    number: Floats
    effective: Floats  # as many of equal size would tell as much
    repeat: Flags  # whether any part has several decisions
    shares: Floats  # buckets × groups: each bucket's share of the decisions

    @classmethod
    def of(cls, sums: TargetSums) -> "Units":
        if sums.buckets is None:
            count, groups = sums.decisions, len(sums.decisions)
            return cls(count, count, np.zeros(groups, np.bool_), np.zeros((0, groups)))
        total = sums.weights.total_weight
        shares = ratio(sums.buckets["decisions"], total)
        number, squares = (shares > 0).sum(axis=0) + 0.0, (shares**2).sum(axis=0)
        if sums.alone is not None:
            number += sums.alone.decisions
            squares += ratio(sums.alone.weights.weight_norm, total) ** 2
        return cls(number, ratio(np.ones(len(total)), squares), number < sums.decisions, shares)

    def unusual_one(self, deviations: Floats, row_stderr: Floats) -> Floats:
        """How far one more unit would move the estimate, if it were as large as a typical
        decision's unit, and its mean unusual. Its size and its mean are each seen in the log, but
        a log of few units often lacks one that has both, and then seems more exact than it is.
        """
        shares = self.shares
        by_chance = (shares > 0).sum(axis=0) * row_stderr**2
        between = np.maximum(ratio(deviations**2, shares).sum(axis=0) - by_chance, 0)
        step: Floats = _UNUSUAL * np.sqrt(between) * (shares**2).sum(axis=0)
        return step


class Spread(NamedTuple):
    """How far an estimate may be off."""

    row_stderr: Floats  # if all decisions were independent
    stderr: Floats  # allowing for units
    # How far one more unit of the heavier kind might raise or lower the estimate.
    rise: Floats
    fall: Floats
    units: Units

    @classmethod
    def of(
        cls, row_stderr: Floats, units: Units, deviations: Floats | None, alone: Floats
    ) -> "Spread":
        """`deviations` are each bucket's share in the estimate's error, and `alone` is the root sum
        of the squared shares of the decisions that name no unit.
        """
        if deviations is None:
            return cls(row_stderr, row_stderr, 0 * row_stderr, 0 * row_stderr, units)
        scale = np.maximum(np.abs(deviations).max(axis=0), alone)
        scaled = ratio(deviations, scale)
        squares = (scaled**2).sum(axis=0) + ratio(alone, scale) ** 2
        stderr = scale * np.sqrt(squares) * small_sample_factor(units.number)
        varies = units.repeat & (row_stderr > 0)
        least = units.unusual_one(scaled, ratio(row_stderr, scale))
        seen = (
            ratio((side * side * side).sum(axis=0), squares)
            for side in (np.maximum(scaled, 0), np.maximum(-scaled, 0))
        )
        rise, fall = (np.where(varies, scale * np.maximum(step, least), 0.0) for step in seen)
        return cls(row_stderr, np.where(varies, stderr, row_stderr), rise, fall, units)

    def normal_margin(self, level: Floats | float) -> Floats:
        """The margin if the estimate were normal: Student's, where there are units.

        Units never narrow it. Their standard error is itself noisy, and a low one is mostly luck.
        """
        tail = (1 - level) / 2
        quantile = ndtri(tail)
        if self.units.repeat.any():
            student = stdtrit(np.maximum(self.units.effective - 1, 1), tail)
            quantile = np.where(self.units.repeat, student, quantile)
        margin: Floats = -quantile * np.maximum(self.stderr, self.row_stderr)
        return margin

    def inflation(self, level: Floats | float) -> Floats:
        """What the rows' standard error must be multiplied by to give that margin."""
        plain = -ndtri((1 - level) / 2) * self.row_stderr
        return np.maximum(ratio(self.normal_margin(level), plain), 1.0)
