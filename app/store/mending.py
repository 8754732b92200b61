"""Upkeep in Redis: dropping what was never activated, and rebuilding an evicted index."""

import logging
from collections.abc import AsyncIterator

from app.store import decisions, experiments, keys
from app.store.connection import Connection, Script
from app.store.experiments import Identity
from app.store.keys import Partition
from app.store.partitions import PAGE, script

logger = logging.getLogger(__name__)

_DROP_EXPIRED = script(
    """
    local limit = ARGV[1]
    local expired = redis.call(
        'ZRANGEBYLEX', closing, '[' .. WAITING, closed_by(now, WAITING), 'LIMIT', 0, limit)
    if #expired == 0 then return 0 end
    local fields = {}
    for i, member in ipairs(expired) do fields[i] = find(string.sub(member, #WAITING + 1)) end
    redis.call('HDEL', hash, unpack(fields))
    redis.call('ZREM', closing, unpack(expired))
    redis.call('HINCRBY', hash, UNACTIVATED, #expired)
    return #expired
    """,
    flags="allow-oom",
)
_SCAN = script(
    "local cursor, limit = unpack(ARGV) return redis.call('HSCAN', hash, cursor, 'COUNT', limit)",
    flags="no-writes",
)
_RELIST = script(
    """
    local notes = {[SEALED] = 1, [FENCED] = 1, [LATE] = 1, [UNACTIVATED] = 1, [EARLY] = 1,
                   [LAST_OUTCOME] = 1}
    for _, field in ipairs(ARGV) do
        local value = not notes[field] and redis.call('HGET', hash, field)
        local prefix, rest = string.sub(field, 1, 1), string.sub(field, 2)
        if value and prefix == OUTCOME then
            redis.call('ZADD', closing, 0, OUTCOME .. value .. rest)
        elseif value then
            local ticket = prefix == MOVED and rest or ticket_of(value, field)
            redis.call('ZADD', closing, 0, is_waiting(value) and WAITING .. ticket or ticket)
        end
    end
    """,
    flags="allow-oom",
)
_RELIST_EXPERIMENT = Script(
    """
    local experiment, names, name = KEYS[1], KEYS[2], ARGV[1]
    if redis.call('EXISTS', experiment) == 1 then redis.call('SADD', names, name) end
    """,
    flags="allow-oom",
)


async def mend_names(redis: Connection, seen_before: set[str]) -> None:
    """Put back the names that Redis has evicted, or their experiments would never be archived.

    `seen_before` is brought up to date.
    """
    listed = set(await experiments.names(redis))
    for name in seen_before - listed:
        await redis.run(_RELIST_EXPERIMENT, [keys.experiment(name), keys.EXPERIMENT_NAMES], name)
        seen_before.discard(name)
    seen_before |= listed


async def mend(redis: Connection, experiment: Identity) -> None:
    counts = await decisions.count_each(redis, experiment)
    for partition, count in zip(experiment.partitions, counts, strict=True):
        if count.unlisted:
            logger.warning(
                "Redis has evicted an index of experiment %r, which is being rebuilt. "
                "Set maxmemory-policy noeviction.",
                experiment.name,
            )
            async for page in scan(redis, partition):
                await redis.run(_RELIST, partition.decisions, *page)
        if count.expired:
            while await redis.run(_DROP_EXPIRED, partition.decisions, PAGE) == PAGE:
                pass


async def scan(redis: Connection, partition: Partition) -> AsyncIterator[dict[bytes, bytes]]:
    """Pages of the partition's hash. What is there all along comes at least once."""
    cursor = b"0"
    while True:
        cursor, flat = await redis.run(_SCAN, partition.decisions, cursor, PAGE)
        if flat:
            yield dict(zip(flat[::2], flat[1::2], strict=True))
        if cursor == b"0":
            return
