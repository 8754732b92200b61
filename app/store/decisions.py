"""Decisions in Redis, from their draw until they are archived.

A partition has two keys. A hash maps each event id to its latest decision. A sorted set orders
the decisions by a *ticket*, their closing time then their event id. When an id is used again
after its window, the old decision moves to the field 0xFF + ticket until it is archived. No id
starts with 0xFF, which UTF-8 never uses, so the hash's own notes start with it too.
"""

import struct
from collections.abc import AsyncGenerator, Sequence
from enum import IntEnum
from math import ceil
from typing import Final, NamedTuple

from app.store.codec import FORMAT_VERSION, Record, decode_decision, encode_record
from app.store.connection import Connection, Script, for_each
from app.store.experiments import Identity
from app.store.keys import Partition
from propensity.model.errors import Unavailable
from propensity.model.spec import RewardRule

# A script runs alone, and Lua's `unpack` takes 8,000 values at most.
MAX_PER_CALL: Final = 1000
# Longer than any worker can act on a deleted experiment, and short enough to heal a broken delete.
FENCE_MS: Final = 10_000

_PRELUDE = r"""
    local hash, closing = KEYS[1], KEYS[2]
    local SEALED, FENCED, LATE = '\255sealed', '\255fenced', '\255late'
    local notes = redis.call('HMGET', hash, SEALED, FENCED)
    local fenced = notes[2]
    -- Time never runs back past what the archiver has taken as closed, even if the clock does.
    local clock = redis.call('TIME')
    local sealed = notes[1] and struct.unpack('>d', notes[1]) or 0
    local now = math.max(clock[1] * 1000000 + clock[2], sealed)
    local function closes(decision) return (struct.unpack('>d', decision, 10)) end
    local function ticket_of(decision, id) return string.sub(decision, 10, 17) .. id end
    -- Positive doubles sort as their bytes do, so this ends the range of closed tickets.
    local function closed_by(time) return '(' .. struct.pack('>d', time + 1) end
    local function find(ticket)
        local id = string.sub(ticket, 9)
        local decision = redis.call('HGET', hash, id)
        if decision and ticket_of(decision, id) == ticket then return id, decision end
        return '\255' .. ticket, redis.call('HGET', hash, '\255' .. ticket)
    end
"""


class Fenced(Unavailable):
    """The experiment is being deleted, or has been."""


def _fenced() -> Fenced:
    return Fenced("experiment_closing", "The experiment is being deleted. Try again in a moment.")


_WRITE = Script(
    _PRELUDE
    + rf"""
    if fenced then return false end
    local drafts, at, ids, rows = ARGV[1], 1, {{}}, {{}}
    while at <= #drafts do
        local window, reward, id_size, size, start = struct.unpack('>dc8I4I4', drafts, at)
        at = start + id_size + size
        ids[#ids + 1] = string.sub(drafts, start, start + id_size - 1)
        rows[#ids] = size > 0 and struct.pack('>BddB', {FORMAT_VERSION}, now, now + window, 0)
            .. reward .. string.sub(drafts, start + id_size, at - 1)
    end
    local stored = redis.call('HMGET', hash, unpack(ids))
    local written, fields, tickets, repeats = {{}}, {{}}, {{}}, {{}}
    for i, id in ipairs(ids) do
        local old = written[id] or stored[i]
        if old and now < closes(old) then
            repeats[#repeats + 1] = {{i - 1, old}}
        elseif rows[i] then
            if old then redis.call('HSET', hash, '\255' .. ticket_of(old, id), old) end
            written[id] = rows[i]
            local n = #fields
            fields[n + 1], fields[n + 2] = id, rows[i]
            tickets[n + 1], tickets[n + 2] = '0', ticket_of(rows[i], id)
        end
    end
    if #fields > 0 then
        redis.call('HSET', hash, unpack(fields))
        redis.call('ZADD', closing, unpack(tickets))
    end
    return repeats
    """
)
_pack_draft = struct.Struct(">ddII").pack


def draft(event_id: bytes, rule: RewardRule, record: Record) -> bytes:
    body, window_us = encode_record(record), ceil(rule.window_seconds * 1e6)
    return _pack_draft(window_us, rule.default, len(event_id), len(body)) + event_id + body


def probe(event_id: bytes) -> bytes:
    """A draft that only asks for the event's open decision, and writes nothing."""
    return _pack_draft(0, 0, len(event_id), 0) + event_id


async def write(
    redis: Connection, partition: Partition, drafts: Sequence[bytes]
) -> list[Record | None]:
    """Store each draft, unless its event has an open decision: then give that one instead."""
    repeats = await redis.run(_WRITE, partition.decisions, b"".join(drafts))
    if repeats is None:
        raise _fenced()
    earlier: list[Record | None] = [None] * len(drafts)
    for index, value in repeats:
        earlier[index] = decode_decision(value)[2]
    return earlier


class Outcome(IntEnum):
    RECORDED = 0
    DUPLICATE = 1
    CONFLICT = 2
    CLOSED = 3
    UNKNOWN = 4


