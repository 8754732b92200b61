"""Compares designs on one population, and recommends one."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from propensity.model.errors import InvalidInput
from propensity.model.spec import Design, Optimal, OptimalOptions, SafeOptimal, Spec
from propensity.planning.answers import ContextCount, Forecast, Plan, Reference
from propensity.planning.candidates import Candidate
from propensity.planning.forecast import Goal, ab_tests, forecast
from propensity.planning.population import Population
from propensity.planning.search import Tuned, Tuner
from propensity.tables.source import Notice

# Bias never shrinks and no interval shows it, so a biased design must cut the error to this share.
BIASED_MUST_REACH = 0.8
# A design tuned on a log has also fitted that log's noise, so a slight lead proves nothing.
TUNED_ON_LOG_MUST_REACH = 0.95

_CANDIDATES: TypeAdapter[list[Candidate]] = TypeAdapter(list[Candidate])
_SIMPLE_DESIGNS = (
    {"kind": "uniform"},
    {"kind": "top_k"},
    {"kind": "softmax"},
    {"kind": "power"},
    {"kind": "softmax", "k": "auto"},
    {"kind": "power", "k": "auto"},
    {"kind": "epsilon_greedy"},
)


def compare(
    population: Population,
    asked: Sequence[Candidate] | None,
    goal: Goal,
    *,
    current: Design | None,
    basis: Literal["estimates", "truth", "log"],
    contexts: ContextCount,
    warnings: Sequence[Notice],
) -> Plan:
    """`current` is the experiment's design. `warnings` are those about the population."""
    notices = list(warnings)
    if asked is None:
        forecasts = _all_that_apply(population, goal, current)
        allowed = _keeping_safety(forecasts, current, notices)
    else:
        forecasts = allowed = _those_asked(population, asked, goal, current)

    best = _best(allowed, goal, basis, lambda f: f.mse, lambda f: f.samples_needed is not None)
    notices += _bias_notice("recommended", best)
    ab_test = ab_tests(population, goal)
    best_for_differences = None
    if ab_test:
        best_for_differences = _best(
            allowed,
            goal,
            basis,
            lambda f: f.difference_mse or 0.0,
            lambda f: all(gap.samples_needed for gap in f.differences.values()),
        )
        notices += _bias_notice("recommended_for_differences", best_for_differences)
    return Plan(
        n=goal.n,
        margin=goal.margin,
        level=goal.level,
        baseline=population.spec.baseline,
        basis=basis,
        contexts=contexts,
        designs=forecasts,
        reference=_reference(population, goal, forecasts),
        ab_test=ab_test,
        recommended=best.design,
        recommended_for_differences=best_for_differences and best_for_differences.design,
        warnings=notices,
    )


def _those_asked(
    population: Population, asked: Sequence[Candidate], goal: Goal, current: Design | None
) -> list[Forecast]:
    tuner, spec, forecasts = Tuner(population, goal.n), population.spec, []
    for at, candidate in enumerate(asked):
        try:
            tuned = tuner.settle(candidate)
            Spec(targets=spec.targets, baseline=spec.baseline, design=tuned.design)
            forecasts.append(forecast(population, tuned, goal, current=tuned.design == current))
        except ValidationError as error:
            reason = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise InvalidInput("design_does_not_apply", f"designs[{at}]: {reason}") from None
        except InvalidInput as problem:
            raise InvalidInput(problem.code, f"designs[{at}]: {problem.detail}") from None
    return forecasts


def _all_that_apply(population: Population, goal: Goal, current: Design | None) -> list[Forecast]:
    """The optimal designs keep the options of the current one, so that applying one loses none."""
    spec = population.spec
    options = current.model_dump() if isinstance(current, OptimalOptions) else {}
    safety = {"min_value_ratio": options.pop("min_value_ratio", None)}
    optimal = [options | safety | {"kind": "neyman"}]
    if spec.baseline is not None and len(spec.targets) > 1:
        optimal.append(options | safety | {"kind": "contrast"})
    optimal += [options | {"kind": "on_policy"}, options | {"kind": "minimax"}]

    tuner, forecasts = Tuner(population, goal.n), []
    for candidate in _CANDIDATES.validate_python([*optimal, *_SIMPLE_DESIGNS]):
        with suppress(InvalidInput):  # a context lacks what this design reads
            tuned = tuner.settle(candidate)
            forecasts.append(forecast(population, tuned, goal, current=tuned.design == current))
    if current is not None and not any(entry.current for entry in forecasts):
        with suppress(InvalidInput):
            forecasts.append(forecast(population, Tuned(current), goal, current=True))
    return forecasts


def _keeping_safety(
    forecasts: list[Forecast], current: Design | None, notices: list[Notice]
) -> list[Forecast]:
    def ratio(design: Design | None) -> float | None:
        return design.min_value_ratio if isinstance(design, SafeOptimal) else None

    safe = [entry for entry in forecasts if ratio(entry.design) is not None]
    if not safe:
        return forecasts
    message = (
        f"The experiment must earn {ratio(current):g} of the baseline's reward, so only designs "
        "that keep that promise were considered for the recommendation."
    )
    notices.append(Notice(code="safety_kept", message=message))
    return safe


def _best(
    forecasts: list[Forecast],
    goal: Goal,
    basis: str,
    error: Callable[[Forecast], float],
    reaches_margin: Callable[[Forecast], bool],
) -> Forecast:
    """The least error, after the handicaps. Of equal ones, the first."""

    def handicapped(entry: Forecast) -> float:
        if entry.biased:
            return error(entry) / BIASED_MUST_REACH
        return error(entry) / (TUNED_ON_LOG_MUST_REACH if entry.tuned and basis == "log" else 1)

    if goal.margin is not None:
        forecasts = [entry for entry in forecasts if reaches_margin(entry)] or forecasts
    scores = [handicapped(entry) for entry in forecasts]
    least = min(scores) * (1 + 1e-6)
    return next(entry for entry, score in zip(forecasts, scores, strict=True) if score <= least)


def _bias_notice(field: str, entry: Forecast) -> list[Notice]:
    if not entry.biased:
        return []
    name, worst = max(entry.targets.items(), key=lambda item: item[1].uncovered_mass)
    message = (
        f"`{field}` is {entry.label}, which is biased: it never takes actions that hold "
        f"{100 * worst.uncovered_mass:.3g}% of target {name!r}, for a predicted bias of "
        f"{worst.bias:.3g} that more data will not remove. For an unbiased estimate, choose a "
        "design whose `biased` is false."
    )
    return [Notice(code="biased_recommendation", message=message)]


def _reference(population: Population, goal: Goal, forecasts: list[Forecast]) -> Reference:
    def mse(design: Optimal | SafeOptimal) -> float:
        known = (entry.mse for entry in forecasts if entry.design == design)
        return next(known, None) or population.mse(design, goal.n)

    optimal = None
    with suppress(InvalidInput):
        optimal = mse(SafeOptimal(kind="neyman"))
    return Reference(optimal=optimal, on_policy=mse(Optimal(kind="on_policy")))
