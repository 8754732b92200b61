"""What a target, or a target beside the baseline, is reduced to. Sums merge with `+`.

The last axis of every array runs over groups of decisions. Zeros stand for no decisions.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self, TypeVar

import numpy as np

from propensity.model.context import Floats, Indices
from propensity.stats.means import Mean, SignedMean

# What is summed in each bucket of units: decisions, w, w·r, and a DR term less w·r.
Bucketed = Literal["decisions", "weights", "terms", "offsets"]
AnySums = TypeVar("AnySums", bound="Sums")


@dataclass(frozen=True)
class Sums:
    """Stacked, so that merging costs a few NumPy calls however many series and groups there are."""

    means: Floats  # Mean's fields × series × groups
    totals: Floats  # series × groups, merged by adding
    peaks: Floats  # series × groups, merged by taking the larger
    # Buckets × groups, over the decisions that name a unit. None if there are no such decisions.
    buckets: Mapping[Bucketed, Floats] | None = None
    # Beside `buckets`, the sums of the decisions that name no unit, if there are any.
    alone: Self | None = None

    @classmethod
    def stacked(
        cls,
        means: Sequence[Mean],
        totals: Sequence[Floats],
        peaks: Sequence[Floats],
        buckets: Mapping[Bucketed, Floats] | None,
    ) -> Self:
        return cls(np.array(means).swapaxes(0, 1), np.array(totals), np.array(peaks), buckets)

    def __add__(self, other: Self) -> Self:
        buckets, alone = None, None
        if self.buckets is not None or other.buckets is not None:
            mine, theirs = self.buckets or {}, other.buckets or {}
            buckets = {**mine, **theirs} | {
                key: mine[key] + theirs[key] for key in mine.keys() & theirs
            }
            alone = either(
                *(sums if sums.buckets is None else sums.alone for sums in (self, other))
            )
        return type(self)(
            np.array(Mean(*self.means).merged(Mean(*other.means))),
            self.totals + other.totals,
            np.maximum(self.peaks, other.peaks),
            buckets,
            alone,
        )

    def take(self, groups: Indices) -> Self:
        """These groups, in this order. −1 is a group with no decisions."""
        if (present := groups >= 0).all():
            return self._changed(lambda array: array.take(groups, axis=-1))
        return self._changed(lambda array: np.where(present, array.take(groups, axis=-1), 0.0))

    def cumulative(self) -> Self:
        """Each group with all those before it."""
        sums, groups = self.without_units(), np.arange(len(self.decisions))
        for doubling in range((len(groups) - 1).bit_length()):
            sums += sums.take(np.maximum(groups - 2**doubling, -1))
        buckets = self.buckets and {key: each.cumsum(axis=1) for key, each in self.buckets.items()}
        return replace(sums, buckets=buckets, alone=self.alone and self.alone.cumulative())

    def folded(self, width: int) -> Self:
        """With as many buckets as `width`, a power of two: bucket b joins bucket b mod width."""
        if not self.buckets:
            return self
        buckets = {
            key: sums.reshape(-1, width, sums.shape[1]).sum(axis=0) if len(sums) > width else sums
            for key, sums in self.buckets.items()
        }
        return replace(self, buckets=buckets)

    def without_units(self) -> Self:
        return replace(self, buckets=None, alone=None)

    def _changed(self, change: Callable[[Floats], Floats]) -> Self:
        return type(self)(
            change(self.means),
            change(self.totals),
            change(self.peaks),
            self.buckets and {key: change(sums) for key, sums in self.buckets.items()},
            self.alone and self.alone._changed(change),
        )

    def _mean(self, series: int) -> Mean:
        return Mean(*self.means[:, series])

    def _signed(self, first: int) -> SignedMean:
        return SignedMean(self._mean(first), self._mean(first + 1), self._mean(first + 2))

    @property
    def ipw(self) -> SignedMean:
        return self._signed(0)

    @property
    def dr(self) -> SignedMean:
        return self._signed(3)

    @property
    def decisions(self) -> Floats:
        return self._mean(0).rows


class TargetCounts(NamedTuple):
    rows: Floats
    estimated_rows: Floats
    rewarded_rows: Floats


class TargetPeaks(NamedTuple):
    """None is below 0: a `depth` is how far below 0 the lowest value lies."""

    slots: Floats  # of a decision
    slot_weight: Floats
    weight: Floats  # a decision's
    reward: Floats  # a row's
    reward_depth: Floats
    term: Floats  # a decision's Σw·r
    term_depth: Floats
    counted_term: Floats  # the largest |Σw·r| times the decisions that the row stands for
    offset: Floats  # a DR term at reward 0
    offset_depth: Floats


class TargetSums(Sums):
    """The series of `means` are those of the properties, in their order."""

    alone: "TargetSums | None"  # type: ignore[assignment]  # mypy leaves the field's Self unbound

    @property
    def snipw(self) -> SignedMean:
        return self._signed(6)

    @property
    def weights(self) -> Mean:
        return self._mean(9)

    @property
    def uncovered(self) -> Mean:
        """The share of the target that logging could not take, where that is known."""
        return self._mean(10)

    @property
    def uncovered_slots(self) -> Mean:
        """That mass summed over a page's slots, each of which might earn a full reward."""
        return self._mean(11)

    @property
    def counts(self) -> TargetCounts:
        return TargetCounts(*self.totals)

    @property
    def largest(self) -> TargetPeaks:
        return TargetPeaks(*self.peaks)


class Products(NamedTuple):
    """Sums of the target's term or weight times the baseline's, for SNIPW's covariance."""

    terms: Floats
    term_by_weight: Floats
    weight_by_term: Floats
    weights: Floats


class DifferencePeaks(NamedTuple):
    excess: Floats  # of the target's weight over the baseline's, in one slot
    shortfall: Floats
    term: Floats
    term_depth: Floats
    offset: Floats
    offset_depth: Floats


class DifferenceSums(Sums):
    """A target's terms minus the baseline's. Its `buckets` are empty: subtract those of the two."""

    alone: "DifferenceSums | None"  # type: ignore[assignment]

    @property
    def products(self) -> Products:
        return Products(*self.totals)

    @property
    def largest(self) -> DifferencePeaks:
        return DifferencePeaks(*self.peaks)


class Pair(NamedTuple):
    """All three cover the same decisions: those on which both policies are known."""

    difference: DifferenceSums
    target: TargetSums
    baseline: TargetSums


def either(first: AnySums | None, second: AnySums | None) -> AnySums | None:
    """The sum of those that there are."""
    return first + second if first and second else first or second
