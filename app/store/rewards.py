"""What changes an open decision: its rewards and its activation.

A full Redis takes both. They only overwrite bytes that the decision already has, and refusing them
would leave the decision in the log with a wrong reward.
"""

import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from app.store.codec import DECISION_FORMAT, SHAPE, STAMP, Record, decode_decision
from app.store.connection import Connection
from app.store.keys import Partition
from app.store.partitions import fenced, script


class Status(IntEnum):
    RECORDED = 0
    DUPLICATE = 1
    CONFLICT = 2
    CLOSED = 3
    UNKNOWN = 4
    NOT_ACTIVATED = 5  # recorded, for a deferred decision that still waits
    NEEDS_SLOT = 6
    NO_SUCH_SLOT = 7
    LATER_FORMAT = 8


LUA_STATUSES = f"local {', '.join(Status.__members__)} = {', '.join(str(s.value) for s in Status)}"


class Reward(NamedTuple):
    event_id: bytes
    value: float
    position: int = 0  # 0 names no slot
    decided_us: int = 0  # if not 0, only the decision made at that time may take it


_REWARD = script(
    f"""
    if fenced then return false end
    {LUA_STATUSES}
    local function apply(id, reward, position, decided)
        local decision = redis.call('HGET', hash, id)
        if not decision then return UNKNOWN, reward end
        local format, slots, cell = string.byte(decision), 0, SHAPE_AT
        if format > {DECISION_FORMAT} then return LATER_FORMAT, struct.pack('>d', format) end
        if now >= closes(decision) then return CLOSED, reward end
        if decided > 0 and decided ~= struct.unpack('>d', decision, TIME_AT) then
            return CLOSED, reward
        end
        if format > 1 then
            slots, cell = string.byte(decision, SLOTS_AT), SHAPE_AT + SHAPE_BYTES
        end
        if slots > 0 and position == 0 then return NEEDS_SLOT, struct.pack('>d', slots) end
        slots = math.max(slots, 1)
        if position > slots then return NO_SUCH_SLOT, struct.pack('>d', slots) end
        cell = cell + CELL_BYTES * math.max(position - 1, 0)
        if string.byte(decision, cell) == 1 then
            local first = string.sub(decision, cell + 1, cell + CELL_BYTES - 1)
            return first == reward and DUPLICATE or CONFLICT, first
        end
        redis.call('HSET', hash, id, string.sub(decision, 1, cell - 1) .. '\\1' .. reward
                                     .. string.sub(decision, cell + CELL_BYTES))
        return is_waiting(decision) and NOT_ACTIVATED or RECORDED, reward
    end

    local results, late, early = {{}}, 0, 0
    for i, request in ipairs(ARGV) do
        local reward, position, decided, id_at = struct.unpack('>c8dd', request)
        local status, number = apply(string.sub(request, id_at), reward, position, decided)
        if status == CLOSED or status == UNKNOWN then late = late + 1 end
        if status == NOT_ACTIVATED then early = early + 1 end
        results[i] = string.char(status) .. number
    end
    if late > 0 then redis.call('HINCRBY', hash, LATE, late) end
    if early > 0 then redis.call('HINCRBY', hash, EARLY, early) end
    return table.concat(results)
    """,
    flags="allow-oom",
)
_pack_reward = struct.Struct(">ddd").pack


async def record(
    redis: Connection, partition: Partition, rewards: Sequence[Reward]
) -> list[tuple[Status, float]]:
    """What became of each reward, and a number: the reward that counts, or, where that is what
    the status is about, the decision's number of slots or its format."""
    # Adding 0.0 turns -0.0 into 0.0, so that equal rewards have equal bytes.
    requests = (_pack_reward(value + 0.0, slot, time) + id_ for id_, value, slot, time in rewards)
    return parse_results(await redis.run(_REWARD, partition.decisions, *requests))


_ACTIVATE = script(
    f"""
    if fenced then return false end
    {LUA_STATUSES}
    local function activate(id)
        local decision = redis.call('HGET', hash, id)
        if not decision then return UNKNOWN end
        local format = string.byte(decision)
        if format > {DECISION_FORMAT} then return LATER_FORMAT, format end
        if now >= closes(decision) then return CLOSED end
        if not is_waiting(decision) then return DUPLICATE end
        redis.call('HSET', hash, id, string.sub(decision, 1, WAITS_AT - 1) .. '\\0'
                                     .. string.sub(decision, WAITS_AT + 1))
        redis.call('ZADD', closing, 0, ticket_of(decision, id))
        redis.call('ZREM', closing, WAITING .. ticket_of(decision, id))
        return RECORDED
    end

    local results = {{}}
    for i, id in ipairs(ARGV) do
        local status, number = activate(id)
        results[i] = struct.pack('>Bd', status, number or 0)
    end
    return table.concat(results)
    """,
    flags="allow-oom",
)


async def activate(
    redis: Connection, partition: Partition, event_ids: Sequence[bytes]
) -> list[tuple[Status, float]]:
    """Let deferred decisions into the log. One that needs no activation is a DUPLICATE."""
    return parse_results(await redis.run(_ACTIVATE, partition.decisions, *event_ids))


def parse_results(packed: bytes | None) -> list[tuple[Status, float]]:
    if packed is None:
        raise fenced()
    return [(Status(code), number) for code, number in struct.iter_unpack(">Bd", packed)]


class Decided(NamedTuple):
    time_us: int
    record: Record
    is_waiting: bool  # for activation


_LOOK_UP = script(
    "return not fenced and redis.call('HMGET', hash, unpack(ARGV))", flags="no-writes"
)


async def look_up(
    redis: Connection, partition: Partition, event_ids: Sequence[bytes]
) -> list[Decided | None]:
    """Each event's latest decision, open or closed, if Redis still has it."""
    values = await redis.run(_LOOK_UP, partition.decisions, *event_ids)
    if values is None:
        raise fenced()
    return [value and _decided(value) for value in values]


def _decided(value: bytes) -> Decided:
    time_us, _, record = decode_decision(value)
    return Decided(time_us, record, value[0] > 1 and SHAPE.unpack_from(value, STAMP.size)[0])
