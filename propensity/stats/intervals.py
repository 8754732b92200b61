"""Confidence intervals that hold for skewed terms, such as rare clicks under large weights.

Fay and Feuer (1997), "Confidence intervals for directly standardized rates: a method based on the
gamma distribution", for terms of one sign; Zou and Donner's MOVER (2008) to subtract two of them.
They are approximations: docs/intervals.md has the coverage that was measured.
"""

from math import hypot, sqrt
from typing import NamedTuple

from scipy.special import gammainccinv, gammaincinv

from propensity.stats.means import Mean, SignedMean

# Past this shape a gamma is as narrow as rounding, and its quantiles are no longer computed well.
_LARGEST_SHAPE = 1e24


class Interval(NamedTuple):
    low: float
    high: float


def gamma_interval(mean: Mean, ceiling: float, level: float) -> Interval:
    """For values from 0 to `ceiling`.

    Each end allows for one row that the log happened to miss: at the ceiling for the upper end,
    at 0 for the lower. So no clicks, or nothing but clicks, still give an interval of some width.
    """
    tail, share = (1 - level) / 2, mean.largest_share
    rise, fall = share * ceiling, share * mean.value
    high = _quantile(mean.value + rise, hypot(mean.stderr, rise), tail, upper=True)
    low = _quantile(mean.value - fall, hypot(mean.stderr, fall), tail, upper=False)
    # n equal values cannot exclude a smaller mean than this: Clopper and Pearson's bound.
    return Interval(min(low, mean.value * tail**share), max(high, mean.value))


def signed_interval(mean: SignedMean, reach: Interval, level: float) -> Interval:
    """For values within `reach`, which holds 0."""
    gains = gamma_interval(mean.gains, reach.high, level)
    losses = gamma_interval(mean.losses, -reach.low, level)
    correlation = _correlation(mean)
    down = _combine(mean.gains.value - gains.low, losses.high - mean.losses.value, correlation)
    up = _combine(gains.high - mean.gains.value, mean.losses.value - losses.low, correlation)
    return Interval(mean.whole.value - down, mean.whole.value + up)


def _quantile(mean: float, deviation: float, tail: float, *, upper: bool) -> float:
    if mean <= 0 or deviation == 0:
        return max(mean, 0.0)
    shape = max(min(mean / deviation, sqrt(_LARGEST_SHAPE)) ** 2, 1e-300)
    return mean * (float((gammainccinv if upper else gammaincinv)(shape, tail)) / shape)


def _correlation(mean: SignedMean) -> float:
    """Of the two parts' means, from Var(G − L) = Var G + Var L − 2 Cov(G, L)."""
    gains, losses, whole = mean.gains.stderr, mean.losses.stderr, mean.whole.stderr
    if gains == 0 or losses == 0:
        return 0.0
    found = (gains / losses + losses / gains - (whole / gains) * (whole / losses)) / 2
    return max(-1.0, min(1.0, found))


def _combine(first: float, second: float, correlation: float) -> float:
    """√(first² + second² − 2ρ·first·second), without squaring either."""
    return hypot(first - correlation * second, second * sqrt(1 - correlation**2))
