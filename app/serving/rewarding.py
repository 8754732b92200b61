"""From requests for rewards and activations to their receipts."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from time import monotonic

from app.serving import receipts, reward_rules
from app.serving.catalog import Catalog
from app.serving.grouping import Grouper
from app.serving.messages import ActivateRequest, Activation, Receipt, RewardRequest
from app.store import experiments, outcomes, rewards
from app.store.experiments import Experiment
from app.store.keys import Partition
from app.store.partitions import MAX_PER_CALL
from app.store.rewards import Decided, Reward, Status
from app.store.store import Store
from propensity.model.context_body import check_id_length
from propensity.model.errors import Problem
from propensity.model.spec import Spec

# Of the deadline: enough for the shards that still answer, once a look-up has used all of it.
GRACE_SHARE = 0.08


@dataclass(slots=True)
class _Pending:
    """A valid reward on its way to Redis."""

    request: RewardRequest
    experiment: Experiment
    partition: Partition
    metric: str | None
    position: int | None
    write: Reward | bytes | None = None  # bytes are an outcome's draft
    result: tuple[Status, float] | Problem = (Status.UNKNOWN, 0.0)


class Rewarder:
    def __init__(self, store: Store, catalog: Catalog, deadline_seconds: float) -> None:
        async def read_specs(name: str, asks: list[None]) -> list[dict[str, Spec]]:
            return [await experiments.past_specs(redis, name)] * len(asks)

        redis, grouping = store.redis, (MAX_PER_CALL, deadline_seconds)
        self._limits = store.settings
        self._catalog = catalog
        self._deadline_seconds = deadline_seconds
        self._spec_reads = Grouper(read_specs, *grouping)
        self._look_ups = Grouper(partial(rewards.look_up, redis), *grouping)
        self._rewards = Grouper(partial(rewards.record, redis), *grouping)
        self._outcomes = Grouper(partial(outcomes.append, redis), *grouping)
        self._activations = Grouper(partial(rewards.activate, redis), *grouping)
        self._known_specs: dict[str, tuple[Experiment, Mapping[str, Spec]]] = {}

    async def reward(self, requests: Sequence[RewardRequest]) -> list[Receipt | Problem]:
        started = monotonic()
        found = await self._experiments(requests)
        checked = [self._checked(request, found[request.experiment]) for request in requests]
        valid = [each for each in checked if isinstance(each, _Pending)]
        if unresolved := [each for each in valid if each.write is None]:
            await self._resolve(unresolved, started)
            await asyncio.gather(
                self._write_rewards(valid, started), self._write_outcomes(valid, started)
            )
        else:
            await self._write_rewards(valid, started)
        return [
            it
            if isinstance(it, Problem)
            else receipts.for_reward(it.request, it.metric, it.position, it.result)
            for it in checked
        ]

    async def activate(self, requests: Sequence[ActivateRequest]) -> list[Activation | Problem]:
        started = monotonic()
        found = await self._experiments(requests)
        checked = [self._addressed(request, found[request.experiment]) for request in requests]
        writes = [write for write in checked if not isinstance(write, Problem)]
        stored = iter(await self._activations.submit_each(writes, self._seconds_left(started)))
        return [
            write if isinstance(write, Problem) else receipts.for_activation(request, next(stored))
            for request, write in zip(requests, checked, strict=True)
        ]

    def _seconds_left(self, started: float) -> float | None:
        """For the next call to Redis. None is a whole deadline, which costs no further timer."""
        grace, used = GRACE_SHARE * self._deadline_seconds, monotonic() - started
        return None if used < grace else max(self._deadline_seconds - used, grace)

    async def _experiments(
        self, requests: Sequence[RewardRequest | ActivateRequest]
    ) -> dict[str, Experiment | Problem]:
        async def one(name: str) -> Experiment | Problem:
            try:
                return await self._catalog.experiment(name)
            except Problem as problem:
                return problem

        names = list({request.experiment for request in requests})
        if len(names) == 1:  # spares a task
            return {names[0]: await one(names[0])}
        return dict(zip(names, await asyncio.gather(*map(one, names)), strict=True))

    def _addressed(
        self, request: ActivateRequest, experiment: Experiment | Problem
    ) -> tuple[Partition, bytes] | Problem:
        if isinstance(experiment, Problem):
            return experiment
        try:
            check_id_length("event_id", request.event_id, self._limits)
        except Problem as problem:
            return problem
        raw_id = request.event_id.encode()
        return experiment.partition(raw_id), raw_id

    def _checked(
        self, request: RewardRequest, experiment: Experiment | Problem
    ) -> _Pending | Problem:
        if isinstance(experiment, Problem):
            return experiment
        try:
            reward_rules.check(request, experiment.spec, self._limits)
        except Problem as problem:
            return problem
        raw_id, metric = request.event_id.encode(), reward_rules.metric_of(request)
        it = _Pending(request, experiment, experiment.partition(raw_id), metric, request.position)
        if metric is None and request.action is None:
            it.write = Reward(raw_id, request.reward, request.position or 0)
        return it

    async def _resolve(self, pending: Sequence[_Pending], started: float) -> None:
        """Give a write or a result to those that name a metric or an action, by their decision."""
        asks = [(it.partition, it.request.event_id.encode()) for it in pending]
        found = await self._look_ups.submit_each(asks, self._seconds_left(started))
        read_now: dict[str, Mapping[str, Spec] | Problem] = {}
        for it, decided in zip(pending, found, strict=True):
            try:
                if isinstance(decided, Problem):
                    it.result = decided
                elif it.metric is None:
                    self._resolve_action(it, decided)
                else:
                    specs = await self._specs(it, decided, read_now, started)
                    self._resolve_outcome(it, decided, specs)
            except Problem as problem:
                it.result = problem

    @staticmethod
    def _resolve_action(it: _Pending, decided: Decided | None) -> None:
        raw_id, value = it.request.event_id.encode(), it.request.reward
        if decided is None:
            it.write = _late(raw_id)
        else:
            it.position = reward_rules.position_in(decided.record, it.request)
            it.write = Reward(raw_id, value, it.position, decided.time_us)

    @staticmethod
    def _resolve_outcome(it: _Pending, decided: Decided | None, specs: Mapping[str, Spec]) -> None:
        request, spec = it.request, it.experiment.spec
        if decided is None:
            it.position, draft = reward_rules.outcome_of_unseen(request, spec, specs)
        else:
            it.position, draft = reward_rules.outcome_of_decision(request, decided, spec, specs)
        it.write = _late(request.event_id.encode()) if draft is None else draft

    async def _specs(
        self,
        it: _Pending,
        decided: Decided | None,
        read_now: dict[str, Mapping[str, Spec] | Problem],
        started: float,
    ) -> Mapping[str, Spec]:
        """All of the experiment's specs. They are read again if one may be newer than we know."""
        name = it.experiment.name
        known_for, specs = self._known_specs.get(name, (None, {}))
        if (
            known_for == it.experiment
            and (decided is None or reward_rules.spec_digest(decided.record) in specs)
            and any(it.metric in spec.metrics for spec in specs.values())
        ):
            return specs
        if name not in read_now:
            left = self._seconds_left(started)
            (read_now[name],) = await self._spec_reads.submit_each([(name, None)], left)
        if isinstance(fresh := read_now[name], Problem):
            raise fresh
        if it.experiment.digest not in fresh:
            raise experiments.not_found(name)
        self._known_specs[name] = it.experiment, fresh
        return fresh

    async def _write_rewards(self, pending: Sequence[_Pending], started: float) -> None:
        ours = [(it, it.write) for it in pending if isinstance(it.write, Reward)]
        writes = [(it.partition, write) for it, write in ours]
        results = await self._rewards.submit_each(writes, self._seconds_left(started))
        for (it, _), result in zip(ours, results, strict=True):
            it.result = result

    async def _write_outcomes(self, pending: Sequence[_Pending], started: float) -> None:
        ours = [(it, it.write) for it in pending if isinstance(it.write, bytes)]
        writes = [(it.partition, write) for it, write in ours]
        results = await self._outcomes.submit_each(writes, self._seconds_left(started))
        for (it, _), result in zip(ours, results, strict=True):
            it.result = result


def _late(event_id: bytes) -> Reward:
    """A reward that no decision can take, as none was made at 1 µs. Redis counts it as late."""
    return Reward(event_id, 0.0, decided_us=1)
