"""Concurrent requests share one call to Redis, and so one round trip and one fsync."""

import asyncio
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from typing import Generic, TypeVar

from propensity.model.errors import Problem, Unavailable

Key = TypeVar("Key", bound=Hashable)
Item = TypeVar("Item")
Result = TypeVar("Result")

# While Redis works on one group, the next can already be on its way.
CALLS_IN_FLIGHT = 2
TIMEOUT_CODE = "store_timeout"
# See `Grouper.give_way`. A larger group is a sign of full load, where no time may be spent idle.
GIVE_WAY_SECONDS, GIVE_WAY_TO_ITEMS = 0.002, 8


@dataclass(slots=True)
class _Group(Generic[Item, Result]):
    items: list[Item] = field(default_factory=list)
    waiters: list[tuple[asyncio.Future[Sequence[Result]], int, int]] = field(default_factory=list)
    timer: asyncio.TimerHandle | None = None
    way_clear: asyncio.Event | None = None

    def succeed(self, results: Sequence[Result]) -> None:
        for waiter, start, end in self._take_waiters():
            if not waiter.done():
                waiter.set_result(results[start:end])

    def fail(self, error: Exception) -> None:
        for waiter, _, _ in self._take_waiters():
            if not waiter.done():
                waiter.set_exception(error)

    def _take_waiters(self) -> list[tuple[asyncio.Future[Sequence[Result]], int, int]]:
        if self.timer is not None:
            self.timer.cancel()
        waiters, self.waiters, self.items = self.waiters, [], []
        return waiters


@dataclass(slots=True)
class _Lane(Generic[Item, Result]):
    groups: deque[_Group[Item, Result]] = field(default_factory=deque)
    senders: set[asyncio.Task[None] | None] = field(default_factory=set)


class Grouper(Generic[Key, Item, Result]):
    """Sends the items of one key together. No item is held back to make a group larger.

    Each key has its own queue, so a shard that hangs delays only its own partitions. A group that
    is not answered by its deadline fails, and if it has not been sent yet it never is.
    """

    def __init__(
        self,
        send: Callable[[Key, list[Item]], Awaitable[Sequence[Result]]],
        max_items: int,
        deadline_seconds: float,
    ) -> None:
        self._send = send
        self._max_items = max_items
        self._deadline_seconds = deadline_seconds
        self._lanes: dict[Key, _Lane[Item, Result]] = {}
        self._last_sent: _Group[Item, Result] = _Group()
        self._loop = asyncio.get_running_loop()

    def submit(self, key: Key, items: list[Item]) -> Awaitable[Sequence[Result]]:
        """The results of `items`, in their order."""
        if len(items) > self._max_items:
            return self._submit_in_parts(key, items)
        if (lane := self._lanes.get(key)) is None:
            lane = self._lanes[key] = _Lane()
        group = lane.groups[-1] if lane.groups else None
        if group is None or not group.waiters or len(group.items) + len(items) > self._max_items:
            group = self._open_group(key, lane)
        waiter: asyncio.Future[Sequence[Result]] = self._loop.create_future()
        start = len(group.items)
        group.items += items
        group.waiters.append((waiter, start, len(group.items)))
        return waiter

    async def submit_each(
        self, items: Sequence[tuple[Key, Item]], within_seconds: float | None = None
    ) -> Sequence[Result | Problem]:
        """The result of each (key, item). One key's failure leaves the others' results whole.

        `within_seconds` is for a caller with less time left than the deadline.
        """
        if len(items) == 1 and within_seconds is None:
            try:
                return await self.submit(items[0][0], [items[0][1]])
            except Problem as problem:
                return [problem]
        by_key: dict[Key, list[Item]] = defaultdict(list)
        for key, item in items:
            by_key[key].append(item)
        answers = [self.submit(key, group) for key, group in by_key.items()]
        if within_seconds is not None:
            answers = [asyncio.create_task(asyncio.wait_for(a, within_seconds)) for a in answers]
        results: dict[Key, Iterator[Result | Problem]] = {}
        for key, answer in zip(by_key, answers, strict=True):
            try:
                results[key] = iter(await answer)
            except TimeoutError:
                results[key] = repeat(too_slow())
            except Problem as problem:
                results[key] = repeat(problem)
        return [next(results[key]) for key, _ in items]

    async def give_way(self) -> None:
        """Before long work, wait a moment for the last call's results to reach their callers.

        A call takes several turns of the event loop. If each turn first did the work of all new
        requests, an early one would be answered only when the worker next fell idle.
        """
        if 0 < len((group := self._last_sent).items) <= GIVE_WAY_TO_ITEMS:
            if group.way_clear is None:
                group.way_clear = asyncio.Event()
                self._loop.call_later(GIVE_WAY_SECONDS, group.way_clear.set)
            await group.way_clear.wait()

    async def _submit_in_parts(self, key: Key, items: list[Item]) -> list[Result]:
        results: list[Result] = []
        for start in range(0, len(items), self._max_items):
            results += await self.submit(key, items[start : start + self._max_items])
        return results

    def _open_group(self, key: Key, lane: _Lane[Item, Result]) -> _Group[Item, Result]:
        group: _Group[Item, Result] = _Group()
        group.timer = self._loop.call_later(self._deadline_seconds, _expire, group)
        lane.groups.append(group)
        if len(lane.senders) < CALLS_IN_FLIGHT:
            lane.senders.add(self._loop.create_task(self._drain(key, lane)))
        return group

    async def _drain(self, key: Key, lane: _Lane[Item, Result]) -> None:
        try:
            while lane.groups:
                group = lane.groups.popleft()
                try:
                    if group.waiters:
                        self._last_sent = group
                        group.succeed(await self._send(key, group.items))
                except Exception as error:
                    group.fail(error)
                if group.way_clear is not None:
                    group.way_clear.set()
        finally:
            lane.senders.discard(asyncio.current_task())
            if not lane.senders:
                del self._lanes[key]


def _expire(group: _Group[Item, Result]) -> None:
    group.fail(too_slow())


def too_slow() -> Unavailable:
    return Unavailable(
        TIMEOUT_CODE, "Redis did not answer within the deadline. Retry with the same ids."
    )
