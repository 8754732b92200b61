"""The traffic that a plan is for: contexts, how often each comes, and what its actions earn."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Literal

import numpy as np

from propensity.design.allocation import logging_distribution, target_distributions
from propensity.design.choice import Choice
from propensity.design.error import Error, ErrorModel
from propensity.model.context import Floats
from propensity.model.errors import Problem, shown
from propensity.model.spec import Design, Spec

Aim = Literal["values", "compare"]


@dataclass(frozen=True, slots=True)
class WeightedChoice:
    """A choice with its part of the traffic. Arrays run over its eligible actions."""

    id: str  # of the context
    choice: Choice
    probability: float
    rewards: Floats  # probability × E[r], or a log's estimate of that
    squares: Floats  # probability × E[r²], likewise
    scales: Floats  # see `threshold_scales`
    share: float  # of all traffic; unlike `probability`, not raised to stand for unsampled contexts
    slots: int | None = None  # if the request asked for a shorter page than the spec's


class Population:
    """Choices laid end to end, so that a sum over all contexts is one dot product."""

    def __init__(self, spec: Spec, choices: Sequence[WeightedChoice]) -> None:
        self.spec = spec
        self.choices = choices
        sizes = [each.choice.size for each in choices]
        self.starts = list(accumulate(sizes, initial=0))
        self.spans = [slice(*ends) for ends in pairwise(self.starts)]
        self.traffic = np.repeat([each.probability for each in choices], sizes)
        self.rewards = np.concatenate([each.rewards for each in choices])
        self.squares = np.concatenate([each.squares for each in choices])
        self.targets: dict[str, Floats] = {name: np.empty(sum(sizes)) for name in spec.targets}
        for each, span in zip(choices, self.spans, strict=True):
            with in_context(each.id):
                for name, target in self._targets_of(each).items():
                    self.targets[name][span] = target

    def _targets_of(self, each: WeightedChoice) -> dict[str, Floats]:
        return target_distributions(self.spec, each.choice)

    @property
    def rivals(self) -> list[str]:
        """The targets that are compared with the baseline. None, if there is no baseline."""
        baseline = self.spec.baseline
        return [] if baseline is None else [name for name in self.targets if name != baseline]

    def gap(self, name: str) -> Floats:
        """A rival minus the baseline."""
        return self.targets[name] - self.targets[str(self.spec.baseline)]

    def quantities(self, aim: Aim) -> Iterator[tuple[float, Floats]]:
        """What is to be estimated, each with how much its error counts."""
        names = self.rivals if aim == "compare" else list(self.targets)
        for name, weight in self._weights(names).items():
            yield weight, self.gap(name) if aim == "compare" else self.targets[name]

    def weighted_mean(self, by_target: dict[str, float]) -> float:
        weights = self._weights(list(by_target))
        return sum(weights[name] * value for name, value in by_target.items())

    def _weights(self, names: Sequence[str]) -> dict[str, float]:
        total = sum(self.spec.targets[name].weight for name in names)
        return {name: self.spec.targets[name].weight / total for name in names}

    def under(self, design: Design) -> tuple[list[str], ErrorModel]:
        """The kinds that the design resolves to, and the errors of what serving would log."""
        kinds, logging = set(), np.empty(len(self.rewards))
        for each, span in zip(self.choices, self.spans, strict=True):
            targets = {name: target[span] for name, target in self.targets.items()}
            with in_context(each.id):
                kind, logging[span] = logging_distribution(design, self.spec, each.choice, targets)
            kinds.add(kind)
        if (ramp := self.spec.ramp) < 1:
            logging = ramp * logging + (1 - ramp) * self.targets[str(self.spec.baseline)]
        return sorted(kinds), ErrorModel(logging, self.rewards, self.squares)

    def arm(self, name: str) -> Error:
        """The mean and the variance of a decision's reward, where the target itself serves."""
        target = self.targets[name]
        return ErrorModel(target, self.rewards, self.squares).error(target)

    def mse(self, design: Design, n: int) -> float:
        _, model = self.under(design)
        return sum(weight * model.error(t).mse(n) for weight, t in self.quantities("values"))


@contextmanager
def in_context(id_: str) -> Iterator[None]:
    """Add the context's id to a problem with it."""
    try:
        yield
    except Problem as problem:
        detail = f"context {shown(id_)}: {problem.detail}"
        raise type(problem)(problem.code, detail, problem.extra) from None
