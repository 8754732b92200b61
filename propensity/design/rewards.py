"""What a design believes about rewards: their second moments, and shrinkage."""

from math import isnan

import numpy as np

from propensity.design.arrays import largest, total
from propensity.design.choice import Choice, fill_with_mean
from propensity.design.policies import refuse_negative
from propensity.model.context import Floats
from propensity.model.spec import MAX_MAGNITUDE


def shrink(values: Floats, weight: float) -> Floats:
    """(1 − weight) × values + weight × their mean."""
    if weight == 0:
        return values
    return values * (1 - weight) + total(values * (weight / len(values)))


def stated_second_moments(choice: Choice, name: str, reward_max: float) -> Floats:
    """E[r²] from a score set. An action that it leaves out gets `reward_max` × its estimate."""
    whole = choice.score_set(name)
    given = choice.restrict(whole)
    refuse_negative(given, name, choice, "'second_moment' names the mean of the squared reward")
    if isnan(largest(given)):
        if choice.estimates is None:
            given = choice.restrict(fill_with_mean(whole))
        else:
            given = np.where(np.isnan(given), choice.estimates * reward_max, given)
    return np.minimum(given, MAX_MAGNITUDE**2)  # no real reward is this large; keeps sums finite
