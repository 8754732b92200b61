"""Compares designs on one population, and recommends one."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pydantic import TypeAdapter, ValidationError

from propensity.model.errors import InvalidInput
from propensity.model.spec import Design, Optimal, OptimalOptions, SafeOptimal, Spec
from propensity.planning.answers import Basis, ContextCount, Forecast, Plan, Reference
from propensity.planning.candidates import Candidate
from propensity.planning.forecast import ab_tests, forecast
from propensity.planning.goal import Goal
from propensity.planning.options import PlanOptions
from propensity.planning.population import Aim, Population
from propensity.planning.search import Tuned, Tuner
from propensity.tables.source import Notice

# Bias never shrinks and no interval shows it, so a biased design must cut the error to this share.
BIASED_MUST_REACH = 0.8
# A tuned design's slight lead proves nothing on a log, whose noise it has fitted too, nor for a
# lift, which may come from other actions than those forecast.
TUNED_MUST_REACH = 0.95
# A comparison also shows `contrast` at this `min_value_ratio`, as the price of logging safely.
SUGGESTED_RATIO = 0.98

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
_SIMPLE_PAGE_DESIGNS = ({"kind": "uniform"}, {"kind": "epsilon_greedy", "epsilon": 0.1})


def compare(
    population: Population,
    options: PlanOptions,
    asked: Sequence[Candidate] | None,
    *,
    current: Design | None,
    basis: Basis,
    contexts: ContextCount,
    warnings: Sequence[Notice],
) -> Plan:
    """`current` is the experiment's design. `warnings` are those about the population."""
    goal, spec, notices = Goal.of(options, population), population.spec, list(warnings)
    if options.n is None:
        goal = replace(goal, n=_likely_length(population, goal, current))
    if asked is None:
        forecasts = _all_that_apply(population, goal, current)
        allowed = _keeping_safety(forecasts, current, notices)
    else:
        forecasts = allowed = _those_asked(population, asked, goal, current)

    best = _best(allowed, goal.aim, goal, basis)
    best_for_differences = _best(allowed, "compare", goal, basis) if population.rivals else None
    notices += _bias_notice("recommended", best)
    if best_for_differences and goal.aim == "values":
        notices += _bias_notice("recommended_for_differences", best_for_differences)
    pairs, split = ab_tests(population, goal)
    return Plan(
        **options.model_dump(include={"level", "min_lift", "power", "looks", "decisions_per_day"}),
        goal=goal.aim,
        n=goal.n,
        margin=goal.margin,
        horizon=spec.horizon,
        slate=spec.slate,
        ramp=spec.ramp,
        baseline=spec.baseline,
        baseline_value=goal.baseline_value,
        basis=basis,
        contexts=contexts,
        designs=forecasts,
        reference=_reference(population, goal, forecasts),
        ab_test=pairs,
        ab_test_of_all=split,
        recommended=best.design,
        recommended_for_differences=best_for_differences and best_for_differences.design,
        warnings=[*notices, *_assumptions(spec, goal, best)],
    )


def _likely_length(population: Population, goal: Goal, current: Design | None) -> int:
    """The fewest decisions that an optimal design needs, or else the horizon."""
    needs = []
    for fields in _optimal_designs(population.spec, goal.aim, current)[:3]:
        with suppress(InvalidInput):  # a context lacks what this design reads
            (candidate,) = _CANDIDATES.validate_python([fields])
            tuned = Tuner(population, goal.n).settle(candidate)
            needs.append(forecast(population, tuned, goal, current=False).decisions_needed)
    return min(filter(None, needs), default=population.spec.horizon)


def _those_asked(
    population: Population, asked: Sequence[Candidate], goal: Goal, current: Design | None
) -> list[Forecast]:
    tuner, forecasts = Tuner(population, goal.n, goal.aim), []
    for at, candidate in enumerate(asked):
        try:
            tuned = tuner.settle(candidate)
            Spec.model_validate(dict(population.spec) | {"design": tuned.design})
            forecasts.append(forecast(population, tuned, goal, current=tuned.design == current))
        except ValidationError as error:
            reason = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise InvalidInput("design_does_not_apply", f"designs[{at}]: {reason}") from None
        except InvalidInput as problem:
            raise InvalidInput(problem.code, f"designs[{at}]: {problem.detail}") from None
    return forecasts


