"""What Redis did with a reward or an activation, as the answer to its sender."""

from app.runtime import telemetry
from app.serving.messages import ActivateRequest, Activation, Receipt, RewardRequest
from app.store.codec import DECISION_FORMAT, unknown_format
from app.store.rewards import Status
from propensity.model.errors import Conflict, InvalidInput, NotFound, Problem, shown


def for_reward(
    request: RewardRequest,
    metric: str | None,
    position: int | None,
    stored: tuple[Status, float] | Problem,
) -> Receipt | Problem:
    if isinstance(stored, Problem):
        return stored
    status, number = stored
    counters = telemetry.of_experiment(request.experiment)
    match status:
        case Status.RECORDED | Status.NOT_ACTIVATED:
            (counters.rewards if metric is None else counters.outcomes).inc()
            if status is Status.NOT_ACTIVATED:
                counters.rewards_before_activation.inc()
            return Receipt(request.event_id, number, "recorded", position, metric)
        case Status.DUPLICATE:
            return Receipt(request.event_id, number, "duplicate", position, metric)
        case Status.CONFLICT:
            counters.conflicting_rewards.inc()
            return _conflict(request, metric, position, number)
        case Status.NEEDS_SLOT:
            return missing_slot(request)
        case Status.NO_SUCH_SLOT:
            return no_such_position(request, int(number))
        case Status.LATER_FORMAT:
            return unknown_format("A stored decision", int(number), DECISION_FORMAT)
    counters.late_rewards.inc()
    # One code for both: once a closed decision is archived, Redis cannot tell them apart.
    cause = "has closed" if status is Status.CLOSED else "has closed, or the event is unknown"
    name = "reward" if metric is None else f"metrics.{metric}"
    return NotFound(
        "event_not_open",
        f"Event {shown(request.event_id)} takes no reward: its {metric or 'reward'} window "
        f"{cause}. Send the event_id that /act answered, within {name}.window_seconds, or "
        "lengthen the window.",
    )


def for_activation(
    request: ActivateRequest, stored: tuple[Status, float] | Problem
) -> Activation | Problem:
    if isinstance(stored, Problem):
        return stored
    status, number = stored
    counters = telemetry.of_experiment(request.experiment)
    if status is Status.RECORDED:
        counters.activations.inc()
        return Activation(request.event_id, "activated")
    if status is Status.DUPLICATE:
        return Activation(request.event_id, "duplicate")
    if status is Status.LATER_FORMAT:
        return unknown_format("A stored decision", int(number), DECISION_FORMAT)
    counters.late_activations.inc()
    return NotFound(
        "event_not_open",
        f"Event {shown(request.event_id)} cannot be activated: its window has closed, or it is "
        "unknown. Send the event_id that /act answered, within reward.window_seconds.",
    )


def missing_slot(request: RewardRequest) -> InvalidInput:
    return InvalidInput(
        "missing_slot",
        f"Event {shown(request.event_id)} is a slate, so a reward must name its slot. Send "
        "`position` (from 1) or `action`.",
    )


def no_such_position(request: RewardRequest, slots: int) -> InvalidInput:
    return InvalidInput(
        "unknown_slot",
        f"`position` is {request.position}, but event {shown(request.event_id)} has no position "
        f"after {slots}. Send one that /act answered; they count from 1.",
    )


def _conflict(
    request: RewardRequest, metric: str | None, position: int | None, first: float
) -> Conflict:
    event = f"Event {shown(request.event_id)}" + (f" at position {position}" if position else "")
    if metric is None:
        has, remedy = "the reward", "send one per event, and further outcomes under `metrics`"
    else:
        has = f"for reward_id {shown(request.reward_id)} the {metric}"
        remedy = "give each outcome a reward_id of its own"
    return Conflict(
        "reward_conflict",
        f"{event} already has {has} {first!r}, so {request.reward!r} was not recorded. "
        f"The first reward counts: {remedy}.",
    )
