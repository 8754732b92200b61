"""Reductions for the serving path, where NumPy's overhead per call outweighs the arithmetic."""

import numpy as np
from numpy.typing import NDArray

from propensity.model.context import Floats

_BLAS_STAYS_SERIAL = 10_000


def largest(values: Floats) -> float:
    """Like `max`, in a quarter of the time on short arrays. NaN if any value is NaN."""
    return values.item(values.argmax())


def smallest(values: Floats) -> float:
    return values.item(values.argmin())


def kth_best(values: Floats, k: int) -> float:
    """By a partial sort."""
    ordered = values.copy()
    ordered.partition(len(values) - k)
    return ordered.item(len(values) - k)


def total(values: Floats) -> float:
    return float(np.add.reduce(values))


def dot(values: Floats, others: Floats | NDArray[np.bool_]) -> float:
    """Long arrays bypass BLAS, whose threads take many times longer when the cores are busy."""
    if len(values) <= _BLAS_STAYS_SERIAL:
        return float(values.dot(others))
    return float(np.einsum("i,i", values, others))


def uniform(count: int) -> Floats:
    return np.full(count, 1.0 / count)
