"""One context's numbers, as aligned arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

FALLBACK_CONTEXT = "*"


@dataclass(frozen=True, slots=True)
class Context:
    """Actions are unique and sorted, so the order of input never changes a draw.

    Every array has one entry per action, and NaN where the user gave no number.
    `estimates` is None if there are none at all. Arrays may be read-only.
    """

    actions: Sequence[str]
    estimates: Floats | None = None
    scores: Mapping[str, Floats] = field(default_factory=dict)
    share: float = 1.0
