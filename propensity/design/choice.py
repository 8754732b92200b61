"""What one decision chooses from: a context's eligible actions, with gaps in estimates filled."""

from math import isnan

import numpy as np

from propensity.design.arrays import largest
from propensity.model.context import Context, Floats, Indices
from propensity.model.errors import InvalidInput, shown


class Choice:
    """`eligible` holds ascending positions in the context's actions; None means all of them."""

    __slots__ = ("context", "eligible", "estimates", "size")

    def __init__(self, context: Context, eligible: Indices | None = None) -> None:
        self.context = context
        self.eligible = eligible
        self.size = len(context.actions if eligible is None else eligible)
        if self.size == 0:
            raise InvalidInput(
                "no_eligible_action",
                f"none of the context's {len(context.actions)} actions is eligible; "
                "give it actions, or widen 'candidates' and shorten 'exclude'",
            )
        given = context.estimates
        self.estimates = None if given is None else self.restrict(fill_with_mean(given))

    def restrict(self, values: Floats) -> Floats:
        """From one value per action of the context to one per eligible action."""
        return values if self.eligible is None else values[self.eligible]

    def action(self, position: int) -> str:
        return self.context.actions[position if self.eligible is None else self.eligible[position]]

    def required_estimates(self, reader: str) -> Floats:
        if self.estimates is None:
            raise InvalidInput(
                "missing_estimates",
                f"{reader!r} reads the estimates, and the context has none; "
                "add 'estimates', or choose a policy or design that does without them",
            )
        return self.estimates

    def score_set(self, name: str) -> Floats:
        """Over the whole context, with NaN for the actions that the set leaves out."""
        scores = self.context.scores.get(name)
        if scores is None:
            raise InvalidInput(
                "missing_score_set",
                f"the score set {name!r} is missing; add it under 'scores', "
                f"or name one that the context has: {shown(sorted(self.context.scores), 200)}",
            )
        return scores


def fill_with_mean(values: Floats) -> Floats:
    """Replace NaN by the mean of the rest, or by 0 if there is no rest."""
    if not isnan(largest(values)):
        return values
    gaps = np.isnan(values)
    known = values[~gaps]
    return np.where(gaps, (known / max(len(known), 1)).sum(), values)
