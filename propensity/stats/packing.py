"""Makes sums small when pickled, for the cache and for the way back from a cluster's workers."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from propensity.model.context import Floats
from propensity.stats.sums import Sums


class Packer:
    """Buckets are most of the size. Many repeat, such as those that count the decisions, and
    those of a small file or a rare outcome are mostly empty.
    """

    def __init__(self) -> None:
        self._seen: dict[tuple[tuple[int, ...], bytes], _Packed] = {}

    def __call__(self, sums: Sums) -> Sums:
        """Sums that serve only to be pickled, and unpickle as the ones given."""
        if not sums.buckets:
            return sums
        packed: dict[Any, Any] = {
            key: self._seen.setdefault((array.shape, array.tobytes()), _Packed(array))
            for key, array in sums.buckets.items()
        }
        return replace(sums, buckets=packed)


class _Packed:
    def __init__(self, array: Floats) -> None:
        self._array = array

    def __reduce__(self) -> tuple[object, ...]:
        filled = self._array != 0
        return _unpacked, (self._array.shape, np.packbits(filled), self._array[filled])


def _unpacked(shape: tuple[int, ...], filled: NDArray[np.uint8], values: Floats) -> Floats:
    array = np.zeros(shape)
    array.reshape(-1)[np.unpackbits(filled, count=array.size).view(np.bool_)] = values
    return array
