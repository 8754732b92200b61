"""What the blocking and the asynchronous client share."""

import logging
import os
import ssl
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from time import monotonic
from typing import Any

import httpx

from .breaker import Breaker
from .messages import Error, Event, Id, Page, check_slot, default_page, encode
from .outbox import ACTIVATE, REWARD, Counts, Outbox

logger = logging.getLogger("propensity_client")

TRIES = 3
CONNECTIONS = 64
TOO_SLOW = "no answer within the timeout"
PAUSED = "calls are paused, as the last few failed"

_open_clients: "weakref.WeakSet[Base]" = weakref.WeakSet()


class Base:
    def __init__(
        self,
        url: str,
        key: str | None = None,
        timeout: float = 0.1,
        *,
        raise_errors: bool = True,
        pause: float = 2.0,
        max_queued: int = 100_000,
        on_error: Callable[[Error], object] | None = None,
        verify: ssl.SSLContext | bool = True,
    ) -> None:
        """`timeout` is the most seconds that `act` takes, retries included.

        With `raise_errors` false, `act` gives the default on a 4xx too. After five failed calls in
        a row, only one call every `pause` seconds goes out until one succeeds. At most
        `max_queued` rewards and activations wait to be sent; `on_error` is told, on another
        thread, of each that the service refuses. `verify` is httpx's.
        """
        if httpx.URL(url).scheme not in ("http", "https"):
            raise ValueError(f"url={url!r} has no scheme: write it as http://127.0.0.1:8000.")
        for name, value in (("timeout", timeout), ("pause", pause), ("max_queued", max_queued)):
            if not 0 < value <= 1e9:
                raise ValueError(f"{name}={value!r} cannot work: give a number above 0, to 1e9.")
        headers = {"Content-Type": "application/json"}
        if key:
            headers["Authorization"] = f"Bearer {key}"
        self._http_options: dict[str, Any] = {
            "base_url": url,
            "headers": headers,
            "verify": httpx.create_ssl_context(verify),
            "limits": httpx.Limits(
                max_connections=CONNECTIONS, max_keepalive_connections=CONNECTIONS
            ),
            "trust_env": False,  # a proxy meant for the internet must not sit in a page's path
        }
        self._timeout, self._raise_errors, self._pause = timeout, raise_errors, pause
        self._max_queued, self._on_error = max_queued, on_error
        self._start()
        _open_clients.add(self)

    @property
    def counts(self) -> Counts:
        return self._outbox.counts()

    def _start(self) -> None:
        """Make all that a forked child cannot share with its parent: threads, locks, sockets."""
        self._breaker = Breaker(self._pause)
        self._outbox = Outbox(httpx.Client(**self._http_options), self._max_queued, self._on_error)

    def _stop(self, timeout: float) -> bool:
        _open_clients.discard(self)
        return self._outbox.close(timeout)

    def _require_open(self) -> None:
        if self not in _open_clients:
            raise RuntimeError("The client has been closed: make a new one.")

    def _tries(self, deadline: float) -> Iterator[float]:
        """The seconds left, once for each try that there is time for."""
        for _ in range(TRIES):
            if (left := deadline - monotonic()) > 0:
                yield left

    def _settle(self, outcome: Page | Error | str, default: Iterable[Id] | Id) -> Page:
        if isinstance(outcome, str):
            self._breaker.failed(outcome)
            return default_page(default, outcome)
        self._breaker.succeeded()
        if isinstance(outcome, Page):
            return outcome
        if self._raise_errors:
            raise outcome
        logger.warning("Showing the default, as Propensity said: %s", outcome)
        return default_page(default, str(outcome))

    def _reward(
        self,
        page: Page | Event | None,
        reward: float,
        position: int | None,
        action: Id | None,
        metric: str | None,
        reward_id: Id | None,
    ) -> bool:
        if isinstance(page, Page) and page.logged:
            check_slot(page, position, action)
        if metric is not None and reward_id is None:  # or our own retry could be summed twice
            reward_id = uuid.uuid4().hex
        slot = {"position": position, "action": action}
        return self._queue(
            REWARD, page, reward=float(reward), metric=metric, reward_id=reward_id, **slot
        )

    def _activate(self, page: Page | Event | None) -> bool:
        return self._queue(ACTIVATE, page)

    def _queue(self, route: str, page: Page | Event | None, **fields: object) -> bool:
        self._require_open()
        event = page.event if isinstance(page, Page) else page
        if event is None:
            return False
        given = {name: value for name, value in fields.items() if value is not None}
        return self._outbox.put(route, encode(Event(*event)._asdict() | given))


def _restart_in_child() -> None:
    for client in _open_clients:
        client._outbox.abandon()
        client._start()


with suppress(AttributeError):  # Windows has no fork
    os.register_at_fork(after_in_child=_restart_in_child)
