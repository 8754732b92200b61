"""The bytes that Redis holds for a context and for a decision.

Each kind of value has its own format number. A reader takes every format up to the one it knows,
and refuses a later one, or a field that it does not know. A writer uses the lowest format that
can hold the value, so that earlier versions read all that they can.
"""

import struct
from collections.abc import Mapping, Sequence
from hashlib import blake2b
from math import prod
from typing import Final, NamedTuple

import msgspec
import numpy as np
from msgspec.structs import astuple

from app.store.connection import Refused
from propensity.model.context import Context, Floats

FORMAT_VERSION: Final = 1  # of the store as a whole: the key names, and how they are partitioned
EXPERIMENT_FORMAT: Final = 2
CONTEXT_FORMAT: Final = 1
DECISION_FORMAT: Final = 2

_REMEDY = "Nothing was changed. Run the version that wrote it, or a later one."


def unknown_format(what: str, version: object, known: int = FORMAT_VERSION) -> Refused:
    return Refused(
        "unknown_format",
        f"{what} has storage format {version}, and this version of Propensity reads formats up to "
        f"{known}. {_REMEDY}",
    )


def unknown_field(what: str) -> Refused:
    return Refused(
        "unknown_format",
        f"{what} uses something that this version of Propensity does not know. {_REMEDY}",
    )


# A context is this head, then the MessagePack array `_ContextArrays`.
# The head: format, digest of the arrays, share, number of actions.
CONTEXT_HEAD: Final = struct.Struct(">B8sdI")


class _ContextArrays(msgspec.Struct, array_like=True, gc=False, forbid_unknown_fields=True):
    actions: tuple[str, ...]
    estimates: memoryview | None  # little-endian float64, as are the scores
    scores: dict[str, memoryview]


class ContextHead(NamedTuple):
    digest: str
    share: float
    actions: int


_encode = msgspec.msgpack.Encoder().encode
_decode_arrays = msgspec.msgpack.Decoder(_ContextArrays).decode


def encode_context(context: Context) -> bytes:
    arrays = _encode_arrays(context)
    digest = blake2b(arrays, digest_size=8).digest()
    return CONTEXT_HEAD.pack(CONTEXT_FORMAT, digest, context.share, len(context.actions)) + arrays


def context_digest(context: Context) -> str:
    """The digest that the context would have if it were stored."""
    return blake2b(_encode_arrays(context), digest_size=8).hexdigest()


def _encode_arrays(context: Context) -> bytes:
    estimates = None if context.estimates is None else _raw(context.estimates)
    scores = {name: _raw(context.scores[name]) for name in sorted(context.scores)}
    actions = context.actions if isinstance(context.actions, list) else tuple(context.actions)
    return _encode((actions, estimates, scores))  # as `_ContextArrays`, without a copy of the ids


def _raw(values: Floats) -> memoryview:
    return np.ascontiguousarray(values, dtype="<f8").data


def context_head(blob: bytes) -> ContextHead:
    if blob[0] > CONTEXT_FORMAT:
        raise unknown_format("A stored context", blob[0], CONTEXT_FORMAT)
    _, digest, share, actions = CONTEXT_HEAD.unpack_from(blob)
    return ContextHead(digest.hex(), share, actions)


def decode_context(blob: bytes) -> Context:
    def floats(raw: memoryview) -> Floats:
        return np.frombuffer(raw, dtype="<f8").copy()  # a copy is aligned, and frees the blob

    share = context_head(blob).share
    try:
        arrays = _decode_arrays(memoryview(blob)[CONTEXT_HEAD.size :])
    except msgspec.ValidationError:
        raise unknown_field("A stored context") from None
    estimates = None if arrays.estimates is None else floats(arrays.estimates)
    scores = {name: floats(raw) for name, raw in arrays.scores.items()}
    return Context(arrays.actions, estimates, scores, share)


# A decision starts with a stamp, which the write script adds: its format, its time and its closing
# time, both in µs on Redis's clock. A reward cell says whether a reward came, and the reward.
#   format 1: stamp, one cell, `Record`
#   format 2: stamp, shape, a cell for each slot (one if it is no page), `Record`
# The shape: whether it still waits for activation, and its number of slots (0 if it is no page).
STAMP: Final = struct.Struct(">Bdd")
SHAPE: Final = struct.Struct(">?B")
CELL: Final = struct.Struct(">?d")

