"""A worker's part in sampling inline requests. Serving only keeps a reference to a few of them."""

import asyncio
import random
from contextlib import suppress
from dataclasses import dataclass, field
from time import monotonic

from app.serving.messages import ActRequest
from app.store import sample
from app.store.connection import Connection
from app.store.experiments import Experiment
from propensity.model.eligibility import Eligibility
from propensity.model.errors import Problem, Unavailable
from propensity.model.limits import Limits
from propensity.model.stored import SampledRequest

FLUSH_SECONDS = 1.0
# How many requests a flush adds: many until the sample is full, then few, so that it spans longer.
WHILE_FILLING, WHEN_FULL = 64, 1
# A request with more numbers than this could not be kept in `sample.MAX_REQUEST_BYTES` anyway.
MAX_NUMBERS = sample.MAX_REQUEST_BYTES // 8
HELD_NUMBERS = 2 * MAX_NUMBERS


@dataclass(slots=True)
class _Reservoir:
    """A uniform sample of the requests since the last flush."""

    experiment: Experiment
    room: int
    since: float = field(default_factory=monotonic)
    seen: int = 0
    requests: list[ActRequest] = field(default_factory=list)


class RequestSample:
    def __init__(self, redis: Connection, limits: Limits) -> None:
        self._redis = redis
        self._limits = limits
        self._reservoirs: dict[str, _Reservoir] = {}
        self._full: set[str] = set()  # uids

    def offer(self, experiment: Experiment, request: ActRequest) -> None:
        reservoir = self._reservoirs.get(experiment.name)
        if reservoir is None or reservoir.experiment.uid != experiment.uid:
            room = WHEN_FULL if experiment.uid in self._full else WHILE_FILLING
            reservoir = self._reservoirs[experiment.name] = _Reservoir(experiment, room)
        reservoir.seen += 1
        held = reservoir.requests
        at = len(held) if len(held) < reservoir.room else int(random.random() * reservoir.seen)
        if at < reservoir.room and (numbers := _numbers_in(request)) <= MAX_NUMBERS:
            reservoir.experiment = experiment
            held[at : at + 1] = [request]
            if len(held) * numbers > HELD_NUMBERS:
                reservoir.room = len(held)

    async def flush_all(self) -> None:
        for name in list(self._reservoirs):
            await self.flush(name)

    async def flush(self, name: str) -> None:
        """If Redis is away or full the requests are dropped: it is only a sample."""
        if (reservoir := self._reservoirs.pop(name, None)) is None:
            return
        experiment = reservoir.experiment
        if entries := await asyncio.to_thread(self._entries, reservoir):
            with suppress(Unavailable):
                age = monotonic() - reservoir.since
                is_full = await sample.add(self._redis, experiment, entries, age)
                (self._full.add if is_full else self._full.discard)(experiment.uid)

    def _entries(self, reservoir: _Reservoir) -> list[bytes]:
        experiment, entries = reservoir.experiment, []
        for request in reservoir.requests:
            with suppress(Problem):  # the spec has changed since, and no longer takes it
                context = request.to_context(experiment.spec.reward.max, self._limits)
                eligible = None
                if request.is_restricted:
                    eligibility = Eligibility(request.candidates, request.exclude or ())
                    eligible = eligibility.indices(context.actions)
                sampled = SampledRequest(context, eligible, request.size)
                entries.append(sample.entry(experiment, request.user, request.context, sampled))
        return [entry for entry in entries if len(entry) <= sample.MAX_REQUEST_BYTES]


def _numbers_in(request: ActRequest) -> int:
    lists = [request.actions, request.estimates, *(request.scores or {}).values()]
    return sum(len(each) for each in (*lists, request.candidates, request.exclude) if each)
