"""A cache, bounded in bytes, that never serves a value read more than a second ago."""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Hashable
from time import monotonic
from typing import Generic, NamedTuple, TypeVar

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")

# How long a value is served. It counts from the start of its read, so a slow read adds nothing.
LEASE_SECONDS = 0.8


class _Entry(NamedTuple, Generic[Value]):
    asked_at: float
    value: Value
    size_bytes: int


class LeasedCache(Generic[Key, Value]):
    """Each value expires by itself, so workers need not tell each other of a change."""

    def __init__(self, max_bytes: int, size_of: Callable[[Value], int]) -> None:
        self._max_bytes = max_bytes
        self._size_of = size_of
        self._entries: OrderedDict[Key, _Entry[Value]] = OrderedDict()
        self._loading: dict[Key, tuple[float, asyncio.Task[Value]]] = {}
        self._expired_at = 0.0
        self.size_bytes = 0

    def fresh(self, key: Key) -> Value | None:
        entry = self._entries.get(key)
        return entry.value if entry is not None and self._holds(entry.asked_at) else None

    def load(self, key: Key, read: Callable[[Value | None], Awaitable[Value]]) -> Awaitable[Value]:
        """Call `read` with the stale value, if any. Concurrent loads of one key share the call."""
        loading = self._loading.get(key)
        if loading is None or not self._holds(loading[0]):
            now = monotonic()
            loading = self._loading[key] = now, asyncio.create_task(self._read(key, now, read))
        return asyncio.shield(loading[1])

    def forget(self, key: Key) -> None:
        self._loading.pop(key, None)  # a read under way may have begun before the change
        self._remove(key)

    def expire_all(self) -> None:
        self._expired_at = monotonic()

    def _holds(self, asked_at: float) -> bool:
        return asked_at > self._expired_at and monotonic() < asked_at + LEASE_SECONDS

    async def _read(
        self, key: Key, asked_at: float, read: Callable[[Value | None], Awaitable[Value]]
    ) -> Value:
        stale = self._entries.get(key)
        try:
            value = await read(stale.value if stale else None)
        finally:
            if is_latest := self._loading.get(key, (None,))[0] == asked_at:
                del self._loading[key]
        if is_latest:
            self._keep(key, _Entry(asked_at, value, self._size_of(value)))
        return value

    def _keep(self, key: Key, entry: _Entry[Value]) -> None:
        # A value in use is read again once a lease, so the oldest read is the least recently used.
        self._remove(key)
        if entry.size_bytes <= self._max_bytes:
            self._entries[key] = entry
            self.size_bytes += entry.size_bytes
            while self.size_bytes > self._max_bytes:
                self.size_bytes -= self._entries.popitem(last=False)[1].size_bytes

    def _remove(self, key: Key) -> None:
        if (entry := self._entries.pop(key, None)) is not None:
            self.size_bytes -= entry.size_bytes
