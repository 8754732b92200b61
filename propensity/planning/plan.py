"""A plan from estimates: how each design will do, before anything is logged."""

from collections.abc import Iterable, Mapping

import numpy as np

from propensity.design.choice import Choice
from propensity.design.error import sufficient_probabilities
from propensity.design.rewards import stated_second_moments
from propensity.model.context import Context, Floats
from propensity.model.context_body import check_id_length
from propensity.model.errors import InvalidInput, shown
from propensity.model.limits import Limits
from propensity.model.spec import OptimalOptions, RewardRule, Spec
from propensity.model.stored import StoredExperiment
from propensity.planning.answers import ContextCount, Plan
from propensity.planning.comparison import compare
from propensity.planning.forecast import Goal
from propensity.planning.options import PlanRequest
from propensity.planning.population import Population, Situation, in_context
from propensity.planning.sampling import Share, changed_meanwhile, sample_contexts
from propensity.tables.source import Notice


def plan(request: PlanRequest, stored: StoredExperiment | None, limits: Limits) -> Plan:
    """`stored` is the experiment that the request names, if it names one."""
    contexts: Iterable[tuple[str, Context]]
    if stored is None:
        reward = request.reward or RewardRule()
        spec = Spec(targets=request.targets or {}, baseline=request.baseline, reward=reward)
        inline = _inline_contexts(request, spec, limits)
        shares = {id_: (context.share, len(context.actions)) for id_, context in inline.items()}
        used, sampled = sample_contexts(shares, len(spec.targets))
        contexts = ((id_, inline[id_]) for id_ in used)
    else:
        spec = spec_with_targets(stored)
        shares = stored.shares()
        used, sampled = sample_contexts(shares, len(spec.targets))
        contexts = ((found.id, found.context) for found in stored.contexts(list(used)))

    situations = _situations(dict(contexts), used, spec, request)
    count = ContextCount(total=len(shares), used=len(situations), sampled=sampled)
    return compare(
        Population(spec, situations),
        request.designs,
        Goal(request.n, request.margin, request.level),
        current=None if stored is None else spec.design,
        basis="estimates" if request.truth is None else "truth",
        contexts=count,
        warnings=_notices(request, spec, count),
    )


def spec_with_targets(stored: StoredExperiment) -> Spec:
    if not stored.spec.targets:
        raise InvalidInput(
            "no_targets",
            f"experiment {stored.name!r} has no target whose error could be predicted; add one",
        )
    return stored.spec


def _inline_contexts(request: PlanRequest, spec: Spec, limits: Limits) -> dict[str, Context]:
    contexts = {}
    for id_, body in (request.contexts or {}).items():
        check_id_length("context id", id_, limits)
        with in_context(id_):
            contexts[id_] = body.to_context(spec.reward.max, limits)
    return contexts


def _situations(
    contexts: Mapping[str, Context], shares: Mapping[str, Share], spec: Spec, request: PlanRequest
) -> list[Situation]:
    if not contexts:
        raise changed_meanwhile()
    found = sum(shares[id_].weight for id_ in contexts)  # below 1 if one was deleted meanwhile
    second_moment = _second_moment_name(request, spec)
    situations = []
    for id_, context in contexts.items():
        with in_context(id_):
            choice = Choice(context)
            means = _true_means(choice, request.truth, spec.reward.max)
            moments = _true_second_moments(choice, means, second_moment, spec.reward.max)
        thresholds = sufficient_probabilities(means, moments, request.n * shares[id_].traffic)
        weight = shares[id_].weight / found
        situations.append(
            Situation(id_, choice, weight, means * weight, moments * weight, thresholds)
        )
    return situations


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


def _notices(request: PlanRequest, spec: Spec, contexts: ContextCount) -> list[Notice]:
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
    if contexts.sampled:
        found["contexts_sampled"] = (
            f"The figures come from {contexts.used:,} of the {contexts.total:,} contexts, drawn "
            "by share, and so have a sampling error of their own."
        )
    return [Notice(code=code, message=message) for code, message in found.items()]
