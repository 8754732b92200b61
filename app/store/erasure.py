"""Erasing a user or a context from Redis. Every step is safe to repeat."""

import asyncio
from contextlib import suppress
from typing import Any, NamedTuple

from app.settings import Settings
from app.store import contexts, decisions, mending, sample
from app.store.codec import STAMP, decode_decision
from app.store.connection import Connection
from app.store.experiments import Experiment, Identity
from app.store.keys import Partition
from app.store.partitions import PAGE, TIME_BYTES, script
from propensity.model.context import FALLBACK_CONTEXT
from propensity.model.errors import NotFound, Unavailable


class Found(NamedTuple):
    event_id: str
    time_us: int
    ticket: bytes


async def find(
    redis: Connection, experiment: Identity, *, user: str | None = None, context: str | None = None
) -> list[Found]:
    """The decisions of that user or context: open, closed and deferred. It reads all of them."""
    wanted = [id_.encode() for id_ in (user, context) if id_ is not None]
    found: set[Found] = set()

    def consider(event_id: bytes, value: bytes) -> None:
        if any(id_ in value for id_ in wanted):
            time_us, _, record = decode_decision(value)
            if (user is not None and record.user == user) or (
                context is not None and record.context == context
            ):
                closes = value[STAMP.size - TIME_BYTES : STAMP.size]
                found.add(Found(event_id.decode(), time_us, closes + event_id))

    for partition in experiment.partitions:
        async for page in mending.scan(redis, partition):
            for field, value in page.items():
                if _is_decision(field, value):
                    consider(field[1 + TIME_BYTES :] if field[0] == 0xFF else field, value)
        # A closed decision moves to another field when its id is used again, and a scan that is
        # under way can miss it in both.
        async for tickets, values in decisions.read_closed(redis, partition, seal=False):
            for ticket, value in zip(tickets, values, strict=True):
                consider(ticket[TIME_BYTES:], value)
    return sorted(found)


def _is_decision(field: bytes, value: bytes) -> bool:
    """Notes and outcomes are shorter than any decision."""
    return field[0] != 0xFE and len(value) > STAMP.size


_ERASE = script(
    """
    for _, ticket in ipairs(ARGV) do
        redis.call('HDEL', hash, (find(ticket)))
        redis.call('ZREM', closing, ticket, WAITING .. ticket)
    end
    """,
    flags="allow-oom",
)


async def erase_decisions(redis: Connection, experiment: Identity, found: list[Found]) -> None:
    tickets: dict[Partition, list[bytes]] = {}
    for each in found:
        tickets.setdefault(experiment.partition(each.event_id.encode()), []).append(each.ticket)
    for partition, group in tickets.items():
        for start in range(0, len(group), PAGE):
            await redis.run(_ERASE, partition.decisions, *group[start : start + PAGE])


async def erase_rest(
    redis: Connection,
    experiment: Experiment,
    *,
    user: str | None = None,
    context: str | None = None,
) -> None:
    """All that is not in the log: sampled requests, and the stored context unless it is `*`."""
    await sample.erase(redis, experiment, user, context)
    if context not in (None, FALLBACK_CONTEXT):
        with suppress(NotFound):
            await contexts.delete(redis, experiment, str(context))


async def rewrite_embedded_file(redis: Connection, settings: Settings) -> None:
    """Erased bytes stay in Redis's append-only file until it is rewritten. This has the embedded
    store do that, and waits for it. Another Redis is left to its operator."""
    server = (await redis.describe_servers("dir"))[0]
    if server.get("dir") != str(settings.data_dir.resolve() / "store"):
        return
    await _after_rewrite(redis)  # one that is under way started before the erasure
    with suppress(Unavailable):  # refused if the store has just started one by itself
        await redis.call("BGREWRITEAOF")
    if (await _after_rewrite(redis))["aof_last_bgrewrite_status"] != "ok":
        raise Unavailable(
            "store_unavailable",
            "The rows are erased, but the embedded store could not rewrite its file, which still "
            "has their bytes. Free some disk space, and send the request again.",
        )


async def _after_rewrite(redis: Connection) -> dict[str, Any]:
    while True:
        (server,) = await redis.describe_servers()
        if not (server["aof_rewrite_in_progress"] or server["aof_rewrite_scheduled"]):
            return server
        await asyncio.sleep(0.05)
