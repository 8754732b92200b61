"""How a partition keeps its decisions and outcomes, and the Lua that all its scripts start with.

A partition has two keys. A hash maps each event id to its latest decision. A sorted set orders the
decisions by *ticket*: their closing time, then their event id. All else lives in the same two keys,
because a cluster that is moving a slot refuses a script if only some of its keys exist. It is told
apart by a first byte that neither UTF-8 nor a ticket can start with:

    in the hash         0xFF + ticket     a closed decision whose id has been used again
                        0xFF + a word     a note, such as a count
                        0xFE + subject    an outcome's time and value
    in the sorted set   0xFF + ticket     a deferred decision that has not been activated
                        0xFE + time, value and subject    an outcome
"""

from typing import Final

from app.store.codec import CELL, SHAPE, STAMP
from app.store.connection import Script
from propensity.model.errors import Unavailable

# A script runs alone, and Lua's `unpack` takes 8,000 values at most.
MAX_PER_CALL: Final = 1000
PAGE: Final = MAX_PER_CALL // 2
TIME_BYTES: Final = 8

# Offsets count from 1, as Lua's do. `codec.py` has the layout of a decision.
_PRELUDE = rf"""
    local hash, closing = KEYS[1], KEYS[2]
    local TIME_BYTES, CELL_BYTES, SHAPE_BYTES = {TIME_BYTES}, {CELL.size}, {SHAPE.size}
    local TIME_AT, CLOSES_AT = {STAMP.size - 2 * TIME_BYTES + 1}, {STAMP.size - TIME_BYTES + 1}
    local SHAPE_AT = {STAMP.size + 1}
    local WAITS_AT, SLOTS_AT = SHAPE_AT, SHAPE_AT + 1
    local MOVED, WAITING, OUTCOME = '\255', '\255', '\254'
    local SEALED, FENCED, LATE = '\255sealed', '\255fenced', '\255late'
    local UNACTIVATED, EARLY, LAST_OUTCOME = '\255unactivated', '\255early', '\255outcome'

    local notes = redis.call('HMGET', hash, SEALED, FENCED)
    -- 0.1.0 stops at any fence, so the second kind keeps only that version out.
    local DELETED, HOLDS_FORMAT_2 = '1', '2'
    local fenced = notes[2] == DELETED
    -- Time never runs back past what the archiver has taken as closed, even if the clock does.
    local clock = redis.call('TIME')
    local sealed = notes[1] and struct.unpack('>d', notes[1]) or 0
    local now = math.max(clock[1] * 1000000 + clock[2], sealed)

    local function closes(decision) return (struct.unpack('>d', decision, CLOSES_AT)) end
    local function ticket_of(decision, id)
        return string.sub(decision, CLOSES_AT, CLOSES_AT + TIME_BYTES - 1) .. id
    end
    local function is_waiting(decision)
        return string.byte(decision) > 1 and string.byte(decision, WAITS_AT) == 1
    end
    -- Positive doubles sort as their bytes do, so this ends the range of closed tickets.
    local function closed_by(time, prefix)
        return '(' .. (prefix or '') .. struct.pack('>d', time + 1)
    end
    -- The field that holds a ticket's decision, and the decision, which is false if it is gone.
    local function find(ticket)
        local id = string.sub(ticket, TIME_BYTES + 1)
        local decision = redis.call('HGET', hash, id)
        if decision and ticket_of(decision, id) == ticket then return id, decision end
        return MOVED .. ticket, redis.call('HGET', hash, MOVED .. ticket)
    end
"""


def script(body: str, flags: str = "") -> Script:
    """A script whose first two keys are `Partition.decisions`."""
    return Script(_PRELUDE + body, flags)


class Fenced(Unavailable):
    """The experiment is being deleted, or has been."""


def fenced() -> Fenced:
    return Fenced("experiment_closing", "The experiment is being deleted. Try again in a moment.")
