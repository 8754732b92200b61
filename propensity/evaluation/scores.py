"""Applies a policy to the scores in a target table."""

from typing import NamedTuple

import numpy as np
import polars as pl

from propensity.design.choice import Choice
from propensity.design.policies import distribution
from propensity.evaluation.lookup import Lookup
from propensity.model.context import Context, Floats, Indices
from propensity.model.spec import Policy


class Ranks(NamedTuple):
    """For each cell, what a ranking needs to fill any position of a page."""

    better: Indices  # actions of its group with a higher score
    tied: Indices  # those with the same, itself included
    group_size: Indices
    epsilon: float  # the chance of a uniform page instead

    @classmethod
    def of(cls, lookup: Lookup, scores: Floats, policy: Policy) -> "Ranks | None":
        """None for a policy whose probabilities do not depend on the position."""
        if policy.kind not in ("ranking", "epsilon_greedy"):
            return None
        groups = np.repeat(np.arange(len(lookup.sizes)), lookup.sizes)
        first, last = (
            pl.DataFrame({"group": groups, "score": scores})
            .select(pl.col("score").rank(end, descending=True).over("group").cast(pl.Int64))
            .to_series()
            .to_numpy()
            for end in ("min", "max")
        )
        return cls(first - 1, last - first + 1, lookup.sizes[groups], getattr(policy, "epsilon", 0))

    def placements(self, cells: Indices, positions: Indices | int) -> Floats:
        """The probability of each cell's action at a position, from 0."""
        better, tied, size = self.better[cells], self.tied[cells], self.group_size[cells]
        in_order = ((better <= positions) & (positions < better + tied)) / tied
        return (1 - self.epsilon) * in_order + self.epsilon * (positions < size) / size


def policy_probabilities(lookup: Lookup, scores: Floats, policy: Policy) -> Floats:
    """Each cell's probability as a single action."""
    if (ranks := Ranks.of(lookup, scores, policy)) is not None:
        return ranks.placements(np.arange(len(scores)), 0)
    probabilities = np.empty(len(scores))
    actions = lookup.actions.texts.to_numpy()[lookup.places_of(np.arange(len(scores)))]
    name = getattr(policy, "scores", None) or "score"
    policy = policy.model_copy(update={"scores": name})
    for start, end in zip(lookup.starts[:-1].tolist(), lookup.starts[1:].tolist(), strict=True):
        context = Context(actions[start:end].tolist(), scores={name: scores[start:end]})
        probabilities[start:end] = distribution(policy, Choice(context))
    return probabilities
