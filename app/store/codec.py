"""The bytes that Redis holds: format version 1. Change nothing here without a migration."""

import struct
from collections.abc import Sequence
from hashlib import blake2b
from typing import Final, NamedTuple

import msgspec
import numpy as np

from app.store.connection import Refused
from propensity.model.context import Context, Floats

FORMAT_VERSION: Final = 1


def unknown_format(what: str, version: object) -> Refused:
    return Refused(
        "unknown_format",
        f"{what} has storage format {version}, and this version of Propensity reads format "
        f"{FORMAT_VERSION}. Nothing was changed. Run the version that wrote it, or a later one.",
    )


# A context is this head, then the MessagePack array `_ContextArrays`.
# The head: format, digest of the arrays, share, number of actions.
CONTEXT_HEAD: Final = struct.Struct(">B8sdI")


class _ContextArrays(msgspec.Struct, array_like=True, gc=False):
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
    def raw(values: Floats) -> memoryview:
        return np.ascontiguousarray(values, dtype="<f8").data

    estimates = None if context.estimates is None else raw(context.estimates)
    scores = {name: raw(context.scores[name]) for name in sorted(context.scores)}
    arrays = _encode(_ContextArrays(tuple(context.actions), estimates, scores))
    digest = blake2b(arrays, digest_size=8).digest()
    return CONTEXT_HEAD.pack(FORMAT_VERSION, digest, context.share, len(context.actions)) + arrays


def context_head(blob: bytes) -> ContextHead:
    if blob[0] != FORMAT_VERSION:
        raise unknown_format("A stored context", blob[0])
    _, digest, share, actions = CONTEXT_HEAD.unpack_from(blob)
    return ContextHead(digest.hex(), share, actions)


def decode_context(blob: bytes) -> Context:
    def floats(raw: memoryview) -> Floats:
        return np.frombuffer(raw, dtype="<f8").copy()  # a copy is aligned, and frees the blob

    share = context_head(blob).share
    arrays = _decode_arrays(memoryview(blob)[CONTEXT_HEAD.size :])
    estimates = None if arrays.estimates is None else floats(arrays.estimates)
    scores = {name: floats(raw) for name, raw in arrays.scores.items()}
    return Context(arrays.actions, estimates, scores, share)


# A decision is this head, which the scripts write, then the MessagePack array `Record`.
# The head: format, time, closing time (both in µs on Redis's clock), whether rewarded, reward.
DECISION_HEAD: Final = struct.Struct(">Bdd?d")


class Record(msgspec.Struct, array_like=True, gc=False):
    """What was decided. It names its own targets, so it can be read without any spec."""

    context: str | None
    action: str
    propensity: float
    estimate: float | None
    version: str
    design: str
    fallback: bool
    eligibility: str
    targets: Sequence[tuple[str, float, float | None, float]]  # name, target, direct, uncovered


encode_record = _encode
_decode_record = msgspec.msgpack.Decoder(Record).decode


def decode_decision(value: bytes) -> tuple[int, float, Record]:
    """A stored decision's time in µs, its reward so far and its record."""
    if value[0] != FORMAT_VERSION:
        raise unknown_format("A stored decision", value[0])
    _, time_us, _, _, reward = DECISION_HEAD.unpack_from(value)
    return int(time_us), reward, _decode_record(value[DECISION_HEAD.size :])
