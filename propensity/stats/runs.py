"""Sums over adjacent runs of an array: a group's decisions, or a page's slots."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from propensity.model.context import Floats, Indices

Flags = NDArray[np.bool_]


class Runs:
    """Run i is the entries from `bounds[i]` up to `bounds[i + 1]`. An empty run gives 0."""

    def __init__(self, bounds: Indices) -> None:
        self.bounds = bounds
        self.sizes = bounds[1:] - bounds[:-1]
        self.count = len(self.sizes)

    @classmethod
    def of_sizes(cls, sizes: ArrayLike) -> "Runs":
        return cls(np.concatenate([[0], np.cumsum(sizes)]).astype(np.intp))

    def among(self, chosen: Indices) -> "Runs":
        """The same runs, in an array of only the entries at these ascending places."""
        return Runs(chosen.searchsorted(self.bounds))

    def repeat(self, values: Floats) -> Floats:
        """Each run's value for each of its entries, or a shape that broadcasts to that."""
        return values if self.count == 1 else values.repeat(self.sizes)

    def sum(self, values: Floats | Flags) -> Floats:
        if values.dtype == np.bool_:
            return self.among(np.flatnonzero(values)).sizes.astype(np.float64)
        return self._reduce(np.add, values)

    def highest(self, values: Floats) -> Floats:
        """At least 0."""
        return np.maximum(self._reduce(np.maximum, values), 0.0)

    def depth(self, values: Floats) -> Floats:
        """How far below 0 the lowest value is."""
        return np.maximum(-self._reduce(np.minimum, values), 0.0)

    def dot(self, left: Floats, right: Floats) -> Floats:
        if self.count == 1:
            # Not `@`: BLAS would wake threads that spin on the cores that parsing needs.
            return np.array([np.einsum("i,i", left, right)])
        return self.sum(left * right)

    def norm(self, values: Floats) -> Floats:
        """√Σx², even where the squares would overflow or vanish."""
        squares = self.dot(values, values)
        if 1e-200 < squares.max() < 1e200:
            return np.sqrt(squares)
        scale = max(values.max(initial=0.0), -values.min(initial=0.0)) or 1.0
        return scale * np.sqrt(self.dot(values / scale, values / scale))

    def _reduce(self, operation: np.ufunc, values: Floats | Flags) -> Floats:
        found = np.zeros(self.count)
        if self.sizes.all():
            return operation.reduceat(values, self.bounds[:-1], out=found)
        filled = self.sizes > 0
        found[filled] = operation.reduceat(values, self.bounds[:-1][filled])
        return found


def ratio(top: Floats, bottom: Floats) -> Floats:
    """0 where `bottom` is."""
    return top / np.where(bottom == 0, np.inf, bottom)
