"""A target against the baseline, paired decision by decision: the difference and the lift."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Final

import numpy as np

from propensity.model.context import Floats
from propensity.stats.estimators import Estimator, Fit, Terms, bucket_deviations, stretched, value
from propensity.stats.intervals import Bounds, Interval, Numbers, correlation, ratio_interval
from propensity.stats.means import small_sample_factor
from propensity.stats.runs import ratio
from propensity.stats.sums import Pair
from propensity.stats.units import Spread, Units

# A baseline that might be under this share of its estimate leaves a lift with no useful bound.
_LEAST_BASELINE: Final = 0.1


@dataclass(frozen=True)
class Comparison:
    """All three are on the decisions that the two policies share."""

    difference: Fit
    target: Fit
    baseline: Fit

    @property
    def lift(self) -> Floats:
        """Over the baseline's size, so that it has the difference's sign with costs too."""
        return ratio(self.difference.estimate, np.abs(self.baseline.estimate))

    @np.errstate(divide="ignore", invalid="ignore")
    def lift_interval(self, level: Numbers, differences: Bounds) -> Bounds:
        """From the difference's interval at this level. NaN where the baseline's comes near 0."""
        gap, base = self.difference, self.baseline
        sign, size = np.sign(base.estimate), np.abs(base.estimate)
        least, most = np.sort(sign * np.array(base.interval(level)), axis=0)
        rho = -sign * correlation(gap.stderr, base.stderr, self.target.stderr)
        # Clipping to what is possible may have left an estimate outside its own interval.
        gaps = stretched(differences, -gap.estimate, gap.estimate)
        sizes = stretched(Bounds(least, most), -size, size)
        low, high = ratio_interval(gap.estimate, gaps, size, sizes, rho)
        low = np.where(self.target.possible.low < 0, low, np.maximum(low, -1.0))
        sound = (least > _LEAST_BASELINE * size) & np.isfinite(low) & np.isfinite(high)
        return Bounds(np.where(sound, low, np.nan), np.where(sound, high, np.nan))


def compare(pair: Pair, estimator: Estimator, rewards: Interval) -> Comparison:
    target, baseline = (value(sums, estimator, rewards) for sums in (pair.target, pair.baseline))
    if estimator == "snipw":
        estimate = target.estimate - baseline.estimate
        spread, sampling = _of_ratios(pair, estimate, target.spread.units, rewards)
    else:
        estimate = getattr(pair.difference, estimator).whole.value
        spread, sampling = _of_terms(pair, estimator, target.spread.units, rewards)
    difference = Fit(
        estimate,
        spread,
        sampling,
        unseen=_minus(target.unseen, baseline.unseen),
        possible=_minus(target.possible, baseline.possible),
        exists=target.exists & baseline.exists,
        overlaps=target.overlaps & baseline.overlaps,
    )
    return Comparison(difference, target, baseline)


def _of_terms(
    pair: Pair, estimator: Estimator, units: Units, rewards: Interval
) -> tuple[Spread, Callable[[Numbers], Bounds]]:
    peaks = pair.difference.largest
    # Two policies that differ do so in both directions, whether or not the log shows it.
    either = np.maximum(peaks.excess, peaks.shortfall)
    either = np.where(either > 0, either, 1.0)
    excess, shortfall = (np.where(gap > 0, gap, either) for gap in (peaks.excess, peaks.shortfall))
    reach = Bounds(
        np.minimum(excess * rewards.low, -shortfall * rewards.high),
        np.maximum(excess * rewards.high, -shortfall * rewards.low),
    )
    reach = stretched(reach, peaks.term_depth, peaks.term)
    if estimator == "dr":
        reach = Bounds(reach.low - peaks.offset_depth, reach.high + peaks.offset)
    return Terms.of(pair.difference, estimator, _deviations(pair, estimator)).fitted(units, reach)


def _of_ratios(
    pair: Pair, estimate: Floats, units: Units, rewards: Interval
) -> tuple[Spread, Callable[[Numbers], Bounds]]:
    """SNIPW's difference is no mean of terms. Its margins are the delta method's, plus what the
    IPW difference allows beyond its own normal margin, for skew and for a missed row.
    """
    row_stderr = _delta_method(pair, pair) * small_sample_factor(pair.difference.decisions)
    alone = np.zeros(len(estimate))
    if pair.difference.alone and pair.target.alone and pair.baseline.alone:
        part = Pair(pair.difference.alone, pair.target.alone, pair.baseline.alone)
        alone = _delta_method(pair, part)
    spread = Spread.of(row_stderr, units, _deviations(pair, "snipw"), alone)
    ipw_spread, ipw_sampling = _of_terms(pair, "ipw", units, rewards)
    mean_weight = np.minimum(pair.target.weights.value, pair.baseline.weights.value)

    def sampling(level: Numbers) -> Bounds:
        (low, high), centre = ipw_sampling(level), pair.difference.ipw.whole.value
        normal, margin = ipw_spread.normal_margin(level), spread.normal_margin(level)
        down, up = (
            margin + ratio(np.maximum(found - normal, 0), mean_weight)
            for found in (centre - low, high - centre)
        )
        return Bounds(estimate - down, estimate + up)

    return spread, sampling


def _delta_method(pair: Pair, part: Pair) -> Floats:
    """The root sum of the squared shares that `part`'s decisions have in SNIPW's difference."""
    mine, theirs = pair.target.snipw.whole, pair.baseline.snipw.whole
    first = ratio(part.target.snipw.whole.spread_about(mine.value), mine.total_weight)
    second = ratio(part.baseline.snipw.whole.spread_about(theirs.value), theirs.total_weight)
    products, weights = part.difference.products, mine.total_weight * theirs.total_weight
    addends = np.array(
        [
            products.terms,
            -theirs.value * products.term_by_weight,
            -mine.value * products.weight_by_term,
            mine.value * theirs.value * products.weights,
        ]
    )
    # Less the rounding that the subtraction may hold, which can only widen the result.
    covariance = ratio(addends.sum(axis=0) - 1e-14 * np.abs(addends).sum(axis=0), weights)
    rho = np.clip(np.nan_to_num(ratio(ratio(covariance, first), second), posinf=0.0), -1, 1)
    peaks = pair.difference.largest
    found = np.hypot(first - rho * second, second * np.sqrt(1 - rho**2))
    return np.where(peaks.excess + peaks.shortfall > 0, found, 0.0)


def _deviations(pair: Pair, estimator: Estimator) -> Floats | None:
    mine, theirs = (bucket_deviations(sums, estimator) for sums in (pair.target, pair.baseline))
    return None if mine is None or theirs is None else mine - theirs


def _minus(first: Bounds, second: Bounds) -> Bounds:
    return Bounds(first.low - second.high, first.high - second.low)
