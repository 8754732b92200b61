"""Confidence intervals that hold for skewed terms, such as rare clicks under large weights.

Fay and Feuer (1997), "Confidence intervals for directly standardized rates: a method based on the
gamma distribution", for terms of one sign; Zou and Donner's MOVER (2008) to subtract or divide.
They are approximations: docs/intervals.md has the coverage that was measured.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv, gammaincinv

from propensity.model.context import Floats
from propensity.stats.means import Mean, SignedMean
from propensity.stats.runs import ratio

Numbers = Floats | float

# Past this shape a gamma is as narrow as rounding, and its quantiles are no longer computed well.
_LARGEST_SHAPE = 1e24


class Interval(NamedTuple):
    low: float
    high: float


class Bounds(NamedTuple):
    """An interval for each group."""

    low: Floats
    high: Floats


def gamma_interval(mean: Mean, ceiling: Numbers, level: Numbers, inflation: Numbers) -> Bounds:
    """For values from 0 to `ceiling`, with the standard error multiplied by `inflation`.

    Each end allows for one row that the log happened to miss: at the ceiling for the upper end,
    at 0 for the lower. So no clicks, or nothing but clicks, still give an interval of some width.
    """
    tail, share, stderr = (1 - level) / 2, mean.largest_share, mean.stderr * inflation
    rise, fall = share * ceiling, share * mean.value
    high = _quantile(mean.value + rise, np.hypot(stderr, rise), tail, upper=True)
    low = _quantile(mean.value - fall, np.hypot(stderr, fall), tail, upper=False)
    # n equal values cannot exclude a smaller mean than this: Clopper and Pearson's bound.
    return Bounds(np.minimum(low, mean.value * tail**share), np.maximum(high, mean.value))


def signed_interval(
    mean: SignedMean, reach: Bounds | Interval, level: Numbers, inflation: Numbers = 1.0
) -> Bounds:
    """For values within `reach`, which holds 0."""
    gains = gamma_interval(mean.gains, reach.high, level, inflation)
    losses = gamma_interval(mean.losses, -reach.low, level, inflation)
    rho = correlation(mean.gains.stderr, mean.losses.stderr, mean.whole.stderr)
    down = _combine(mean.gains.value - gains.low, losses.high - mean.losses.value, rho)
    up = _combine(gains.high - mean.gains.value, mean.losses.value - losses.low, rho)
    return Bounds(mean.whole.value - down, mean.whole.value + up)


def ratio_interval(
    top: Floats, tops: Bounds, bottom: Floats, bottoms: Bounds, rho: Floats
) -> Bounds:
    """For top/bottom, from the interval of each and their correlation. `bottoms` is above 0.

    The ends are the ratios R at which MOVER's interval for top − R·bottom touches 0. With
    symmetric intervals they are Fieller's. The result holds 0 exactly where `tops` does.
    """
    value, below, above = top / bottom, 1 - bottoms.low / bottom, bottoms.high / bottom - 1

    def lower_end(value: Floats, margin: Floats, rho: Floats) -> Floats:
        other = np.where(value > margin, above, below)
        a, b, c = 1 - other**2, value - rho * margin * other, value**2 - margin**2
        root = np.sqrt(np.maximum(b**2 - a * c, 0))
        return np.where(b > 0, ratio(c, b + root), ratio(b - root, a))  # each without cancellation

    low = lower_end(value, (top - tops.low) / bottom, rho)
    return Bounds(low, -lower_end(-value, (tops.high - top) / bottom, -rho))


def correlation(first: Floats, second: Floats, difference: Floats) -> Floats:
    """From three standard errors, by Var(X − Y) = Var X + Var Y − 2 Cov(X, Y)."""
    both = ratio(difference, first) * ratio(difference, second)
    return np.clip((ratio(first, second) + ratio(second, first) - both) / 2, -1.0, 1.0)


def _quantile(mean: Floats, deviation: Floats, tail: Numbers, *, upper: bool) -> Floats:
    shape = np.clip(ratio(mean, deviation), 1e-150, np.sqrt(_LARGEST_SHAPE)) ** 2
    found = mean * ((gammainccinv if upper else gammaincinv)(shape, tail) / shape)
    return np.where((mean <= 0) | (deviation == 0), np.maximum(mean, 0.0), found)


def _combine(first: Floats, second: Floats, rho: Floats) -> Floats:
    """√(first² + second² − 2ρ·first·second), without squaring either."""
    return np.hypot(first - rho * second, second * np.sqrt(1 - rho**2))
