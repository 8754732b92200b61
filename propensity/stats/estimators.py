"""A target's value from its sums. With w = t/π, for target t and propensity π:

IPW    mean(w·r)                      Horvitz and Thompson, 1952
SNIPW  Σw·r / Σw                      Swaminathan and Joachims, 2015
DR     mean(Σₐ t·μ̂ + w·(r − μ̂))       Dudík, Langford and Li, 2011

`rewards` is the range that a reward can take, with 0 in it. Where the mass that logging could not
take is known, an interval is widened by all that those actions might earn.
"""

from typing import NamedTuple

from propensity.stats.intervals import Interval, signed_interval
from propensity.stats.means import SignedMean
from propensity.stats.sums import DifferenceSums, TargetSums


class Estimated(NamedTuple):
    estimate: float
    stderr: float | None  # None if the terms are all equal, which says nothing of their spread
    interval: Interval


def ipw(sums: TargetSums, rewards: Interval, level: float) -> Estimated | None:
    if not sums.rows:
        return None
    if sums.max_weight == 0:
        return Estimated(0.0, None, rewards)
    unseen = _scaled(rewards, sums.uncovered_mass or 0.0)
    return _estimated(sums.ipw, _scaled(rewards, _heaviest(sums)), unseen, rewards, level)


def snipw(sums: TargetSums, rewards: Interval, level: float) -> Estimated | None:
    if sums.max_weight == 0:
        return None
    value = sums.snipw.whole.value
    unseen = _scaled(Interval(rewards.low - value, rewards.high - value), sums.uncovered_mass or 0)
    return _estimated(sums.snipw, rewards, unseen, rewards, level)


def doubly_robust(sums: TargetSums, rewards: Interval, level: float) -> Estimated | None:
    if not sums.estimated_rows:
        return None
    if sums.max_weight == 0:
        return Estimated(sums.dr.whole.value, None, rewards)
    weighted = _scaled(rewards, _heaviest(sums))
    reach = Interval(weighted.low + sums.least_offset, weighted.high + sums.greatest_offset)
    unseen = _scaled(_differences(rewards), sums.uncovered_mass or 0.0)
    return _estimated(sums.dr, reach, unseen, rewards, level)


def difference(
    sums: DifferenceSums, target: TargetSums, baseline: TargetSums, rewards: Interval, level: float
) -> Estimated | None:
    if not sums.terms.whole.rows:
        return None
    if target.max_weight == 0 or baseline.max_weight == 0:
        return Estimated(sums.terms.whole.value, None, _differences(rewards))
    # Two policies that differ do so in both directions, whether or not the log shows it.
    excess = sums.largest_excess or sums.largest_shortfall or 1.0
    shortfall = sums.largest_shortfall or excess
    reach = Interval(
        min(excess * rewards.low, -shortfall * rewards.high),
        max(excess * rewards.high, -shortfall * rewards.low),
    )
    mine = _scaled(rewards, target.uncovered_mass or 0.0)
    theirs = _scaled(rewards, baseline.uncovered_mass or 0.0)
    unseen = Interval(mine.low - theirs.high, mine.high - theirs.low)
    return _estimated(sums.terms, reach, unseen, _differences(rewards), level)


def _estimated(
    terms: SignedMean, reach: Interval, unseen: Interval, possible: Interval, level: float
) -> Estimated:
    found = signed_interval(terms, reach, level)
    low = max(found.low + unseen.low, possible.low)
    high = min(found.high + unseen.high, possible.high)
    # An interval wholly outside what is possible shows a fault in the log, and tells nothing.
    interval = Interval(low, high) if low < high else possible
    return Estimated(terms.whole.value, terms.whole.stderr or None, interval)


def _heaviest(sums: TargetSums) -> float:
    """Weights average 1, so some are at least that, even if the log has none of them."""
    return max(sums.max_weight, 1.0)


def _scaled(interval: Interval, factor: float) -> Interval:
    return Interval(interval.low * factor, interval.high * factor)


def _differences(rewards: Interval) -> Interval:
    return Interval(rewards.low - rewards.high, rewards.high - rewards.low)
