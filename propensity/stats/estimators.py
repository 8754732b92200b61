"""A target's value from its sums. With w = t/π, for target t and propensity π:

IPW    mean(w·r)                      Horvitz and Thompson, 1952
SNIPW  Σw·r / Σw                      Swaminathan and Joachims, 2015
DR     mean(Σₐ t·μ̂ + w·(r − μ̂))       Dudík, Langford and Li, 2011

`rewards` is the range that one row's reward can take, with 0 in it. Where the mass that logging
could not take is known, an interval is widened by all that those actions might earn.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from propensity.model.context import Floats
from propensity.stats.intervals import Bounds, Interval, Numbers, signed_interval
from propensity.stats.means import SignedMean
from propensity.stats.runs import Flags, ratio
from propensity.stats.sums import Sums, TargetSums
from propensity.stats.units import Spread, Units

Estimator = Literal["ipw", "snipw", "dr"]


@dataclass(frozen=True)
class Fit:
    """An estimate for each group, with all that its interval at any level needs."""

    estimate: Floats
    spread: Spread
    sampling: Callable[[Numbers], Bounds]  # the interval for chance alone, at a level
    unseen: Bounds  # what uncovered mass might add
    possible: Bounds
    exists: Flags
    overlaps: Flags  # if not, the log says nothing, and the interval is all that is possible

    @property
    def informative(self) -> Flags:
        """One unit's decisions, however many, tell nothing of other units."""
        units = self.spread.units
        return self.overlaps & ~(units.repeat & (units.number < 2))

    @property
    def stderr(self) -> Floats:
        """0 if there is none: equal terms say nothing of their spread."""
        return np.where(self.informative, self.spread.stderr, 0.0)

    def interval(self, level: Numbers) -> Bounds:
        found, possible = self.sampling(level), self.possible
        low = np.maximum(found.low + self.unseen.low, possible.low)
        high = np.minimum(found.high + self.unseen.high, possible.high)
        # An interval wholly outside what is possible shows a fault in the log, and tells nothing.
        sound = self.informative & (low < high)
        return Bounds(np.where(sound, low, possible.low), np.where(sound, high, possible.high))


class Terms(NamedTuple):
    """A mean of one term a decision, with what its spread between units is found from."""

    mean: SignedMean
    deviations: Floats | None  # each bucket's share in the mean's error
    alone: Floats  # the root sum of the squared shares of the decisions that name no unit

    @classmethod
    def of(cls, sums: Sums, estimator: Estimator, deviations: Floats | None) -> "Terms":
        mean: SignedMean = getattr(sums, estimator)
        alone = np.zeros(len(sums.decisions))
        if sums.alone is not None:
            spread = getattr(sums.alone, estimator).whole.spread_about(mean.whole.value)
            alone = ratio(spread, mean.whole.total_weight)
        return cls(mean, deviations, alone)

    def fitted(self, units: Units, reach: Bounds) -> tuple[Spread, Callable[[Numbers], Bounds]]:
        """`reach` is the range of a term that the log may have missed."""
        whole = self.mean.whole
        spread = Spread.of(whole.stderr, units, self.deviations, self.alone)
        fall, rise = (ratio(step, whole.largest_share) for step in (spread.fall, spread.rise))
        reach = stretched(reach, fall, rise)
        return spread, lambda level: signed_interval(
            self.mean, reach, level, spread.inflation(level)
        )


def value(sums: TargetSums, estimator: Estimator, rewards: Interval) -> Fit:
    peaks, exists = sums.largest, sums.decisions > 0
    terms = Terms.of(sums, estimator, bucket_deviations(sums, estimator))
    estimate = terms.mean.whole.value
    # Weights average 1, so some are at least that, even if the log has none of them.
    reach = scaled(rewards, np.maximum(peaks.slot_weight, 1.0))
    reach = stretched(reach, peaks.term_depth, peaks.term)
    if estimator == "snipw":
        exists = peaks.weight > 0
        heaviest = stretched(scaled(rewards, peaks.slot_weight), peaks.term_depth, peaks.term)
        reach = Bounds(ratio(heaviest.low, peaks.weight), ratio(heaviest.high, peaks.weight))
    elif estimator == "dr":
        exists = sums.counts.estimated_rows > 0
        reach = Bounds(reach.low - peaks.offset_depth, reach.high + peaks.offset)
    spread, sampling = terms.fitted(Units.of(sums), reach)
    possible = scaled(rewards, peaks.slots)
    widening = unseen(sums, estimator, rewards)
    return Fit(estimate, spread, sampling, widening, possible, exists, peaks.weight > 0)


def bucket_deviations(sums: TargetSums, estimator: Estimator) -> Floats | None:
    """Each bucket's share in the estimate's error. For SNIPW that is the delta method."""
    if sums.buckets is None:
        return None
    mean, totals = getattr(sums, estimator).whole, sums.buckets["terms"]
    if estimator == "dr":
        totals = totals + sums.buckets.get("offsets", 0.0)
    sizes = sums.buckets["weights" if estimator == "snipw" else "decisions"]
    return ratio(totals - mean.value * sizes, mean.total_weight)


def unseen(sums: TargetSums, estimator: Estimator, rewards: Interval) -> Bounds:
    """How far the estimate may be off for the actions that logging could not take."""
    known = sums.uncovered.rows == sums.decisions
    low, high = scaled(rewards, np.where(known, sums.uncovered_slots.value, 0.0))
    if estimator == "snipw":  # which has credited them with the mean of the others
        credited = np.where(known, sums.uncovered.value, 0.0) * sums.snipw.whole.value
        return Bounds(low - credited, high - credited)
    return Bounds(low - high, high - low) if estimator == "dr" else Bounds(low, high)


def scaled(interval: Interval, factor: Floats) -> Bounds:
    return Bounds(interval.low * factor, interval.high * factor)


def stretched(bounds: Bounds, depth: Floats, height: Floats) -> Bounds:
    """Reaching at least this far below and above 0."""
    return Bounds(np.minimum(bounds.low, -depth), np.maximum(bounds.high, height))