# What follows the placements in each row of `Page.targets`.
TARGET_NUMBERS: Final = ("exposure", "direct", "uncovered", "unplaced")


def pack(numbers: Floats) -> bytes:
    """An array that is mostly zeros: a bit for each cell, then the cells that are not zero."""
    filled = numbers != 0
    cells: Floats = numbers[filled].astype("<f8", copy=False)
    return np.packbits(filled).tobytes() + cells.tobytes()


def unpack(blobs: Sequence[bytes], shape: tuple[int, ...]) -> Floats:
    """Packed arrays of one shape, as one array of shape (len(blobs), *shape)."""
    cells = prod(shape)
    size = (cells + 7) // 8
    bits = np.frombuffer(b"".join(blob[:size] for blob in blobs), np.uint8)
    filled = np.unpackbits(bits.reshape(len(blobs), size), axis=1, count=cells).view(bool)
    numbers = np.zeros(filled.shape)
    numbers[filled] = np.frombuffer(b"".join(blob[size:] for blob in blobs), "<f8")
    return numbers.reshape(len(blobs), *shape)


class Page(msgspec.Struct, array_like=True, gc=False, forbid_unknown_fields=True):
    """The slots of a slate decision, in order. Slot i shows `actions[i]`."""

    actions: Sequence[str]
    position_weights: Sequence[float]
    propensities: Sequence[float]
    exposures: Sequence[float]
    estimates: Sequence[float] | None
    # Packed, slots × slots: row i is the logging probability of `actions[i]` at each position.
    placements: bytes
    target_names: Sequence[str]
    # Packed, targets × slots × (slots + 4): row i is the target's probability of `actions[i]` at
    # each position, its exposure of that action, then its direct, uncovered and unplaced numbers
    # at position i. `direct` means nothing where `estimates` is None.
    targets: bytes
    page_weights: Sequence[float | None]  # for each target


class Record(msgspec.Struct, array_like=True, gc=False, forbid_unknown_fields=True):
    """What was decided. It names its own targets, so it can be read without any spec.

    For a page, `action`, `propensity` and `estimate` are the first slot's, and `targets` is empty.
    """

    context: str | None
    action: str
    propensity: float
    estimate: float | None
    version: str
    design: str
    fallback: bool
    eligibility: str
    targets: Sequence[tuple[str, float, float | None, float]]  # name, target, direct, uncovered
    # Format 1 ends here.
    user: str | None = None
    attributes: Mapping[str, str] | None = None
    page: Page | None = None


_FORMAT_1_FIELDS: Final = Record.__struct_fields__.index("user")
_decode_record = msgspec.msgpack.Decoder(Record).decode


def encode_decision(record: Record, default_reward: float, deferred: bool) -> tuple[int, bytes]:
    """The format that the decision needs, and its bytes after the stamp."""
    cell, page = CELL.pack(False, default_reward), record.page
    if page is None and record.user is None and record.attributes is None and not deferred:
        return 1, cell + _encode(astuple(record)[:_FORMAT_1_FIELDS])
    slots = 0 if page is None else len(page.actions)
    return 2, SHAPE.pack(deferred, slots) + cell * (slots or 1) + _encode(record)


def decode_decision(value: bytes) -> tuple[int, float, Record]:
    """A stored decision's time in µs, its reward so far (a page's first slot's) and its record."""
    start, end = _cells(value)
    try:
        record = _decode_record(value[end:])
    except msgspec.ValidationError:
        raise unknown_field("A stored decision") from None
    return int(STAMP.unpack_from(value)[1]), CELL.unpack_from(value, start)[1], record


def slot_rewards(value: bytes) -> list[float]:
    """The reward so far of each slot of a stored decision."""
    start, end = _cells(value)
    return [reward for _, reward in CELL.iter_unpack(value[start:end])]


def _cells(value: bytes) -> tuple[int, int]:
    """Where the reward cells start and end."""
    if value[0] == 1:
        return STAMP.size, STAMP.size + CELL.size
    if value[0] > DECISION_FORMAT:
        raise unknown_format("A stored decision", value[0], DECISION_FORMAT)
    start = STAMP.size + SHAPE.size
    return start, start + CELL.size * (SHAPE.unpack_from(value, STAMP.size)[1] or 1)
