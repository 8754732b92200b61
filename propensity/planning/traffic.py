"""The choices that a plan is made on: contexts in its body, stored ones, or recent requests."""

from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

from propensity.design.allocation import target_distributions
from propensity.design.choice import Choice
from propensity.design.error import threshold_scales
from propensity.model.context import Context, Floats
from propensity.model.errors import InvalidInput
from propensity.model.spec import Spec
from propensity.model.stored import SampledRequest, StoredExperiment
from propensity.planning.answers import ContextCount
from propensity.planning.page_population import PagePopulation
from propensity.planning.population import Population, WeightedChoice, in_context
from propensity.planning.sampling import Budget, Share, changed_meanwhile, sample_contexts
from propensity.tables.source import Notice

Moments = Callable[[Choice], tuple[Floats, Floats]]  # E[r] and E[r²] of each eligible action


class Traffic(NamedTuple):
    requests: dict[str, SampledRequest]
    shares: dict[str, Share]
    contexts: ContextCount
    notices: list[Notice]

    def population(self, spec: Spec, moments: Moments) -> Population:
        found = sum(self.shares[id_].weight for id_ in self.requests)  # below 1 if one was deleted
        choices = []
        for id_, (context, eligible, slots) in self.requests.items():
            with in_context(id_):
                choice = Choice(context, eligible)
                means, squares = moments(choice)
            weight = self.shares[id_].weight / found
            scales = threshold_scales(means, squares)
            share = self.shares[id_].traffic
            choices.append(
                WeightedChoice(
                    id_, choice, weight, means * weight, squares * weight, scales, share, slots
                )
            )
        return (Population if spec.slate is None else PagePopulation)(spec, choices)


def traffic_of_body(contexts: Mapping[str, Context], spec: Spec) -> Traffic:
    shares = {id_: (context.share, len(context.actions)) for id_, context in contexts.items()}
    used, sampled = sample_contexts(shares, Budget.of(spec))
    requests = {id_: SampledRequest(contexts[id_], None, None) for id_ in used}
    return _traffic("body", requests, used, len(shares), sampled)


def traffic_of_experiment(
    stored: StoredExperiment, spec: Spec, source: Literal["stored", "requests"] | None
) -> Traffic:
    shares = stored.shares()
    recent = [] if source == "stored" else stored.recent_requests()
    if source == "requests" or (recent and not shares):
        return _traffic_of_requests(recent, spec)
    used, sampled = sample_contexts(shares, Budget.of(spec))
    requests = {c.id: SampledRequest(c.context, None, None) for c in stored.contexts(list(used))}
    if not requests:
        raise changed_meanwhile()
    traffic = _traffic("stored", requests, used, len(shares), sampled)
    if recent:
        message = (
            "The experiment also gets inline requests, which are not in these figures. To plan "
            "for them, set `source` to 'requests'."
        )
        traffic.notices.append(Notice(code="inline_requests_left_out", message=message))
    return traffic


def _traffic_of_requests(recent: list[SampledRequest], spec: Spec) -> Traffic:
    """A request from before a target was added may lack its scores, and is passed over."""
    usable = {}
    refusal = InvalidInput(
        "no_contexts", "the experiment has no recent inline request to plan for; send some to /act"
    )
    for at, request in enumerate(recent, start=1):
        try:
            with in_context(id_ := f"request {at}"):
                target_distributions(spec, Choice(request.context, request.eligible))
            usable[id_] = request
        except InvalidInput as problem:
            refusal = problem
    if not usable:
        raise refusal
    shares = {id_: (1.0, len(request.context.actions)) for id_, request in usable.items()}
    used, sampled = sample_contexts(shares, Budget.of(spec))
    return _traffic("requests", {id_: usable[id_] for id_ in used}, used, len(recent), sampled)


def _traffic(
    source: Literal["body", "stored", "requests"],
    requests: dict[str, SampledRequest],
    shares: dict[str, Share],
    total: int,
    sampled: bool,
) -> Traffic:
    count = ContextCount(source=source, total=total, used=len(requests), sampled=sampled)
    notices = []
    if source == "requests":
        message = (
            f"The figures come from a sample of {count.used:,} recent inline requests, and so "
            "have a sampling error of their own."
        )
        notices.append(Notice(code="requests_sampled", message=message))
    elif sampled:
        message = (
            f"The figures come from {count.used:,} of the {total:,} contexts, drawn by share, and "
            "so have a sampling error of their own."
        )
        notices.append(Notice(code="contexts_sampled", message=message))
    return Traffic(requests, shares, count, notices)
