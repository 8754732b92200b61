"""A worker's part in recording outages: its heartbeat, and the rewards that it has refused."""

import asyncio
from time import monotonic
from typing import NamedTuple

from app.store import outages
from app.store.connection import Connection

BEAT_SECONDS = 0.5
# A worker that starts and finds no beat this recent is the only one, so none was serving before it.
GAP_AT_START_SECONDS = 1.0
# Names cannot be checked while Redis is down. Past this many, a refusal counts for all experiments.
MAX_NAMES = 1000


class _Refusals(NamedTuple):
    first: float  # by `monotonic`, as is `last`
    last: float
    number: int


class OutageWatch:
    def __init__(self, redis: Connection) -> None:
        self._redis = redis
        self._longest_gap = GAP_AT_START_SECONDS
        self._refusals: dict[str | None, _Refusals] = {}
        self._reporting = asyncio.Lock()
        self._is_listening = True

    def stop_beating(self) -> None:
        """A worker that is draining accepts no connections, so it must not pass for serving."""
        self._is_listening = False

    @property
    def has_refusals(self) -> bool:
        return bool(self._refusals)

    def refused(self, experiment: str, asked_at: float) -> None:
        """Note a 503 for a reward or an activation that arrived at that `monotonic` time."""
        has_room = experiment in self._refusals or len(self._refusals) < MAX_NAMES
        name = experiment if has_room else None
        first, _, number = self._refusals.get(name, (asked_at, 0, 0))
        self._refusals[name] = _Refusals(min(first, asked_at), monotonic(), number + 1)

    async def beat(self) -> None:
        """Beat, and report the refusals so far. If Redis is still away they are kept."""
        if self._is_listening:
            await outages.beat(self._redis, self._longest_gap)
            self._longest_gap = outages.GAP_SECONDS
        if self._refusals:
            async with self._reporting:
                await self._report()

    async def _report(self) -> None:
        # Asked apart from the beat, which may have waited through the outage for its answer.
        sent = monotonic()
        now_us = await outages.now_us(self._redis)
        answered = monotonic()
        for name, refusals in list(self._refusals.items()):
            # Redis read its clock between `sent` and `answered`; each end takes the safe side.
            start_us = now_us + int((refusals.first - answered) * 1e6)
            end_us = now_us + int((refusals.last - sent) * 1e6)
            stretch = outages.Stretch(start_us, end_us, refusals.number)
            await outages.report(self._redis, name, stretch)
            latest = self._refusals.pop(name)
            if more := latest.number - refusals.number:  # they came during the report
                self._refusals[name] = latest._replace(number=more)
