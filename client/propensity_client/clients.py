"""The two clients.

httpx's timeouts bound each step of a request, not their sum or a name's look-up. So the request
runs in a thread or a task, and the caller waits for that no longer than its deadline.
"""

import asyncio
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from time import monotonic
from typing import Any, Self

import httpx

from .base import CONNECTIONS, PAUSED, TOO_SLOW, Base
from .messages import Error, Event, Id, Page, act_body, default_page, page_of

CLOSE_SECONDS = 10.0


class Client(Base):
    """Make one for the process, and share it among threads."""

    def act(self, experiment: str, *, default: Iterable[Id] | Id = (), **fields: Any) -> Page:
        """A decision, or `default` if none comes in time. `fields` are those of `/act`."""
        self._require_open()
        deadline, body = monotonic() + self._timeout, act_body(experiment, fields)
        if not self._breaker.allows():
            return default_page(default, PAUSED)
        asking = self._threads.submit(self._ask, experiment, body, deadline)
        try:
            return self._settle(asking.result(deadline - monotonic()), default)
        except TimeoutError:
            return self._settle(TOO_SLOW, default)

    def reward(
        self,
        page: Page | Event | None,
        reward: float,
        *,
        position: int | None = None,
        action: Id | None = None,
        metric: str | None = None,
        reward_id: Id | None = None,
    ) -> bool:
        """Queue a reward. False if the page was not logged, or the queue is full."""
        return self._reward(page, reward, position, action, metric, reward_id)

    def activate(self, page: Page | Event | None) -> bool:
        """Queue the news that a deferred page was seen. False as for `reward`."""
        return self._activate(page)

    def flush(self, timeout: float = CLOSE_SECONDS) -> bool:
        """Wait until nothing is queued, and say whether that came about in time."""
        return self._outbox.flush(timeout)

    def close(self, timeout: float = CLOSE_SECONDS) -> bool:
        """Send what is queued. False if some of it had to be dropped."""
        self._threads.shutdown(wait=False)
        self._http.close()
        return self._stop(timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _start(self) -> None:
        super()._start()
        self._http = httpx.Client(**self._http_options)
        self._threads = ThreadPoolExecutor(CONNECTIONS, "propensity-act")

    def _ask(self, experiment: str, body: bytes, deadline: float) -> Page | Error | str:
        outcome: Page | str = TOO_SLOW
        for left in self._tries(deadline):
            try:
                outcome = page_of(experiment, self._http.post("/act", content=body, timeout=left))
            except httpx.HTTPError as error:
                outcome = repr(error)
            except Error as error:
                return error
            if isinstance(outcome, Page):
                break
        return outcome


class AsyncClient(Base):
    """The same for asyncio. Use it from one event loop."""

    async def act(self, experiment: str, *, default: Iterable[Id] | Id = (), **fields: Any) -> Page:
        """A decision, or `default` if none comes in time. `fields` are those of `/act`."""
        self._require_open()
        deadline, body = monotonic() + self._timeout, act_body(experiment, fields)
        if not self._breaker.allows():
            return default_page(default, PAUSED)
        asking = asyncio.create_task(self._ask(experiment, body, deadline))
        self._tasks.add(asking)
        asking.add_done_callback(self._tasks.discard)
        await asyncio.wait([asking], timeout=deadline - monotonic())
        return self._settle(asking.result() if asking.done() else TOO_SLOW, default)

    async def reward(
        self,
        page: Page | Event | None,
        reward: float,
        *,
        position: int | None = None,
        action: Id | None = None,
        metric: str | None = None,
        reward_id: Id | None = None,
    ) -> bool:
        """Queue a reward. False if the page was not logged, or the queue is full."""
        return self._reward(page, reward, position, action, metric, reward_id)

    async def activate(self, page: Page | Event | None) -> bool:
        """Queue the news that a deferred page was seen. False as for `reward`."""
        return self._activate(page)

    async def flush(self, timeout: float = CLOSE_SECONDS) -> bool:
        """Wait until nothing is queued, and say whether that came about in time."""
        return await asyncio.to_thread(self._outbox.flush, timeout)

    async def close(self, timeout: float = CLOSE_SECONDS) -> bool:
        """Send what is queued. False if some of it had to be dropped."""
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._http.aclose()
        return await asyncio.to_thread(self._stop, timeout)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def _start(self) -> None:
        super()._start()
        self._http = httpx.AsyncClient(**self._http_options)
        self._tasks: set[asyncio.Task[Page | Error | str]] = set()

    async def _ask(self, experiment: str, body: bytes, deadline: float) -> Page | Error | str:
        outcome: Page | str = TOO_SLOW
        for left in self._tries(deadline):
            try:
                response = await self._http.post("/act", content=body, timeout=left)
                outcome = page_of(experiment, response)
            except httpx.HTTPError as error:
                outcome = repr(error)
            except Error as error:
                return error
            if isinstance(outcome, Page):
                break
        return outcome
