"""One design's forecast: its errors, the reward that it earns, and what it leaves out."""

from bisect import bisect_right
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from propensity.design.arrays import dot
from propensity.design.error import Error, ab_test_error
from propensity.model.context import Floats
from propensity.model.spec import Design
from propensity.planning.answers import (
    Accuracy,
    ActionThreshold,
    DifferenceAccuracy,
    Forecast,
    PairTest,
    Sufficiency,
    TargetAccuracy,
)
from propensity.planning.population import Population
from propensity.planning.search import Tuned

NEGLIGIBLE_MASS = 1e-9  # such as the far tail of a softmax target
_LISTED_ACTIONS = 50


@dataclass(frozen=True, slots=True)
class Goal:
    n: int
    margin: float | None
    level: float

    def accuracy(self, error: Error) -> Accuracy:
        needed = None if self.margin is None else error.samples_needed(self.margin, self.level)
        return Accuracy(
            value=error.value,
            bias=error.bias,
            variance=error.row_variance / self.n,
            mse=error.mse(self.n),
            samples_needed=needed,
        )


def forecast(population: Population, tuned: Tuned, goal: Goal, *, current: bool) -> Forecast:
    kinds, logging = population.logging(tuned.design)
    model = population.error_model(logging)
    dropped_traffic, taken = population.traffic * model.dropped, ~model.dropped
    targets = {
        name: TargetAccuracy(
            **goal.accuracy(model.error(target)).model_dump(),
            uncovered_mass=min(dot(target, dropped_traffic), 1.0),
            max_weight=float((target[taken] / logging[taken]).max()),
        )
        for name, target in population.targets.items()
    }
    differences = {
        name: DifferenceAccuracy(**goal.accuracy(model.error(target - baseline)).model_dump())
        for name, (target, baseline) in _pairs(population).items()
    }
    difference_errors = {name: accuracy.mse for name, accuracy in differences.items()}
    needed = [accuracy.samples_needed for accuracy in targets.values()]
    biased = any(accuracy.uncovered_mass > NEGLIGIBLE_MASS for accuracy in targets.values())
    return Forecast(
        design=tuned.design,
        label=label(tuned.design),
        resolved=kinds,
        current=current,
        logging_value=model.logging_value,
        mse=population.weighted_mean({name: accuracy.mse for name, accuracy in targets.items()}),
        samples_needed=None if None in needed else max(filter(None, needed)),
        biased=biased,
        targets=targets,
        differences=differences,
        difference_mse=population.weighted_mean(difference_errors) if differences else None,
        sufficiency=_sufficiency(population, logging, model.dropped) if biased else None,
        tuned=tuned.parameters,
        curve_parameter=next(iter(tuned.parameters), None),
        curve=tuned.curve,
    )


def ab_tests(population: Population, goal: Goal) -> dict[str, PairTest]:
    return {
        name: PairTest(
            **goal.accuracy(
                ab_test_error(*pair, population.rewards, population.squares)
            ).model_dump()
        )
        for name, pair in _pairs(population).items()
    }


def label(design: Design) -> str:
    """Such as `softmax (alpha 33, k 200)`."""
    options = [
        f"{name} {'none' if value is None else str(value).removesuffix('.0')}"
        for name, value in design.model_dump(exclude_defaults=True, exclude={"kind"}).items()
    ]
    return f"{design.kind} ({', '.join(options)})" if options else design.kind


def _pairs(population: Population) -> dict[str, tuple[Floats, Floats]]:
    """Each other target, with the baseline."""
    baseline, targets = population.spec.baseline, population.targets
    if baseline is None:
        return {}
    return {name: (targets[name], targets[baseline]) for name in targets if name != baseline}


def _sufficiency(
    population: Population, logging: Floats, dropped: NDArray[np.bool_]
) -> Sufficiency:
    demand = np.zeros(len(logging))
    for name, weight in population.weights(list(population.targets)).items():
        demand += weight * population.targets[name]
    wanted = demand > 0
    demand *= population.traffic
    sufficient = wanted & ~dropped & (logging > population.thresholds)
    worth_sampling = wanted & dropped & (population.thresholds < 1)

    def listed(chosen: NDArray[np.bool_]) -> list[ActionThreshold]:
        positions = np.flatnonzero(chosen)
        foremost = positions[np.argsort(-demand[positions], kind="stable")[:_LISTED_ACTIONS]]
        return [described(position) for position in foremost.tolist()]

    def described(position: int) -> ActionThreshold:
        at = bisect_right(population.starts, position) - 1
        situation = population.situations[at]
        return ActionThreshold(
            context=situation.id,
            action=situation.choice.action(position - population.starts[at]),
            propensity=logging[position],
            threshold=population.thresholds[position],
        )

    return Sufficiency(
        sampled=int((wanted & ~dropped).sum()),
        sufficient_count=int(sufficient.sum()),
        sufficient=listed(sufficient),
        dropped=int((wanted & dropped).sum()),
        worth_sampling_count=int(worth_sampling.sum()),
        worth_sampling=listed(worth_sampling),
    )
