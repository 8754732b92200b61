"""Contexts in Redis: one value each, so that a reader sees all of an update or none of it."""

import heapq
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from itertools import islice
from typing import Final

from app.store import experiments
from app.store.codec import CONTEXT_FORMAT, CONTEXT_HEAD, ContextHead, context_head, unknown_format
from app.store.connection import Connection, Script, for_each
from app.store.experiments import Identity
from app.store.keys import Partition
from propensity.model.errors import NotFound, shown

PAGE = 500
UNCHANGED: Final = b""

_READ = Script(
    """
    local known_heads, values = ARGV, {}
    for i, key in ipairs(KEYS) do
        local known = known_heads[i]
        if known ~= '' and redis.call('GETRANGE', key, 0, #known - 1) == known then
            values[i] = ''
        else
            values[i] = redis.call('GET', key)
        end
    end
    return values
    """,
    flags="no-writes",
)


async def read(
    redis: Connection, partition: Partition, wanted: Sequence[tuple[str, bytes]]
) -> list[bytes | None]:
    """For each (id, head of the blob already known): the blob, UNCHANGED, or None if not stored."""
    keys = [partition.context(id_) for id_, _ in wanted]
    blobs: list[bytes | None] = await redis.run(_READ, keys, *(head for _, head in wanted))
    return blobs


async def get(redis: Connection, experiment: Identity, ids: Iterable[str]) -> dict[str, bytes]:
    """The blobs of those of `ids` that are stored."""

    async def part(partition: Partition) -> dict[str, bytes]:
        blobs = await read(redis, partition, [(id_, b"") for id_ in groups[partition]])
        return {id_: blob for id_, blob in zip(groups[partition], blobs, strict=True) if blob}

    groups = _grouped(experiment, ids)
    parts = await for_each(part, groups)
    return {id_: blob for blobs in parts for id_, blob in blobs.items()}


def not_found(experiment: Identity, id_: str) -> NotFound:
    return NotFound(
        "unknown_context",
        f"Experiment {experiment.name!r} has no context {shown(id_)}. Store it, or store the "
        "context `*` to answer for all that are not stored.",
    )


_HEADS = Script(
    f"""
    local heads = {{}}
    for i, key in ipairs(KEYS) do
        heads[i] = redis.call('GETRANGE', key, 0, {CONTEXT_HEAD.size - 1})
    end
    return heads
    """,
    flags="no-writes",
)


async def heads(
    redis: Connection, experiment: Identity, ids: Iterable[str]
) -> dict[str, ContextHead]:
    async def part(partition: Partition) -> dict[str, ContextHead]:
        group = groups[partition]
        found = await redis.run(_HEADS, [partition.context(id_) for id_ in group])
        return {id_: context_head(head) for id_, head in zip(group, found, strict=True) if head}

    groups = _grouped(experiment, ids)
    parts = await for_each(part, groups)
    return {id_: head for found in parts for id_, head in found.items()}


# KEYS: the set of ids, then the contexts. ARGV: an id and a blob for each; an empty blob deletes.
_CHANGE = f"""
    for i = 2, #KEYS do
        local format = string.byte(redis.call('GETRANGE', KEYS[i], 0, 0))
        if format and format > {CONTEXT_FORMAT} then return {{0, format}} end
    end
    local ids, deleted = KEYS[1], 0
    for i = 2, #KEYS do
        local id, blob = ARGV[2 * i - 3], ARGV[2 * i - 2]
        if blob == '' then
            redis.call('ZREM', ids, id)
            deleted = deleted + redis.call('UNLINK', KEYS[i])
        else
            redis.call('ZADD', ids, 0, id)
            redis.call('SET', KEYS[i], blob)
        end
    end
    return {{deleted}}
"""
_WRITE, _DELETE = Script(_CHANGE), Script(_CHANGE, flags="allow-oom")


async def put(redis: Connection, experiment: Identity, blobs: Mapping[str, bytes]) -> None:
    async def part(partition: Partition) -> None:
        await _change(redis, _WRITE, partition, {id_: blobs[id_] for id_ in groups[partition]})

    groups = _grouped(experiment, blobs)
    await for_each(part, groups)
    # If the experiment was deleted just before the write, nothing else would remove these keys.
    if not await experiments.is_live(redis, experiment):
        await delete_all(redis, experiment)
        raise experiments.not_found(experiment.name)


async def delete(redis: Connection, experiment: Identity, id_: str) -> None:
    if not await _change(redis, _DELETE, experiment.partition(id_.encode()), {id_: b""}):
        raise not_found(experiment, id_)


_DROP = Script(
    """
    local ids = KEYS[1]
    redis.call('UNLINK', unpack(KEYS, 2))
    redis.call('ZREM', ids, unpack(ARGV))
    """,
    flags="allow-oom",
)


async def delete_all(redis: Connection, deleted: Identity) -> None:
    """Contexts of an unknown format go too, since their experiment no longer exists."""

    async def part(partition: Partition) -> None:
        while ids := await _ids_after(redis, partition, None, PAGE):
            await redis.run(_DROP, [partition.context_ids, *map(partition.context, ids)], *ids)

    await for_each(part, deleted.partitions)


async def page(redis: Connection, experiment: Identity, after: str | None, limit: int) -> list[str]:
    """The next ids, in the order of their code points."""
    parts = await for_each(lambda p: _ids_after(redis, p, after, limit), experiment.partitions)
    return list(islice(heapq.merge(*parts), limit))


async def scan(redis: Connection, experiment: Identity) -> AsyncIterator[list[str]]:
    """All ids, a page at a time, in no particular order."""
    for partition in experiment.partitions:
        after = None
        while ids := await _ids_after(redis, partition, after, PAGE):
            yield ids
            after = ids[-1]


async def count(redis: Connection, experiment: Identity) -> int:
    return sum(await for_each(lambda p: redis.call("ZCARD", p.context_ids), experiment.partitions))


async def _change(
    redis: Connection, script: Script, partition: Partition, blobs: Mapping[str, bytes]
) -> int:
    keys = [partition.context_ids, *map(partition.context, blobs)]
    deleted, *format_ = await redis.run(script, keys, *(x for pair in blobs.items() for x in pair))
    if format_:
        raise unknown_format("A stored context", format_[0], CONTEXT_FORMAT)
    return int(deleted)


async def _ids_after(
    redis: Connection, partition: Partition, after: str | None, limit: int
) -> list[str]:
    start = "-" if after is None else f"({after}"
    ids = await redis.call("ZRANGEBYLEX", partition.context_ids, start, "+", "LIMIT", 0, limit)
    return [id_.decode() for id_ in ids]


def _grouped(experiment: Identity, ids: Iterable[str]) -> dict[Partition, list[str]]:
    groups: dict[Partition, list[str]] = defaultdict(list)
    for id_ in ids:
        groups[experiment.partition(id_.encode())].append(id_)
    return groups
