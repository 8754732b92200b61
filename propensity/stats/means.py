"""Weighted means and their standard errors, from sums that merge across chunks with `+`."""

from dataclasses import dataclass
from math import hypot, sqrt

import numpy as np

from propensity.model.context import Floats

# A spread this small beside the mean is rounding, not variation.
_ROUNDING = 1e-13


@dataclass(frozen=True, slots=True)
class Mean:
    """Σax/Σa, for values x and weights a ≥ 0.

    Deviations are kept about their own centre, and as roots, so that neither a large offset nor
    a large scale costs precision.
    """

    rows: int = 0
    value: float = 0.0
    total_weight: float = 0.0  # Σa
    largest_weight: float = 0.0
    weight_norm: float = 0.0  # √Σa²
    centre: float = 0.0  # Σa²x/Σa²
    spread: float = 0.0  # √Σa²(x − centre)²

    @classmethod
    def of(cls, values: Floats, weights: Floats | None = None) -> "Mean":
        rows = len(values)
        if rows == 0:
            return cls()
        if weights is None:
            mean = float(values.sum()) / rows
            return cls(rows, mean, rows, 1.0, sqrt(rows), mean, _norm(values - mean))
        if (largest := float(weights.max())) == 0:
            return cls(rows)
        scaled = weights * (1 / largest) if largest > 1e-300 else weights / largest
        total, squares = float(scaled.sum()), _dot(scaled, scaled)
        terms = scaled * values
        mean, centre = float(terms.sum()) / total, _dot(scaled, terms) / squares
        np.subtract(values, centre, out=terms)
        terms *= scaled
        norm, spread = largest * sqrt(squares), largest * _norm(terms)
        return cls(rows, mean, largest * total, largest, norm, centre, spread)

    def __add__(self, other: "Mean") -> "Mean":
        total = self.total_weight + other.total_weight
        if total == 0:
            return Mean(self.rows + other.rows)
        norm = hypot(self.weight_norm, other.weight_norm)
        mine, theirs = self.weight_norm / norm, other.weight_norm / norm
        gap = other.centre - self.centre
        return Mean(
            rows=self.rows + other.rows,
            value=self.value + (other.value - self.value) * (other.total_weight / total),
            total_weight=total,
            largest_weight=max(self.largest_weight, other.largest_weight),
            weight_norm=norm,
            centre=self.centre + gap * theirs**2,
            spread=hypot(self.spread, other.spread, gap * mine * theirs * norm),
        )

    @property
    def stderr(self) -> float:
        """√(n/(n − 1) · Σa²(x − mean)²)/Σa, which is the usual one for equal weights."""
        if self.rows < 2 or self.total_weight == 0:
            return 0.0
        spread = hypot(self.spread, self.weight_norm * (self.centre - self.value))
        if spread <= _ROUNDING * abs(self.value) * self.weight_norm:
            return 0.0
        return spread / self.total_weight * sqrt(self.rows / (self.rows - 1))

    @property
    def largest_share(self) -> float:
        """The heaviest row's part in the mean: 1/n for equal weights."""
        return self.largest_weight / self.total_weight

    @property
    def effective_rows(self) -> float:
        return (self.total_weight / self.weight_norm) ** 2 if self.weight_norm else 0.0

    def of_zeros(self) -> "Mean":
        """The same rows and weights, with every value 0."""
        return Mean(self.rows, 0.0, self.total_weight, self.largest_weight, self.weight_norm)


@dataclass(frozen=True, slots=True)
class SignedMean:
    """A mean, with those of its values' positive and negative parts: whole = gains − losses."""

    whole: Mean = Mean()
    gains: Mean = Mean()
    losses: Mean = Mean()

    @classmethod
    def of(cls, values: Floats, weights: Floats | None = None) -> "SignedMean":
        whole = Mean.of(values, weights)
        if values.min(initial=0.0) >= 0:
            return cls(whole, whole, whole.of_zeros())
        gains = np.maximum(values, 0.0)
        return cls(whole, Mean.of(gains, weights), Mean.of(gains - values, weights))

    def __add__(self, other: "SignedMean") -> "SignedMean":
        return SignedMean(
            self.whole + other.whole, self.gains + other.gains, self.losses + other.losses
        )


def _dot(left: Floats, right: Floats) -> float:
    # Not `@`: BLAS would wake threads that spin on the cores which parsing and serving need.
    return float(np.einsum("i,i", left, right))


def _norm(values: Floats) -> float:
    squares = _dot(values, values)
    if 1e-200 < squares < 1e200:
        return sqrt(squares)
    scale = float(np.abs(values).max())
    return scale * sqrt(_dot(values / scale, values / scale)) if scale else 0.0
