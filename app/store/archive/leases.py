"""Leases in Redis, which keep replicas from doing the same work. Nothing's safety rests on one."""

import asyncio
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from app.store.connection import Connection, Script
from app.store.keys import Partition
from propensity.model.errors import Unavailable

LEASE_MS = 6000

_TAKE = Script(
    """
    local holder, lease_ms = unpack(ARGV)
    if (redis.call('GET', KEYS[1]) or holder) ~= holder then return 0 end
    redis.call('SET', KEYS[1], holder, 'PX', lease_ms)
    return 1
    """,
    flags="allow-oom",
)
_GIVE_UP = Script(
    "if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end",
    flags="allow-oom",
)


@asynccontextmanager
async def lease(redis: Connection, partition: Partition, purpose: str) -> AsyncIterator[bool]:
    """Yields whether we hold it. It is renewed while the event loop runs."""
    key, holder = [f"propensity:{{{partition.name}}}:lease:{purpose}"], secrets.token_hex(8)

    async def renew() -> None:
        while True:
            await asyncio.sleep(LEASE_MS / 3000)
            with suppress(Unavailable):
                await redis.run(_TAKE, key, holder, LEASE_MS)

    if not await redis.run(_TAKE, key, holder, LEASE_MS):
        yield False
        return
    renewing = asyncio.create_task(renew())
    try:
        yield True
    finally:
        renewing.cancel()
        with suppress(Unavailable):
            await redis.run(_GIVE_UP, key, holder)
