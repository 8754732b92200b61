"""Decisions and rewards are answered only once Redis has them."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import TypeVar

from app.runtime import telemetry
from app.serving.catalog import Catalog
from app.serving.drafting import Draft, Drafter
from app.serving.grouping import TIMEOUT_CODE, Grouper
from app.serving.messages import ActRequest, Decision, Receipt, RewardRequest
from app.store import decisions, rewards
from app.store.codec import Record
from app.store.experiments import Experiment
from app.store.keys import Partition
from app.store.partitions import MAX_PER_CALL, Fenced
from app.store.rewards import Reward, Status
from app.store.store import Store
from propensity.model.context_body import check_id_length
from propensity.model.errors import Conflict, InvalidInput, NotFound, Problem, shown

Request = TypeVar("Request", ActRequest, RewardRequest)
Answer = TypeVar("Answer", Decision, Receipt)

# Of the deadline: enough for the shards that still answer, once a look-up has used all of it.
GRACE_SHARE = 0.08


class Recorder:
    """Both methods answer every request, in order, with its result or its own problem."""

    def __init__(self, store: Store, catalog: Catalog, deadline_seconds: float) -> None:
        self._limits = store.settings
        self._catalog = catalog
        self._grace_seconds = GRACE_SHARE * deadline_seconds
        self._drafter = Drafter(catalog, store.settings)
        self._writes = Grouper(
            partial(decisions.write, store.redis), MAX_PER_CALL, deadline_seconds
        )
        self._rewards = Grouper(
            partial(rewards.record, store.redis), MAX_PER_CALL, deadline_seconds
        )

    async def act(self, requests: Sequence[ActRequest]) -> list[Decision | Problem]:
        return await self._past_fences(self._act, requests)

    async def reward(self, requests: Sequence[RewardRequest]) -> list[Receipt | Problem]:
        return await self._past_fences(self._reward, requests)

    async def _past_fences(
        self,
        attempt: Callable[[Sequence[Request]], Awaitable[list[Answer | Problem]]],
        requests: Sequence[Request],
    ) -> list[Answer | Problem]:
        """A fence says that the cached experiment was deleted: look its name up again, once."""
        answers = await attempt(requests)
        if Fenced in map(type, answers):
            fenced = [at for at, answer in enumerate(answers) if isinstance(answer, Fenced)]
            for name in {requests[at].experiment for at in fenced}:
                self._catalog.forget_experiment(name)
            again = await attempt([requests[at] for at in fenced])
            for at, answer in zip(fenced, again, strict=True):
                answers[at] = answer
        return answers

    async def _act(self, requests: Sequence[ActRequest]) -> list[Decision | Problem]:
        drafts = await self._drafter.draft_all(requests)
        writes = [draft.write for draft in drafts if isinstance(draft, Draft)]
        left = self._seconds_left(drafts) if len(writes) < len(drafts) else None
        stored = iter(await self._writes.submit_each(writes, left))
        answers: list[Decision | Problem] = []
        new: dict[str, int] = {}  # counted here, as a metric takes a lock for every increment
        for request, draft in zip(requests, drafts, strict=True):
            if isinstance(draft, Problem):
                answers.append(draft)
            elif (earlier := next(stored)) is not None:
                answers.append(_repeated(request, draft.event_id, earlier))
            elif isinstance(record := draft.outcome, Problem):
                answers.append(record)
            else:
                answers.append(_decision(draft.event_id, record))
                name = request.experiment
                new[name] = new.get(name, 0) + 1
                if record.fallback:
                    telemetry.of_experiment(name).fallbacks.inc()
        for name, count in new.items():
            telemetry.of_experiment(name).decisions.inc(count)
        return answers

    async def _reward(self, requests: Sequence[RewardRequest]) -> list[Receipt | Problem]:
        names = list({request.experiment for request in requests})
        lookups = map(self._experiment, names)
        found = [await next(lookups)] if len(names) == 1 else await asyncio.gather(*lookups)
        by_name = dict(zip(names, found, strict=True))
        checked = [self._checked(request, by_name[request.experiment]) for request in requests]
        writes = [write for write in checked if not isinstance(write, Problem)]
        stored = iter(await self._rewards.submit_each(writes, self._seconds_left(found)))
        return [
            write if isinstance(write, Problem) else _receipt(request, next(stored))
            for request, write in zip(requests, checked, strict=True)
        ]

    def _seconds_left(self, looked_up: Sequence[object]) -> float | None:
        """For a batch's writes. None is a whole deadline."""
        for result in looked_up:
            if isinstance(result, Problem) and result.code == TIMEOUT_CODE:
                return self._grace_seconds
        return None

    async def _experiment(self, name: str) -> Experiment | Problem:
        try:
            return await self._catalog.experiment(name)
        except Problem as problem:
            return problem

    def _checked(
        self, request: RewardRequest, experiment: Experiment | Problem
    ) -> tuple[Partition, Reward] | Problem:
        if isinstance(experiment, Problem):
            return experiment
        try:
            check_id_length("event_id", request.event_id, self._limits)
        except Problem as problem:
            return problem
        if request.reward > experiment.spec.reward.max:
            return InvalidInput(
                "reward_out_of_range",
                f"`reward` is {request.reward!r}, above the experiment's reward.max "
                f"({experiment.spec.reward.max:g}). Cap the reward, or raise reward.max.",
            )
        raw_id = request.event_id.encode()
        return experiment.partition(raw_id), Reward(raw_id, request.reward)


def _decision(event_id: str, record: Record) -> Decision:
    return Decision(
        event_id, record.action, record.propensity, record.design, record.version, record.fallback
    )


def _repeated(request: ActRequest, event_id: str, earlier: Record | Problem) -> Decision | Problem:
    if isinstance(earlier, Problem):
        return earlier
    if earlier.context != request.context:
        return Conflict(
            "event_id_reused",
            f"Event {shown(event_id)} was decided for another context than "
            f"{shown(request.context)}. Give each decision an event_id of its own.",
        )
    telemetry.of_experiment(request.experiment).repeats.inc()
    return _decision(event_id, earlier)


def _receipt(request: RewardRequest, stored: tuple[Status, float] | Problem) -> Receipt | Problem:
    if isinstance(stored, Problem):
        return stored
    outcome, reward = stored
    counters = telemetry.of_experiment(request.experiment)
    if outcome is Status.RECORDED:
        counters.rewards.inc()
        return Receipt(request.event_id, reward, "recorded")
    if outcome is Status.DUPLICATE:
        return Receipt(request.event_id, reward, "duplicate")
    event = f"Event {shown(request.event_id)}"
    if outcome is Status.CONFLICT:
        counters.conflicting_rewards.inc()
        return Conflict(
            "reward_conflict",
            f"{event} already has the reward {reward!r}, so {request.reward!r} was not recorded. "
            "The first reward counts: send one per event.",
        )
    counters.late_rewards.inc()
    # One code for both: once a closed decision is archived, Redis cannot tell them apart.
    cause = "has closed" if outcome is Status.CLOSED else "has closed, or the event is unknown"
    return NotFound(
        "event_not_open",
        f"{event} takes no reward: its reward window {cause}. Send the event_id that /act "
        "answered, within reward.window_seconds, or lengthen the window.",
    )