_REWARD = Script(
    _PRELUDE
    + rf"""
    if fenced then return false end
    local outcomes, late = {{}}, 0
    for i, request in ipairs(ARGV) do
        local reward, id = string.sub(request, 1, 8), string.sub(request, 9)
        local decision, outcome = redis.call('HGET', hash, id)
        if not decision or now >= closes(decision) then
            outcome, late = decision and {Outcome.CLOSED} or {Outcome.UNKNOWN}, late + 1
        elseif string.byte(decision, 18) == 0 then
            outcome = {Outcome.RECORDED}
            redis.call('HSET', hash, id,
                       string.sub(decision, 1, 17) .. '\1' .. reward .. string.sub(decision, 27))
        else
            local first = string.sub(decision, 19, 26)
            outcome, reward = first == reward and {Outcome.DUPLICATE} or {Outcome.CONFLICT}, first
        end
        outcomes[i] = string.char(outcome) .. reward
    end
    if late > 0 then redis.call('HINCRBY', hash, LATE, late) end
    return table.concat(outcomes)
    """
)


async def reward(
    redis: Connection, partition: Partition, rewards: Sequence[tuple[bytes, float]]
) -> list[tuple[Outcome, float]]:
    """For each (event id, reward): what became of it, and the reward that counts."""
    requests = (struct.pack(">d", value + 0.0) + id_ for id_, value in rewards)  # -0.0 is 0.0
    outcomes = await redis.run(_REWARD, partition.decisions, *requests)
    if outcomes is None:
        raise _fenced()
    return [(Outcome(code), value) for code, value in struct.iter_unpack(">Bd", outcomes)]


class Counts(NamedTuple):
    open: int
    closed: int  # and not yet archived
    late_rewards: int
    oldest_closed_seconds: float


_COUNT = Script(
    _PRELUDE
    + """
    local closed = redis.call('ZLEXCOUNT', closing, '-', closed_by(now))
    local oldest = closed > 0 and struct.unpack('>d', redis.call('ZRANGE', closing, 0, 0)[1]) or now
    local late = tonumber(redis.call('HGET', hash, LATE) or 0)
    return {redis.call('ZCARD', closing) - closed, closed, late, now - oldest}
    """,
    flags="no-writes",
)


async def count_each(redis: Connection, experiment: Identity) -> list[Counts]:
    parts = await for_each(lambda p: redis.run(_COUNT, p.decisions), experiment.partitions)
    return [Counts(open_, closed, late, age_us / 1e6) for open_, closed, late, age_us in parts]


async def count(redis: Connection, experiment: Identity) -> Counts:
    open_, closed, late, ages = zip(*await count_each(redis, experiment), strict=True)
    return Counts(sum(open_), sum(closed), sum(late), max(ages))


_NOW = Script(_PRELUDE + "return closed_by(now)", flags="no-writes")
_SEAL = Script(
    _PRELUDE
    + """
    if not fenced then redis.call('HSET', hash, SEALED, struct.pack('>d', now)) end
    return closed_by(now)
    """,
    flags="allow-oom",  # archiving is what frees a full Redis
)
_READ = Script(
    _PRELUDE
    + """
    local tickets = redis.call('ZRANGEBYLEX', closing, ARGV[1], ARGV[2], 'LIMIT', 0, ARGV[3])
    local decisions = {}
    for i, ticket in ipairs(tickets) do decisions[i] = select(2, find(ticket)) end
    return {tickets, decisions}
    """,
    flags="no-writes",
)


async def read_closed(
    redis: Connection, partition: Partition, *, seal: bool
) -> AsyncGenerator[tuple[list[bytes], list[bytes]]]:
    """Pages of the tickets and values of the decisions that are closed now, oldest first.

    With `seal`, none of them can reopen, whatever the clock does.
    """
    end = await redis.run(_SEAL if seal else _NOW, partition.decisions)
    start = b"-"
    while True:
        tickets, values = await redis.run(_READ, partition.decisions, start, end, MAX_PER_CALL // 2)
        if not tickets:
            return
        yield tickets, values
        start = b"(" + tickets[-1]


def event_id_of(ticket: bytes) -> str:
    return ticket[8:].decode()


_REMOVE = Script(
    _PRELUDE
    + """
    local fields = {}
    for i, ticket in ipairs(ARGV) do fields[i] = find(ticket) end
    redis.call('HDEL', hash, unpack(fields))
    redis.call('ZREM', closing, unpack(ARGV))
    """,
    flags="allow-oom",
)


async def remove(redis: Connection, partition: Partition, tickets: Sequence[bytes]) -> None:
    step = MAX_PER_CALL // 2
    for start in range(0, len(tickets), step):
        await redis.run(_REMOVE, partition.decisions, *tickets[start : start + step])


_FENCE = Script(
    _PRELUDE
    + f"""
    if ARGV[1] == 'wipe' then
        redis.call('UNLINK', hash, closing)
    elseif redis.call('EXISTS', closing) == 1 then
        return 0
    end
    redis.call('HSET', hash, FENCED, 1)
    redis.call('PEXPIRE', hash, {FENCE_MS})
    return 1
    """,
    flags="allow-oom",
)
_UNFENCE = Script(
    _PRELUDE + "redis.call('HDEL', hash, FENCED) redis.call('PERSIST', hash)", flags="allow-oom"
)


async def fence(redis: Connection, experiment: Identity, *, wipe: bool) -> bool:
    """Stop the writes of workers that still know the experiment.

    Without `wipe` only empty partitions are fenced, and the answer is whether all were empty.
    """
    mode = "wipe" if wipe else "keep"
    fenced = await for_each(lambda p: redis.run(_FENCE, p.decisions, mode), experiment.partitions)
    return all(fenced)


async def unfence(redis: Connection, experiment: Identity) -> None:
    await for_each(lambda p: redis.run(_UNFENCE, p.decisions), experiment.partitions)
