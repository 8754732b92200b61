"""The paper's simulated recommender, as inputs to the service's own design and planning code."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from propensity.design.choice import Choice
from propensity.model.context import Context, Floats
from propensity.model.spec import Design, Spec
from propensity.planning.page_population import PagePopulation
from propensity.planning.population import Population, WeightedChoice


@dataclass(frozen=True)
class Run:
    rng: np.random.Generator
    quick: bool = False

    def trials(self, full: int) -> int:
        return max(full // 30, 1) if self.quick else full

    def noisy(self, rates: Floats, deviation: float) -> Floats:
        """Estimates with multiplicative Gaussian noise, clipped to be click rates."""
        return (rates * self.rng.normal(1, deviation, rates.shape)).clip(0, 1)


def geometric_rates(actions: int, ratio: float = 0.99) -> Floats:
    return 0.1 * ratio ** np.arange(1, actions + 1, dtype=np.float64)


def context(estimates: Floats, **scores: Floats) -> Context:
    return Context(_action_ids(len(estimates)), estimates, scores)


def spec(baseline: str | None = None, **targets: dict[str, Any]) -> Spec:
    return Spec.model_validate({"targets": targets, "baseline": baseline})


def top(k: int, scores: str) -> dict[str, Any]:
    return {"kind": "top_k", "k": k, "scores": scores}


def population(spec: Spec, contexts: Sequence[Context], rates: Iterable[Floats]) -> Population:
    """Equally likely contexts, each with its true click rates."""
    share = 1 / len(contexts)
    choices = []
    for at, (one, truth) in enumerate(zip(contexts, rates, strict=True)):
        earned, unknown = truth * share, np.full(len(truth), np.inf)
        choices.append(WeightedChoice(str(at), Choice(one), share, earned, earned, unknown, share))
    return Population(spec, choices) if spec.slate is None else PagePopulation(spec, choices, 500)


def outcome(traffic: Population, design: Design, n: int) -> Floats:
    """The reward earned while logging, and the MSE for the target `t`."""
    _, model = traffic.under(design)
    return np.array([model.logging_value, model.error(traffic.targets["t"]).mse(n)])


@cache
def _action_ids(count: int) -> list[str]:
    return [f"{at:06}" for at in range(count)]
