"""Decisions in Redis, from their draw until they are archived."""

import struct
from collections import Counter
from collections.abc import AsyncGenerator, Sequence
from datetime import date, timedelta
from math import ceil
from typing import Final, NamedTuple

from app.store.codec import Record, decode_decision, encode_decision
from app.store.connection import Connection, for_each
from app.store.experiments import Identity
from app.store.keys import Partition
from app.store.partitions import PAGE, TIME_BYTES, fenced, script
from propensity.model.spec import RewardRule

# Longer than any worker can act on a deleted experiment, and short enough to heal a broken delete.
FENCE_MS: Final = 10_000
DAY_US: Final = 86_400_000_000

# A draft is this head, the event id, then the decision without its stamp.
# The head: the decision's format, its window in µs, and the sizes of the other two parts.
_DRAFT_HEAD: Final = struct.Struct(">BdII")

_WRITE = script("""
    if fenced then return false end
    local drafts, at, ids, rows, newest_format = ARGV[1], 1, {}, {}, 1
    while at <= #drafts do
        local format, window, id_size, size, start = struct.unpack('>BdI4I4', drafts, at)
        at = start + id_size + size
        ids[#ids + 1] = string.sub(drafts, start, start + id_size - 1)
        rows[#ids] = size > 0 and struct.pack('>Bdd', format, now, now + window)
            .. string.sub(drafts, start + id_size, at - 1)
        if format > newest_format then newest_format = format end
    end
    local stored = redis.call('HMGET', hash, unpack(ids))
    local written, fields, tickets, repeats = {}, {}, {}, {}
    for i, id in ipairs(ids) do
        local old, row = written[id] or stored[i], rows[i]
        if old and now < closes(old) then
            repeats[#repeats + 1] = {i - 1, old}
        elseif row then
            if old then redis.call('HSET', hash, MOVED .. ticket_of(old, id), old) end
            written[id] = row
            local n, ticket = #fields, ticket_of(row, id)
            if newest_format > 1 and is_waiting(row) then ticket = WAITING .. ticket end
            fields[n + 1], fields[n + 2] = id, row
            tickets[n + 1], tickets[n + 2] = '0', ticket
        end
    end
    if #fields > 0 then
        if newest_format > 1 and not notes[2] then
            redis.call('HSET', hash, FENCED, HOLDS_FORMAT_2)
        end
        redis.call('HSET', hash, unpack(fields))
        redis.call('ZADD', closing, unpack(tickets))
    end
    return repeats
""")


def draft(event_id: bytes, rule: RewardRule, record: Record, deferred: bool = False) -> bytes:
    """What `write` takes. Its first byte is the format that the experiment must have by then."""
    format_, body = encode_decision(record, rule.default, deferred)
    window_us = ceil(rule.window_seconds * 1e6)
    return _DRAFT_HEAD.pack(format_, window_us, len(event_id), len(body)) + event_id + body


def probe(event_id: bytes) -> bytes:
    """A draft that only asks for the event's open decision, and writes nothing."""
    return _DRAFT_HEAD.pack(0, 0, len(event_id), 0) + event_id


async def write(
    redis: Connection, partition: Partition, drafts: Sequence[bytes]
) -> list[Record | None]:
    """Store each draft, unless its event has an open decision: then give that one instead."""
    repeats = await redis.run(_WRITE, partition.decisions, b"".join(drafts))
    if repeats is None:
        raise fenced()
    earlier: list[Record | None] = [None] * len(drafts)
    for index, value in repeats:
        earlier[index] = decode_decision(value)[2]
    return earlier


class Counts(NamedTuple):
    open: int
    closed: int  # and not yet archived
    late_rewards: int
    deferred: int  # those of the open that wait for activation
    unactivated: int  # closed without activation, ever
    rewards_before_activation: int
    outcomes: int  # not yet archived
    expired: int  # those of the unactivated that are still in Redis
    unlisted: int  # in the hash, but evicted from the sorted set
    lost: int  # evicted, ever
    oldest_closed_seconds: float
    oldest_outcome_seconds: float
    oldest_closed_time_us: int  # when the decision that closed first was made; now if there is none


_COUNT = script(
    """
    local function count(first, last) return redis.call('ZLEXCOUNT', closing, first, last) end
    local function age(first, last, time_at)
        local oldest = redis.call('ZRANGEBYLEX', closing, first, last, 'LIMIT', 0, 1)[1]
        return oldest and math.max(now - struct.unpack('>d', oldest, time_at), 0) or 0
    end
    local listed = redis.call('ZCARD', closing)
    local closed = count('-', closed_by(now))
    local outcomes = count('[' .. OUTCOME, '(' .. WAITING)
    local expired = count('[' .. WAITING, closed_by(now, WAITING))
    local deferred = count('[' .. WAITING, '+') - expired
    local stored = redis.call('HLEN', hash)
    local all = redis.call('HMGET', hash, LATE, UNACTIVATED, EARLY, LAST_OUTCOME, SEALED, FENCED)
    for _, note in ipairs(all) do stored = stored - (note and 1 or 0) end
    local late, unactivated, early = unpack(all)
    local oldest = closed > 0 and select(2, find(redis.call('ZRANGE', closing, 0, 0)[1]))
    return {
        listed - closed - outcomes - expired, closed, tonumber(late or 0), deferred,
        (unactivated or 0) + expired, tonumber(early or 0), outcomes, expired,
        math.max(stored - listed, 0),
        age('-', closed_by(now), 1), age('[' .. OUTCOME, '(' .. WAITING, #OUTCOME + 1),
        oldest and struct.unpack('>d', oldest, TIME_AT) or now,
    }
    """,
    flags="no-writes",
)


