"""Weighted means and their standard errors, from sums that merge across chunks.

Every field is an array with an entry for each group of decisions, such as a segment or a day.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from propensity.model.context import Floats, Indices
from propensity.stats.runs import Runs, ratio

# A spread this small beside the mean is rounding, not variation.
_ROUNDING = 1e-13
_CANCELLING = 0.01


class Mean(NamedTuple):
    """Σax/Σa, for values x and weights a ≥ 0. With no rows, every field is 0.

    Deviations are kept about their own centre, and as roots, so that neither a large offset nor
    a large scale costs precision.
    """

    rows: Floats
    value: Floats
    total_weight: Floats  # Σa
    largest_weight: Floats
    weight_norm: Floats  # √Σa²
    centre: Floats  # Σa²x/Σa²
    spread: Floats  # √Σa²(x − centre)²

    def merged(self, other: "Mean") -> "Mean":
        total = self.total_weight + other.total_weight
        norm = np.hypot(self.weight_norm, other.weight_norm)
        share, gap = ratio(other.weight_norm, norm), other.centre - self.centre
        return Mean(
            rows=self.rows + other.rows,
            value=self.value + (other.value - self.value) * ratio(other.total_weight, total),
            total_weight=total,
            largest_weight=np.maximum(self.largest_weight, other.largest_weight),
            weight_norm=norm,
            centre=self.centre + gap * share**2,
            spread=np.hypot(np.hypot(self.spread, other.spread), gap * share * self.weight_norm),
        )

    def spread_about(self, value: Floats) -> Floats:
        """√Σa²(x − value)²"""
        return np.hypot(self.spread, self.weight_norm * (self.centre - value))

    @property
    def stderr(self) -> Floats:
        """√(n/(n − 1) · Σa²(x − mean)²)/Σa, which is the usual one for equal weights."""
        spread = self.spread_about(self.value)
        spread = np.where(spread <= _ROUNDING * np.abs(self.value) * self.weight_norm, 0.0, spread)
        return ratio(spread, self.total_weight) * small_sample_factor(self.rows)

    @property
    def largest_share(self) -> Floats:
        """The heaviest row's part in the mean: 1/n for equal weights."""
        return ratio(self.largest_weight, self.total_weight)

    @property
    def effective_rows(self) -> Floats:
        return ratio(self.total_weight, self.weight_norm) ** 2


class SignedMean(NamedTuple):
    """A mean, with those of its values' positive and negative parts: whole = gains − losses."""

    whole: Mean
    gains: Mean
    losses: Mean


def small_sample_factor(count: Floats) -> Floats:
    """√(n/(n − 1)), and 0 for a single row, which shows no spread."""
    return np.sqrt(ratio(count, np.maximum(count - 1, 0)))


@dataclass(frozen=True, slots=True)
class Weighting:
    """The weights a of some rows, from which the means of many values are made.

    Most rewards are 0, so `only` narrows it to the other rows, and the zeros then cost nothing.
    """

    runs: Runs
    weights: Floats | None  # None is 1 for every row
    zeros: Mean  # of all the rows, if every value were 0
    left_out: Floats | float = 0.0  # √Σa² over the rows that `only` dropped

    @classmethod
    def of(cls, runs: Runs, weights: Floats | None) -> "Weighting":
        rows, zero = runs.sizes.astype(np.float64), np.zeros(runs.count)
        if weights is None:
            total, largest, norm = rows, np.minimum(rows, 1.0), np.sqrt(rows)
        else:
            total, largest, norm = runs.sum(weights), runs.highest(weights), runs.norm(weights)
        return cls(runs, weights, Mean(rows, zero, total, largest, norm, zero, zero))

    def only(self, chosen: Indices) -> "Weighting":
        """For values that are given at these ascending places, and are 0 elsewhere."""
        runs, norm = self.runs.among(chosen), self.zeros.weight_norm
        if self.weights is None:
            return replace(self, runs=runs, left_out=np.sqrt(self.zeros.rows - runs.sizes))
        weights = self.weights.take(chosen)
        rest = 1 - ratio(runs.norm(weights), norm) ** 2
        left_out = norm * np.sqrt(np.where(rest > _ROUNDING, rest, 0.0))
        return Weighting(runs, weights, self.zeros, left_out)

    def mean(self, values: Floats) -> Mean:
        runs, (rows, _, total, largest, norm, _, _) = self.runs, self.zeros
        if self.weights is None:
            value = centre = ratio(runs.sum(values), rows)
            # The plain formula needs no new array, and is exact enough unless most of it cancels.
            squares = runs.dot(values, values)
            rest = squares - rows * value**2
            if (rest >= _CANCELLING * squares).all() and 1e-200 < squares.max() < 1e200:
                return Mean(rows, value, total, largest, norm, centre, np.sqrt(rest))
            deviations = values - runs.repeat(centre)
        else:
            shares = self.weights / runs.repeat(np.where(norm > 0, norm, 1.0))
            value = ratio(runs.dot(self.weights, values), total)
            centre = runs.dot(shares, shares * values)
            deviations = (values - runs.repeat(centre)) * self.weights
        spread = np.hypot(runs.norm(deviations), self.left_out * centre)
        return Mean(rows, value, total, largest, norm, centre, spread)

    def signed_mean(self, values: Floats) -> SignedMean:
        whole = self.mean(values)
        if values.min(initial=0.0) >= 0:
            return SignedMean(whole, whole, self.zeros)
        part = np.maximum(values, 0.0)
        gains = self.mean(part)
        return SignedMean(whole, gains, self.mean(np.subtract(part, values, out=part)))
