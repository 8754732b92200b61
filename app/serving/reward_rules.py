"""Whether a reward fits its decision and its metric, and what is then written."""

import secrets
from collections.abc import Iterable, Mapping
from math import ceil

from app.serving import receipts
from app.serving.messages import RewardRequest
from app.store import outcomes
from app.store.codec import Record
from app.store.outcomes import Subject
from app.store.rewards import Decided
from propensity.model.context_body import check_id_length
from propensity.model.errors import InvalidInput, shown
from propensity.model.limits import Limits
from propensity.model.spec import Metric, Spec


def metric_of(request: RewardRequest) -> str | None:
    """None is the built-in `reward`."""
    return None if request.metric == "reward" else request.metric


def check(request: RewardRequest, spec: Spec, limits: Limits) -> None:
    """All that can be checked without the decision."""
    check_id_length("event_id", request.event_id, limits)
    if request.action is not None:
        check_id_length("action", request.action, limits)
    if request.reward_id is not None:
        check_id_length("reward_id", request.reward_id, limits)
    if metric_of(request) is None and request.reward > spec.reward.max:
        raise _above_max(request, "reward", spec.reward.max)


def position_in(record: Record, request: RewardRequest) -> int:
    """The slot that the request names, from 1. A single action is in slot 1."""
    actions = [record.action] if record.page is None else record.page.actions
    if request.position is not None and request.position > len(actions):
        raise receipts.no_such_position(request, len(actions))
    if request.action is None:
        if request.position is None and record.page is not None:
            raise receipts.missing_slot(request)
        return request.position or 1
    event, action = f"event {shown(request.event_id)}", shown(request.action)
    if request.action not in actions:
        raise InvalidInput(
            "unknown_slot",
            f"`action` is {action}, but {event} showed {shown(list(actions), 200)}. Send one of "
            "those.",
        )
    position = actions.index(request.action) + 1
    if request.position not in (None, position):
        raise InvalidInput(
            "unknown_slot",
            f"`position` is {request.position}, but {event} showed {action} at position "
            f"{position}. Send the position or the action alone.",
        )
    return position


def spec_digest(record: Record) -> str:
    return record.version.partition("-")[0]


def outcome_of_decision(
    request: RewardRequest, decided: Decided, current: Spec, specs: Mapping[str, Spec]
) -> tuple[int | None, bytes | None]:
    """The slot and the draft of an outcome whose decision Redis still has. No draft: it is late."""
    name, record = str(request.metric), decided.record
    _check_metric(request, current, specs.values())
    slot = position_in(record, request)
    position = None if record.page is None else slot
    if (metric := specs[spec_digest(record)].metrics.get(name)) is None:
        return position, None  # the spec did not have the metric when this was decided
    reward_id = _reward_id(request, metric)
    subject = Subject(request.event_id, name, position, None, reward_id, decided.time_us)
    closes_us = decided.time_us + ceil(metric.window_seconds * 1e6)
    return position, outcomes.draft(subject, request.reward, closes_us, decided.is_waiting)


def outcome_of_unseen(
    request: RewardRequest, current: Spec, specs: Mapping[str, Spec]
) -> tuple[int | None, bytes | None]:
    """The same for an event that is archived or unknown. Redis cannot say which, nor under which
    spec it was decided, so the outcome is taken if any spec could have an open window for it."""
    name = str(request.metric)
    metric = _check_metric(request, current, specs.values())
    having = [spec for spec in specs.values() if name in spec.metrics]
    slots = max(spec.slate.size if spec.slate else 1 for spec in having)
    if request.position is not None and request.position > slots:
        raise receipts.no_such_position(request, slots)
    if request.position is None and request.action is None and all(s.slate for s in having):
        raise receipts.missing_slot(request)
    # A decision stays in Redis for its reward window, so any window that is no longer has closed.
    if all(spec.metrics[name].window_seconds <= spec.reward.window_seconds for spec in having):
        return request.position, None
    reward_id = _reward_id(request, metric)
    subject = Subject(request.event_id, name, request.position, request.action, reward_id, None)
    return request.position, outcomes.draft(subject, request.reward)


def _check_metric(request: RewardRequest, current: Spec, specs: Iterable[Spec]) -> Metric:
    """The metric as it is now; if it has been removed, with the largest `max` that it has had."""
    name = str(request.metric)
    past = (spec.metrics[name] for spec in specs if name in spec.metrics)
    metric = current.metrics.get(name) or max(past, key=lambda each: each.max, default=None)
    if metric is None:
        raise InvalidInput(
            "unknown_metric",
            f"`metric` is {name!r}, but experiment {request.experiment!r} has only "
            f"{['reward', *current.metrics]}. Send one of those, or add it to `metrics`.",
        )
    if request.reward > metric.max:
        raise _above_max(request, f"metrics.{name}", metric.max)
    return metric


def _reward_id(request: RewardRequest, metric: Metric) -> str:
    if request.reward_id is not None:
        return request.reward_id
    # Only a sum is changed by a repeat. For the others, the same value again is a retry.
    return secrets.token_hex(12) if metric.combine == "sum" else f"={request.reward + 0.0!r}"


def _above_max(request: RewardRequest, rule: str, most: float) -> InvalidInput:
    return InvalidInput(
        "reward_out_of_range",
        f"`reward` is {request.reward!r}, above the experiment's {rule}.max ({most:g}). "
        f"Cap the reward, or raise {rule}.max.",
    )