async def count_each(redis: Connection, experiment: Identity) -> list[Counts]:
    async def count_one(partition: Partition) -> Counts:
        *numbers, closed_us, outcome_us, time_us = await redis.run(_COUNT, partition.decisions)
        evicted = sum(map(int, await redis.call("HVALS", partition.lost)))
        return Counts._make([*numbers, evicted, closed_us / 1e6, outcome_us / 1e6, time_us])

    return await for_each(count_one, experiment.partitions)


async def count(redis: Connection, experiment: Identity) -> Counts:
    *numbers, closed, outcome, times = zip(*await count_each(redis, experiment), strict=True)
    return Counts._make([*map(sum, numbers), max(closed), max(outcome), min(times)])


_NOW = script("return now", flags="no-writes")
_SEAL = script(
    """
    if not fenced then redis.call('HSET', hash, SEALED, struct.pack('>d', now)) end
    return now
    """,
    flags="allow-oom",  # archiving is what frees a full Redis
)


async def clock(redis: Connection, partition: Partition, *, seal: bool) -> int:
    """The time in µs. With `seal`, nothing that comes later gets an earlier one."""
    return int(await redis.run(_SEAL if seal else _NOW, partition.decisions))


async def now_us(redis: Connection, experiment: Identity, *, seal: bool = False) -> int:
    """The slowest partition's clock: a window that ends by then has closed in all of them."""
    return min(await for_each(lambda p: clock(redis, p, seal=seal), experiment.partitions))


_READ = script(
    """
    local after, time, limit = unpack(ARGV)
    local tickets = redis.call('ZRANGEBYLEX', closing, after, closed_by(time), 'LIMIT', 0, limit)
    local decisions = {}
    for i, ticket in ipairs(tickets) do decisions[i] = select(2, find(ticket)) end
    return {tickets, decisions}
    """,
    flags="no-writes",
)
_WRITE_OFF = script(
    f"""
    local lost = KEYS[3]
    for _, ticket in ipairs(ARGV) do
        if not select(2, find(ticket)) and redis.call('ZREM', closing, ticket) == 1 then
            redis.call('HINCRBY', lost, math.floor(struct.unpack('>d', ticket) / {DAY_US}), 1)
        end
    end
    """,
    flags="allow-oom",
)


async def read_closed(
    redis: Connection, partition: Partition, *, seal: bool
) -> AsyncGenerator[tuple[list[bytes], list[bytes]]]:
    """Pages of the tickets and values of the decisions that are closed now, oldest first.

    With `seal`, none of them can reopen, whatever the clock does. Decisions that Redis has evicted
    are left out, and counted: see `lost`.
    """
    time = await clock(redis, partition, seal=seal)
    after = b"-"
    while True:
        tickets, values = await redis.run(_READ, partition.decisions, after, time, PAGE)
        if not tickets:
            return
        after = b"(" + tickets[-1]
        if None in values:
            await redis.run(_WRITE_OFF, [*partition.decisions, partition.lost], *tickets)
            tickets = [ticket for ticket, value in zip(tickets, values, strict=True) if value]
            values = list(filter(None, values))
        if tickets:
            yield tickets, values


async def lost(redis: Connection, experiment: Identity) -> dict[date, int]:
    """How many evicted decisions `read_closed` has met, by the UTC day on which they closed."""
    found: Counter[date] = Counter()
    for pairs in await for_each(lambda p: redis.call("HGETALL", p.lost), experiment.partitions):
        for day, number in pairs.items():
            found[date(1970, 1, 1) + timedelta(int(day))] += int(number)
    return dict(found)


def event_id_of(ticket: bytes) -> str:
    return ticket[TIME_BYTES:].decode()


_REMOVE = script(
    """
    local tickets, fields = ARGV, {}
    for i, ticket in ipairs(tickets) do fields[i] = find(ticket) end
    redis.call('HDEL', hash, unpack(fields))
    redis.call('ZREM', closing, unpack(tickets))
    """,
    flags="allow-oom",
)


async def remove(redis: Connection, partition: Partition, tickets: Sequence[bytes]) -> None:
    for start in range(0, len(tickets), PAGE):
        await redis.run(_REMOVE, partition.decisions, *tickets[start : start + PAGE])


_FENCE = script(
    f"""
    local mode = ARGV[1]
    if mode == 'wipe' then
        redis.call('UNLINK', hash, closing)
    elseif redis.call('EXISTS', closing) == 1 then
        return 0
    end
    redis.call('HSET', hash, FENCED, DELETED)
    redis.call('PEXPIRE', hash, {FENCE_MS})
    return 1
    """,
    flags="allow-oom",
)
_UNFENCE = script(
    "if fenced then redis.call('HDEL', hash, FENCED) redis.call('PERSIST', hash) end",
    flags="allow-oom",
)


async def fence(redis: Connection, experiment: Identity, *, wipe: bool) -> bool:
    """Stop the writes of workers that still know the experiment.

    Without `wipe` only empty partitions are fenced, and the answer is whether all were empty.
    """

    async def fence_one(partition: Partition) -> bool:
        done = await redis.run(_FENCE, partition.decisions, "wipe" if wipe else "keep")
        if wipe:
            await redis.call("UNLINK", partition.lost, partition.sample)
        return bool(done)

    return all(await for_each(fence_one, experiment.partitions))


async def unfence(redis: Connection, experiment: Identity) -> None:
    await for_each(lambda p: redis.run(_UNFENCE, p.decisions), experiment.partitions)
