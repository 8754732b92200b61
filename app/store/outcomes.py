"""Outcomes in Redis: the rewards of named metrics, from their arrival until they are archived.

An outcome is not kept with its decision, which may have left Redis a week ago. It waits only for
the archiver, and is joined to its decision when the log is read.
"""

import struct
from collections.abc import AsyncGenerator, Sequence
from typing import Final, NamedTuple

import msgspec

from app.store.codec import unknown_field
from app.store.connection import Connection
from app.store.keys import Partition
from app.store.partitions import PAGE, script
from app.store.rewards import LUA_STATUSES, Status, parse_results

# An outcome's ticket is this head, then its `Subject`. The head: 0xFE, its time in µs, its value.
_HEAD: Final = struct.Struct(">xdd")
NEVER_US: Final = 2.0**62


class Subject(msgspec.Struct, array_like=True, gc=False, forbid_unknown_fields=True):
    """What an outcome is about. While Redis holds one, another with its subject is a retry."""

    event_id: str
    metric: str
    position: int | None
    action: str | None
    reward_id: str
    # The decision's time, if Redis still had it. It tells apart two uses of one event id.
    decided_us: int | None


class Outcome(NamedTuple):
    event_id: str
    time_us: int  # on Redis's clock; within a partition, it grows with every outcome
    metric: str
    position: int | None  # from 1
    action: str | None
    value: float
    reward_id: str
    decided_us: int | None  # as in `Subject`


_encode = msgspec.msgpack.Encoder().encode
_decode_subject = msgspec.msgpack.Decoder(Subject).decode


def draft(
    subject: Subject, value: float, closes_us: float = NEVER_US, is_early: bool = False
) -> bytes:
    """What `append` takes. From `closes_us` on, the outcome is refused as late.

    `is_early` says that its decision waits for activation.
    """
    numbers = struct.pack(">ddd?", value + 0.0, subject.decided_us or 0, closes_us, is_early)
    return numbers + _encode(subject)


_APPEND = script(
    f"""
    if fenced then return false end
    {LUA_STATUSES}
    local last = redis.call('HGET', hash, LAST_OUTCOME)
    last = last and struct.unpack('>d', last) or 0
    local results, late, early = {{}}, 0, 0
    for i, draft in ipairs(ARGV) do
        local value, decided, closes_at, is_early, subject_at = struct.unpack('>c8ddB', draft)
        local subject = string.sub(draft, subject_at)
        local time = math.max(now, decided, last + 1)
        local earlier, status = redis.call('HGET', hash, OUTCOME .. subject), RECORDED
        if earlier then
            local first = string.sub(earlier, TIME_BYTES + 1)
            status, value = first == value and DUPLICATE or CONFLICT, first
        elseif time >= closes_at then
            status, late = CLOSED, late + 1
        else
            local head = struct.pack('>d', time) .. value
            redis.call('HSET', hash, OUTCOME .. subject, head)
            redis.call('ZADD', closing, 0, OUTCOME .. head .. subject)
            last, early = time, early + is_early
            status = is_early == 1 and NOT_ACTIVATED or RECORDED
        end
        results[i] = string.char(status) .. value
    end
    redis.call('HSET', hash, LAST_OUTCOME, struct.pack('>d', last))
    if late > 0 then redis.call('HINCRBY', hash, LATE, late) end
    if early > 0 then redis.call('HINCRBY', hash, EARLY, early) end
    return table.concat(results)
    """,
    flags="allow-oom",  # a full Redis takes no decisions, so the outcomes to come are few
)


async def append(
    redis: Connection, partition: Partition, drafts: Sequence[bytes]
) -> list[tuple[Status, float]]:
    """What became of each outcome, and the value that counts."""
    return parse_results(await redis.run(_APPEND, partition.decisions, *drafts))


_READ = script(
    """
    local after, limit = unpack(ARGV)
    return redis.call('ZRANGEBYLEX', closing, after, '(' .. WAITING, 'LIMIT', 0, limit)
    """,
    flags="no-writes",
)


async def read(
    redis: Connection, partition: Partition
) -> AsyncGenerator[tuple[list[bytes], list[Outcome]]]:
    """Pages of the tickets and the outcomes that wait for the archiver, oldest first."""
    after = b"[\xfe"
    while tickets := await redis.run(_READ, partition.decisions, after, PAGE):
        yield tickets, list(map(_decode, tickets))
        if len(tickets) < PAGE:  # caught up; going on would follow new arrivals for ever
            return
        after = b"(" + tickets[-1]


def _decode(ticket: bytes) -> Outcome:
    time_us, value = _HEAD.unpack_from(ticket)
    try:
        it = _decode_subject(ticket[_HEAD.size :])
    except msgspec.ValidationError:
        raise unknown_field("A stored outcome") from None
    return Outcome(
        it.event_id,
        int(time_us),
        it.metric,
        it.position,
        it.action,
        value,
        it.reward_id,
        it.decided_us,
    )


_REMOVE = script(
    f"""
    local SUBJECT_AT = {_HEAD.size + 1}
    for _, ticket in ipairs(ARGV) do
        local field = OUTCOME .. string.sub(ticket, SUBJECT_AT)
        -- The field may by now belong to a later outcome with the same subject.
        if redis.call('HGET', hash, field) == string.sub(ticket, #OUTCOME + 1, SUBJECT_AT - 1) then
            redis.call('HDEL', hash, field)
        end
    end
    redis.call('ZREM', closing, unpack(ARGV))
    """,
    flags="allow-oom",
)


async def remove(redis: Connection, partition: Partition, tickets: Sequence[bytes]) -> None:
    for start in range(0, len(tickets), PAGE):
        await redis.run(_REMOVE, partition.decisions, *tickets[start : start + PAGE])