def _optimal_designs(spec: Spec, aim: Aim, current: Design | None) -> list[dict[str, Any]]:
    """They keep the options of the current design, so that applying one loses none."""
    options = current.model_dump() if isinstance(current, OptimalOptions) else {}
    safety = {"min_value_ratio": options.pop("min_value_ratio", None)}
    designs = [options | safety | {"kind": "neyman"}]
    if spec.baseline is not None and len(spec.targets) > 1:
        designs.append(options | safety | {"kind": "contrast"})
    designs.append(options | {"kind": "on_policy"})
    if aim == "compare" and safety["min_value_ratio"] is None:
        designs.append(options | {"kind": "contrast", "min_value_ratio": SUGGESTED_RATIO})
    if spec.slate is None:
        designs.append(options | {"kind": "minimax"})
    return designs


def _all_that_apply(population: Population, goal: Goal, current: Design | None) -> list[Forecast]:
    optimal = _optimal_designs(population.spec, goal.aim, current)
    simple = _SIMPLE_DESIGNS if population.spec.slate is None else _SIMPLE_PAGE_DESIGNS
    tuner, forecasts = Tuner(population, goal.n, goal.aim), []
    for candidate in _CANDIDATES.validate_python([*optimal, *simple]):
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
    if not safe or ratio(current) is None:
        return forecasts
    message = (
        f"The experiment must earn {ratio(current):g} of the baseline's reward, so only designs "
        "that keep that promise were considered for the recommendation."
    )
    notices.append(Notice(code="safety_kept", message=message))
    return safe


def _best(forecasts: list[Forecast], aim: Aim, goal: Goal, basis: Basis) -> Forecast:
    """Of those that reach the goal, if any do, the one with the least error after the handicaps,
    or the soonest to find a lift. Of equal ones, the first.
    """

    def needs(entry: Forecast) -> list[int | None]:
        if aim == "values":
            return [entry.samples_needed]
        return [gap.decisions_needed for gap in entry.differences.values()]

    def cost(entry: Forecast) -> float:
        if aim == "values":
            return entry.mse
        return max(filter(None, needs(entry))) if goal.test and able else entry.difference_mse or 0

    def handicapped(entry: Forecast) -> float:
        if entry.biased:
            return cost(entry) / BIASED_MUST_REACH
        is_doubtful = entry.tuned and (basis == "log" or (goal.test and aim == "compare"))
        return cost(entry) / (TUNED_MUST_REACH if is_doubtful else 1)

    able = [entry for entry in forecasts if all(needs(entry))]
    scored = [(handicapped(entry), entry) for entry in able or forecasts]
    least = min(score for score, _ in scored) * (1 + 1e-6)
    return next(entry for score, entry in scored if score <= least)


def _assumptions(spec: Spec, goal: Goal, best: Forecast) -> Iterator[Notice]:
    if spec.slate is not None:
        yield Notice(
            code="click_model_assumed",
            message="A slot is taken to earn its position's weight times its action's reward, "
            "whatever else is on the page. Under wrong weights even the verdict's sign can be "
            "wrong, so fit them first with /calibrate. An A/B test assumes nothing of the kind.",
        )
    if spec.ramp < 1:
        yield Notice(
            code="ramped",
            message=f"Only {100 * spec.ramp:g}% of decisions follow a design, and the rest the "
            "baseline. Counts are of all decisions. The A/B test still splits all the traffic, "
            "and parameters are tuned, and their curves drawn, for a ramp of 1.",
        )
    if goal.aim == "compare" and goal.test and best.decisions_needed is None:
        yield Notice(
            code="lift_out_of_reach",
            message="No design would find this lift for every target: one takes the same actions "
            "as the baseline, or logging leaves out actions that could hide the lift. Check the "
            "targets, the ramp and the designs' `biased`.",
        )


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
