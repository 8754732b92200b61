"""Stretches of time in which rewards may have been turned away.

A decision that was open during one may be logged with the default although it earned a reward.
There are two witnesses. A worker reports the rewards and activations that it had to refuse, once
Redis answers again. And all workers keep one heartbeat, whose gaps show when none was serving.
"""

import struct
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Final, NamedTuple

from app.store import keys
from app.store.connection import Connection, Script
from app.store.experiments import Identity

# Stretches closer than this become one. Past the limit the two oldest do, so none is forgotten.
JOIN_SECONDS: Final = 2
MAX_STRETCHES: Final = 10_000
# A worker that was there all along counts its refusals, so only a long silence adds to that.
GAP_SECONDS: Final = 10.0
_EPOCH: Final = datetime(1970, 1, 1, tzinfo=UTC)
_STRETCH: Final = struct.Struct(">ddd")


class Stretch(NamedTuple):
    """A decision is affected if it was made by `end_us`, and its window ended after `start_us`."""

    start_us: int
    end_us: int
    refused: int  # the rewards and activations that got a 503; 0 if no worker was there to count


_PRELUDE = f"""
    local stretches, JOIN = KEYS[1], {JOIN_SECONDS * 10**6}
    local function joined(one, other)
        local start, finish, refused = struct.unpack('>ddd', one)
        local start2, finish2, refused2 = struct.unpack('>ddd', other)
        return struct.pack(
            '>ddd', math.min(start, start2), math.max(finish, finish2), refused + refused2)
    end
    local function add(start, finish, refused)
        local new = struct.pack('>ddd', start, finish, refused)
        local last = redis.call('LINDEX', stretches, -1)
        local last_start, last_finish = struct.unpack('>dd', last or new)
        if last and start <= last_finish + JOIN and last_start <= finish + JOIN then
            redis.call('LSET', stretches, -1, joined(last, new))
        elseif redis.call('RPUSH', stretches, new) > {MAX_STRETCHES} then
            local oldest = redis.call('LPOP', stretches)
            redis.call('LSET', stretches, 0, joined(oldest, redis.call('LINDEX', stretches, 0)))
        end
    end
"""
_BEAT = Script(
    _PRELUDE
    + """
    local heartbeat, longest_gap = KEYS[2], tonumber(ARGV[1])
    local clock = redis.call('TIME')
    local now = clock[1] * 1000000 + clock[2]
    local last = tonumber(redis.call('GET', heartbeat) or now)
    if now - last > longest_gap then add(last, now, 0) end
    redis.call('SET', heartbeat, string.format('%d', now))
    """,
    flags="allow-oom",
)
_SILENCE = Script(
    """
    local heartbeat, clock = KEYS[1], redis.call('TIME')
    local now = clock[1] * 1000000 + clock[2]
    return {tonumber(redis.call('GET', heartbeat) or now), now}
    """,
    flags="no-writes",
)
_REPORT = Script(
    _PRELUDE
    + """
    local experiment, start, finish, refused = KEYS[2], unpack(ARGV)
    if not experiment or redis.call('EXISTS', experiment) == 1 then
        add(tonumber(start), tonumber(finish), tonumber(refused))
    end
    """,
    flags="allow-oom",
)


async def beat(redis: Connection, longest_gap_seconds: float) -> None:
    """Say that a worker is serving. A longer silence before it is recorded as a stretch."""
    where = [keys.outages(None), keys.HEARTBEAT]
    await redis.run(_BEAT, where, longest_gap_seconds * 1e6)


async def now_us(redis: Connection) -> int:
    """Redis's time."""
    return int((await redis.run(_SILENCE, [keys.HEARTBEAT]))[1])


async def report(redis: Connection, name: str | None, stretch: Stretch) -> None:
    """Record refusals for an experiment, or for all."""
    where = [keys.outages(name)] + ([] if name is None else [keys.experiment(name)])
    await redis.run(_REPORT, where, *stretch)


async def stretches(redis: Connection, experiment: Identity) -> list[Stretch]:
    """All that bear on the experiment, oldest first. They do not overlap."""
    found = [
        Stretch(*map(int, _STRETCH.unpack(packed)))
        for name in (None, experiment.name)
        for packed in await redis.call("LRANGE", keys.outages(name), 0, -1)
    ]
    last_us, time_us = await redis.run(_SILENCE, [keys.HEARTBEAT])
    if time_us - last_us > GAP_SECONDS * 1e6:  # it goes on: Redis can be read, but takes no writes
        found.append(Stretch(last_us, time_us, 0))
    merged: list[Stretch] = []
    for stretch in sorted(found):
        if merged and stretch.start_us <= (last := merged[-1]).end_us:
            end_us = max(last.end_us, stretch.end_us)
            merged[-1] = Stretch(last.start_us, end_us, last.refused + stretch.refused)
        else:
            merged.append(stretch)
    return merged


def affected(found: Sequence[Stretch], window_seconds: float) -> list[tuple[datetime, datetime]]:
    """The periods [start, end) in which decisions with this window were open during a stretch."""
    periods: list[tuple[datetime, datetime]] = []
    for stretch in found:
        start = _EPOCH + timedelta(seconds=-window_seconds, microseconds=stretch.start_us)
        if periods and start <= periods[-1][1]:
            start = periods.pop()[0]
        periods.append((start, _EPOCH + timedelta(microseconds=stretch.end_us + 1)))
    return periods
