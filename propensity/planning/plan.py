"""A plan from estimates: how each design will do, before anything is logged."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError

from propensity.design.choice import Choice
from propensity.design.rewards import stated_second_moments
from propensity.model.context import Context, Floats
from propensity.model.context_body import check_id_length
from propensity.model.errors import InvalidInput, shown
from propensity.model.limits import Limits
from propensity.model.spec import OptimalOptions, Spec
from propensity.model.stored import StoredExperiment
from propensity.model.validation import invalid
from propensity.planning.answers import Plan
from propensity.planning.comparison import compare
from propensity.planning.options import PlanOptions, PlanRequest
from propensity.planning.population import in_context
from propensity.planning.traffic import traffic_of_body, traffic_of_experiment
from propensity.tables.source import Notice


def plan(request: PlanRequest, stored: StoredExperiment | None, limits: Limits) -> Plan:
    """`stored` is the experiment that the request names, if it names one."""
    if stored is None:
        given = {
            name: getattr(request, name) for name in ("targets", "baseline", "reward", "slate")
        }
        spec = _changed(Spec(), **given, ramp=request.ramp, horizon=request.horizon)
        traffic = traffic_of_body(_contexts_in_body(request, spec, limits), spec)
    else:
        spec = spec_to_plan(stored, request)
        traffic = traffic_of_experiment(stored, spec, request.source)
    second_moment = _second_moment_name(request, spec)

    def moments(choice: Choice) -> tuple[Floats, Floats]:
        means = _true_means(choice, request.truth, spec.reward.max)
        return means, _true_second_moments(choice, means, second_moment, spec.reward.max)

    return compare(
        traffic.population(spec, moments),
        request,
        request.designs,
        current=None if stored is None else spec.design,
        basis="estimates" if request.truth is None else "truth",
        contexts=traffic.contexts,
        warnings=[*_notices(request, spec), *traffic.notices],
    )


def plan_from_dict(body: Mapping[str, Any], limits: Limits) -> dict[str, Any]:
    """The body of `/plan` to its answer, for a caller that has no stored experiments."""
    if body.get("experiment") is not None:
        raise InvalidInput(
            "invalid_request",
            "Only the service has stored experiments. Give `targets` and `contexts` instead.",
        )
    try:
        request = PlanRequest.model_validate(dict(body))
    except ValidationError as error:
        raise invalid(error) from None
    return plan(request, None, limits).model_dump(mode="json")


def spec_to_plan(stored: StoredExperiment, options: PlanOptions, **changes: object) -> Spec:
    """The experiment's spec, with what the options put in its place."""
    if not stored.spec.targets:
        raise InvalidInput(
            "no_targets",
            f"experiment {stored.name!r} has no target whose error could be predicted; add one",
        )
    return _changed(stored.spec, **changes, ramp=options.ramp, horizon=options.horizon)


def _changed(spec: Spec, **changes: object) -> Spec:
    """A change that is None is not made."""
    try:
        made = {name: new for name, new in changes.items() if new is not None}
        return Spec.model_validate(dict(spec) | made)
    except ValidationError as error:
        raise invalid(error) from None


def _contexts_in_body(request: PlanRequest, spec: Spec, limits: Limits) -> dict[str, Context]:
    contexts = {}
    for id_, body in (request.contexts or {}).items():
        check_id_length("context id", id_, limits)
        with in_context(id_):
            contexts[id_] = body.to_context(spec.reward.max, limits)
    return contexts


def _true_second_moments(
    choice: Choice, means: Floats, name: str | None, reward_max: float
) -> Floats:
    """A stated E[r²] below μ², which no reward can have, counts as μ²."""
    if name is None:
        return means * reward_max
    return np.maximum(stated_second_moments(choice, name, reward_max), means * means)


def _true_means(choice: Choice, truth: str | None, reward_max: float) -> Floats:
    if truth is None:
        if choice.estimates is None:
            raise InvalidInput(
                "missing_estimates",
                "a forecast needs rewards, and there are no estimates; add some, or give `truth`",
            )
        return choice.estimates
    means = choice.score_set(truth)
    possible = (means >= 0) & (means <= reward_max)
    if not possible.all():
        at = int(possible.argmin())
        value = "no value" if np.isnan(means[at]) else f"{means[at]:g}"
        raise InvalidInput(
            "bad_truth",
            f"the truth {truth!r} gives action {shown(choice.action(at))} {value}; "
            f"give every action a reward from 0 to reward.max ({reward_max:g})",
        )
    return means


def _second_moment_name(request: PlanRequest, spec: Spec) -> str | None:
    """One for all designs, so that their errors can be compared."""
    if request.second_moment is not None or request.truth is not None:
        return request.second_moment
    designs = [spec.design, *(request.designs or ())]
    named = {d.second_moment for d in designs if isinstance(d, OptimalOptions) and d.second_moment}
    if len(named) > 1:
        raise InvalidInput(
            "ambiguous_second_moment",
            f"the designs name the second moments {sorted(named)}; "
            "say which to take as true with the request's own `second_moment`",
        )
    return next(iter(named), None)


def _notices(request: PlanRequest, spec: Spec) -> list[Notice]:
    found = {}
    if request.truth is None:
        found["estimates_taken_as_true"] = (
            "This forecast takes the estimates as the true rewards, which flatters the designs "
            "that rely on them. To see what errors in them cost, name a score set in `truth`."
        )
    if spec.reward.max != 1 and _second_moment_name(request, spec) is None:
        found["worst_case_variance"] = (
            f"Rewards are taken to be 0 or {spec.reward.max:g}, the worst case for variance. "
            "For rewards in between, name a score set of E[r²] in `second_moment`."
        )
    return [Notice(code=code, message=message) for code, message in found.items()]
