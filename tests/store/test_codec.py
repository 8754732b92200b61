"""The bytes of a decision, and what a reader does with bytes from a later version."""

import struct

import msgspec
import numpy as np
import pytest

from app.store import codec
from app.store.codec import Page, Record
from app.store.connection import Refused
from propensity.model.context import Context

FIELDS = ["u1", "a", 0.5, 0.1, "spec-context", "neyman", False, "all", [("t", 0.25, None, 0.0)]]
PAGE = Page(["a", "b"], [1.0, 0.5], [0.5, 1.0], [0.5, 0.5], None, b"", [], b"", [])


def stored(format_, body):
    return struct.pack(">Bdd", format_, 7, 9) + body


def test_a_decision_that_uses_nothing_new_has_the_released_bytes():
    expected = b"\0" + struct.pack(">d", 0.25) + msgspec.msgpack.encode(FIELDS)
    assert codec.encode_decision(Record(*FIELDS), 0.25, deferred=False) == (1, expected)


@pytest.mark.parametrize(
    ("new", "deferred", "slots"),
    [
        ({"user": "ann"}, False, 1),
        ({"attributes": {"a": "b"}}, False, 1),
        ({}, True, 1),
        ({"page": PAGE}, False, 2),
    ],
)
def test_anything_new_makes_a_decision_format_2(new, deferred, slots):
    record = Record(*FIELDS, **new)
    value = stored(*codec.encode_decision(record, 0.25, deferred))
    assert value[0] == 2
    assert codec.decode_decision(value) == (7, 0.25, record)
    assert codec.slot_rewards(value) == [0.25] * slots


@pytest.mark.parametrize(
    "value",
    [
        stored(3, b""),
        stored(2, bytes(11) + msgspec.msgpack.encode([*FIELDS, None, None, None, "more"])),
        stored(
            2,
            bytes(11)
            + msgspec.msgpack.encode([*FIELDS, None, None, [*msgspec.structs.astuple(PAGE), 1]]),
        ),
    ],
    ids=["format", "field", "field of a page"],
)
def test_a_decision_from_a_later_version_is_refused(value):
    with pytest.raises(Refused, match="Run the version that wrote it"):
        codec.decode_decision(value)


def test_a_context_with_a_further_field_is_refused():
    head = codec.encode_context(Context(["a"]))[: codec.CONTEXT_HEAD.size]
    with pytest.raises(Refused, match="does not know"):
        codec.decode_context(head + msgspec.msgpack.encode([["a"], None, {}, "more"]))


@pytest.mark.parametrize("shape", [(0, 3, 7), (1, 1), (3, 3), (2, 10, 14)])
def test_packed_arrays_come_back_exactly_and_zeros_take_a_bit(shape):
    random = np.random.default_rng(0)
    arrays = np.where(random.random((5, *shape)) < 0.2, random.normal(size=(5, *shape)), 0)
    blobs = list(map(codec.pack, arrays))
    assert np.array_equal(codec.unpack(blobs, shape), arrays)
    assert len(blobs[0]) == -(-arrays[0].size // 8) + 8 * np.count_nonzero(arrays[0])
