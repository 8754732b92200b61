"""The traffic that a plan is for: contexts, how often each comes, and what its actions earn."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from propensity.design.allocation import logging_distribution, target_distributions
from propensity.design.choice import Choice
from propensity.design.error import ErrorModel
from propensity.model.context import Floats
from propensity.model.errors import Problem, shown
from propensity.model.spec import Design, Spec


@dataclass(frozen=True, slots=True)
class Situation:
    """A context with its eligible actions. Arrays run over those actions."""

    id: str
    choice: Choice
    probability: float  # its part of this population
    rewards: Floats  # probability × E[r], or a log's estimate of that
    squares: Floats  # probability × E[r²], likewise
    thresholds: Floats  # see `sufficient_probabilities`; inf where not known


class Population:
    """Situations laid end to end, so that a sum over all contexts is one dot product."""

    def __init__(self, spec: Spec, situations: Sequence[Situation]) -> None:
        self.spec = spec
        self.situations = situations
        sizes = [situation.choice.size for situation in situations]
        self.starts = list(accumulate(sizes, initial=0))
        self.spans = [slice(*ends) for ends in pairwise(self.starts)]
        self.traffic = np.repeat([situation.probability for situation in situations], sizes)
        self.rewards = np.concatenate([situation.rewards for situation in situations])
        self.squares = np.concatenate([situation.squares for situation in situations])
        self.thresholds = np.concatenate([situation.thresholds for situation in situations])
        self.targets: dict[str, Floats] = {name: np.empty(sum(sizes)) for name in spec.targets}
        for situation, span in zip(situations, self.spans, strict=True):
            with in_context(situation.id):
                for name, target in target_distributions(spec, situation.choice).items():
                    self.targets[name][span] = target

    def weighted_mean(self, by_target: dict[str, float]) -> float:
        weights = self.weights(list(by_target))
        return sum(weights[name] * value for name, value in by_target.items())

    def weights(self, names: Sequence[str]) -> dict[str, float]:
        """These targets' weights, scaled to sum to 1."""
        total = sum(self.spec.targets[name].weight for name in names)
        return {name: self.spec.targets[name].weight / total for name in names}

    def logging(self, design: Design) -> tuple[list[str], Floats]:
        """The kinds that the design resolves to, and what serving would draw from."""
        kinds, logging = set(), np.empty(len(self.rewards))
        for situation, span in zip(self.situations, self.spans, strict=True):
            targets = {name: target[span] for name, target in self.targets.items()}
            with in_context(situation.id):
                kind, logging[span] = logging_distribution(
                    design, self.spec, situation.choice, targets
                )
            kinds.add(kind)
        return sorted(kinds), logging

    def error_model(self, logging: Floats) -> ErrorModel:
        return ErrorModel(logging, self.rewards, self.squares)

    def mse(self, design: Design, n: int) -> float:
        model = self.error_model(self.logging(design)[1])
        return self.weighted_mean({k: model.error(t).mse(n) for k, t in self.targets.items()})


@contextmanager
def in_context(id_: str) -> Iterator[None]:
    """Add the context's id to a problem with it."""
    try:
        yield
    except Problem as problem:
        detail = f"context {shown(id_)}: {problem.detail}"
        raise type(problem)(problem.code, detail, problem.extra) from None
