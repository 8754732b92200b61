"""Spares pages the wait for a service that keeps failing."""

import logging
import threading
from time import monotonic

logger = logging.getLogger("propensity_client")

FAILURES_IN_A_ROW = 5


class Breaker:
    """After several failed calls in a row, lets one through each pause until one succeeds."""

    def __init__(self, pause_seconds: float) -> None:
        self._pause_seconds = pause_seconds
        self._lock = threading.Lock()
        self._failures = 0
        self._closed_until = 0.0

    def allows(self) -> bool:
        with self._lock:
            if self._failures < FAILURES_IN_A_ROW:
                return True
            if monotonic() < self._closed_until:
                return False
            self._closed_until = monotonic() + self._pause_seconds
            return True

    def succeeded(self) -> None:
        with self._lock:
            self._failures = 0

    def failed(self, reason: str) -> None:
        with self._lock:
            self._failures += 1
            self._closed_until = monotonic() + self._pause_seconds
            if self._failures == FAILURES_IN_A_ROW:
                logger.warning("Showing defaults until Propensity answers again: %s", reason)
