"""One design's forecast: its errors, the reward that it earns, and what it leaves out."""

from bisect import bisect_right
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from propensity.design.arrays import dot
from propensity.design.error import Error, ErrorModel, ab_test_error
from propensity.model.spec import Design
from propensity.planning.answers import (
    ActionThreshold,
    DifferenceAccuracy,
    Forecast,
    PairTest,
    SplitTest,
    Sufficiency,
    TargetAccuracy,
)
from propensity.planning.goal import Goal
from propensity.planning.population import Population
from propensity.planning.search import Tuned

NEGLIGIBLE_MASS = 1e-9  # such as the far tail of a softmax target
_LISTED_ACTIONS = 50


def forecast(population: Population, tuned: Tuned, goal: Goal, *, current: bool) -> Forecast:
    kinds, model = population.under(tuned.design)
    dropped_traffic = population.traffic * model.dropped
    uncovered = {name: dot(t, dropped_traffic) for name, t in population.targets.items()}
    targets = {
        name: TargetAccuracy(
            **goal.accuracy(model.error(target)).model_dump(),
            uncovered_mass=min(uncovered[name] / dot(target, population.traffic), 1.0),
            max_weight=model.max_weight(target),
        )
        for name, target in population.targets.items()
    }
    differences, most = {}, population.spec.reward.max
    for name in population.rivals:
        gaps = population.gap(name)
        error = model.error(gaps)
        if goal.test is None:
            needed = goal.samples_needed(error)
        else:
            unseen = most * max(uncovered[name], uncovered[str(population.spec.baseline)])
            needed = goal.test.for_log(model, gaps, most, unseen)
        differences[name] = DifferenceAccuracy(**_difference(goal, error, needed))

    difference_errors = {name: accuracy.mse for name, accuracy in differences.items()}
    samples = needed = _enough(accuracy.samples_needed for accuracy in targets.values())
    if goal.aim == "compare":
        needed = _enough(accuracy.decisions_needed for accuracy in differences.values())
    biased = any(accuracy.uncovered_mass > NEGLIGIBLE_MASS for accuracy in targets.values())
    return Forecast(
        **goal.price(model.logging_value, needed),
        design=tuned.design,
        label=label(tuned.design),
        resolved=kinds,
        current=current,
        mse=population.weighted_mean({name: accuracy.mse for name, accuracy in targets.items()}),
        samples_needed=samples,
        biased=biased,
        targets=targets,
        differences=differences,
        difference_mse=population.weighted_mean(difference_errors) if differences else None,
        sufficiency=_sufficiency(population, model, goal.n) if biased else None,
        tuned=tuned.parameters,
        curve_parameter=next(iter(tuned.parameters), None),
        curve=tuned.curve,
    )


def ab_tests(population: Population, goal: Goal) -> tuple[dict[str, PairTest], SplitTest | None]:
    """Each rival against the baseline alone, and one test of them all."""
    if not population.rivals:
        return {}, None
    arms = {name: population.arm(name) for name in population.targets}
    baseline, count = arms[str(population.spec.baseline)], len(arms)

    def needed(name: str, split: int) -> int | None:
        if goal.test is not None:
            return goal.test.for_arms(arms[name], baseline, split)
        variance = split * (arms[name].row_variance + baseline.row_variance)
        return goal.samples_needed(Error(0.0, 0.0, variance))

    pairs = {}
    for name in population.rivals:
        decisions, earned = needed(name, 2), (arms[name].value + baseline.value) / 2
        fields = _difference(goal, ab_test_error(arms[name], baseline), decisions)
        pairs[name] = PairTest(**fields | goal.price(earned, decisions))
    if goal.aim == "compare":
        decisions = _enough(needed(name, count) for name in population.rivals)
    else:
        widest = max(arm.row_variance for arm in arms.values())
        decisions = goal.samples_needed(Error(0.0, 0.0, count * widest))
    earned = sum(arm.value for arm in arms.values()) / count
    return pairs, SplitTest(arms=count, **goal.price(earned, decisions))


def label(design: Design) -> str:
    """Such as `softmax (alpha 33, k 200)`."""
    options = [
        f"{name} {_short(value)}"
        for name, value in design.model_dump(exclude_defaults=True, exclude={"kind"}).items()
    ]
    return f"{design.kind} ({', '.join(options)})" if options else design.kind


def _short(value: object) -> str:
    if isinstance(value, float):
        value = float(f"{value:.4g}")
    return "none" if value is None else str(value).removesuffix(".0")


def _difference(goal: Goal, error: Error, decisions: int | None) -> dict[str, Any]:
    return goal.accuracy(error).model_dump() | {
        "lift": goal.over_baseline(error.value),
        "decisions_needed": decisions,
        "days_needed": goal.days(decisions),
    }


def _enough(needs: Iterable[int | None]) -> int | None:
    """The largest, where None stands for more than any number."""
    listed = list(needs)
    return None if None in listed else max(filter(None, listed))


def _sufficiency(population: Population, model: ErrorModel, n: int) -> Sufficiency | None:
    if population.spec.slate is not None:
        return None  # the condition is proved for single actions only
    logging, dropped = model.logging, model.dropped
    demand = np.zeros(len(logging))
    for weight, target in population.quantities("values"):
        demand += weight * target
    thresholds = np.concatenate([c.scales / (n * c.share + 1) for c in population.choices])
    wanted = demand > 0
    demand *= population.traffic
    sufficient = wanted & ~dropped & (logging > thresholds)
    worth_sampling = wanted & dropped & (thresholds < 1)

    def listed(chosen: NDArray[np.bool_]) -> list[ActionThreshold]:
        positions = np.flatnonzero(chosen)
        foremost = positions[np.argsort(-demand[positions], kind="stable")[:_LISTED_ACTIONS]]
        return [described(position) for position in foremost.tolist()]

    def described(position: int) -> ActionThreshold:
        at = bisect_right(population.starts, position) - 1
        each = population.choices[at]
        return ActionThreshold(
            context=each.id,
            action=each.choice.action(position - population.starts[at]),
            propensity=logging[position],
            threshold=thresholds[position],
        )

    return Sufficiency(
        sampled=int((wanted & ~dropped).sum()),
        sufficient_count=int(sufficient.sum()),
        sufficient=listed(sufficient),
        dropped=int((wanted & dropped).sum()),
        worth_sampling_count=int(worth_sampling.sum()),
        worth_sampling=listed(worth_sampling),
    )
