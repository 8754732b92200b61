"""Sends rewards and activations in batches, from a thread of its own."""

import atexit
import logging
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import httpx

from .messages import Error, error_of, is_temporary

logger = logging.getLogger("propensity_client")

# In this order, so that a page is activated no later than it is rewarded.
ROUTES = ACTIVATE, REWARD = "/activate/batch", "/reward/batch"
BATCH = 500
GATHER_SECONDS = 0.02
REQUEST_SECONDS = 5.0
FIRST_BACKOFF_SECONDS, LONGEST_BACKOFF_SECONDS = 0.05, 2.0
EXIT_SECONDS = 2.0


class Counts(NamedTuple):
    """What has become of the rewards and activations so far."""

    queued: int
    sent: int
    refused: int  # by the service, such as a reward after its window
    dropped: int  # as the queue was full, or the client closed before they could be sent


class Outbox:
    """A message stays queued until the service has answered it. Each is safe to send twice."""

    def __init__(
        self, http: httpx.Client, max_queued: int, on_error: Callable[[Error], object] | None
    ) -> None:
        self._http = http
        self._max_queued = max_queued
        self._on_error = on_error or (lambda error: logger.warning("Propensity said: %s", error))
        self._queues: dict[str, deque[bytes]] = {route: deque() for route in ROUTES}
        self._batch = BATCH
        self._queued = self._sent = self._refused = self._dropped = 0
        self._changed = threading.Condition()
        self._closed = threading.Event()
        threading.Thread(target=self._run, name="propensity-outbox", daemon=True).start()
        atexit.register(self.close, EXIT_SECONDS)

    def counts(self) -> Counts:
        with self._changed:
            return Counts(self._queued, self._sent, self._refused, self._dropped)

    def put(self, route: str, message: bytes) -> bool:
        with self._changed:
            if self._closed.is_set() or self._queued >= self._max_queued:
                self._dropped += 1
                if self._dropped.bit_count() == 1:  # the 1st, 2nd, 4th and so on
                    logger.error("%d rewards or activations were dropped.", self._dropped)
                return False
            self._queues[route].append(message)
            self._queued += 1
            self._changed.notify_all()
            return True

    def flush(self, seconds: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: not self._queued, seconds)

    def close(self, seconds: float) -> bool:
        atexit.unregister(self.close)
        is_empty = self.flush(seconds)
        with self._changed:
            if self._queued:
                logger.error("Closing with %d rewards or activations unsent.", self._queued)
            self._dropped += self._queued
            self._queued = 0
            self._closed.set()
            self._changed.notify_all()
        return is_empty

    def abandon(self) -> None:
        """In a forked child: what is queued is the parent's to send."""
        atexit.unregister(self.close)

    def _run(self) -> None:
        backoff = 0.0
        with self._http:
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: self._queued or self._closed.is_set())
                    gather = GATHER_SECONDS if self._queued < self._batch else 0.0
                if self._closed.wait(backoff or gather):
                    return
                must_retry = [self._send_batch(route) for route in ROUTES]
                backoff = _longer(backoff) if any(must_retry) else 0.0

    def _send_batch(self, route: str) -> bool:
        """Whether some of it must be sent again."""
        queue = self._queues[route]
        with self._changed:
            batch = [queue.popleft() for _ in range(min(len(queue), self._batch))]
        if not batch:
            return False
        errors = self._post(route, batch)
        again = [m for m, e in zip(batch, errors, strict=True) if e and is_temporary(e.status)]
        refused = [error for error in errors if error and not is_temporary(error.status)]
        for error in refused:
            try:
                self._on_error(error)
            except Exception:
                logger.exception("on_error failed.")
        with self._changed:
            if not self._closed.is_set():
                queue.extendleft(reversed(again))
                self._queued -= len(batch) - len(again)
                self._refused += len(refused)
                self._sent += errors.count(None)
                self._changed.notify_all()
        return bool(again)

    def _post(self, route: str, batch: list[bytes]) -> list[Error | None]:
        body = b'{"requests":[%s]}' % b",".join(batch)
        try:
            response = self._http.post(route, content=body, timeout=REQUEST_SECONDS)
            if response.status_code == 413 and len(batch) > 1:  # the service has a lower limit
                self._batch = len(batch) // 2
                return [_try_again("the batch was too large")] * len(batch)
            if not response.is_success:
                return [error_of(response)] * len(batch)
            results = response.json()["results"]
            return [_error_in(result) for result, _ in zip(results, batch, strict=True)]
        except (httpx.HTTPError, ValueError, KeyError, TypeError) as error:
            return [_try_again(repr(error))] * len(batch)


def _error_in(result: dict[str, Any]) -> Error | None:
    return Error(result["status"], result["code"], result["detail"]) if "code" in result else None


def _try_again(reason: str) -> Error:
    return Error(503, "no_answer", reason)


def _longer(backoff: float) -> float:
    return min(max(2 * backoff, FIRST_BACKOFF_SECONDS), LONGEST_BACKOFF_SECONDS)
