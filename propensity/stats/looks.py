"""The price of reading a result again and again. Needs only NumPy."""

import numpy as np
from numpy.typing import ArrayLike

from propensity.model.context import Floats


def anytime_z(decisions: ArrayLike, horizon: float, alpha: float) -> Floats:
    """How many standard errors make an interval that misses at any look with chance `alpha`.

    The asymptotic confidence sequence of Waudby-Smith et al. (2021), tightest near `horizon`.
    """
    tuning = -2 * np.log(alpha) + np.log(1 - 2 * np.log(alpha))
    s = np.maximum(decisions, 1) / horizon * tuning
    return np.asarray(np.sqrt((s + 1) / s * (np.log1p(s) - 2 * np.log(alpha))))
