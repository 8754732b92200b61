"""A small sample of an experiment's recent inline requests, which planning reads.

A request's user and context id are kept only as keyed digests, which is
enough to erase them.
"""

from collections.abc import Sequence
from hashlib import blake2b
from typing import Final

import msgspec
import numpy as np

from app.store.codec import decode_context, encode_context, unknown_field
from app.store.connection import Connection, Script
from app.store.experiments import Experiment
from app.store.partitions import script
from propensity.model.stored import SampledRequest

MAX_REQUESTS: Final = 256
MAX_BYTES: Final = 8 << 20
MAX_REQUEST_BYTES: Final = 1 << 20
KEEP_SECONDS: Final = 7 * 86_400  # after the last addition


class _Entry(msgspec.Struct, array_like=True, forbid_unknown_fields=True):
    user: bytes | None
    context: bytes | None
    numbers: bytes
    eligible: list[int] | None
    size: int | None


def _digest(experiment: Experiment, id_: str | None) -> bytes | None:
    if id_ is None:
        return None
    return blake2b(id_.encode(), key=experiment.hash_key, person=b"sample", digest_size=8).digest()


def entry(
    experiment: Experiment, user: str | None, id_: str | None, request: SampledRequest
) -> bytes:
    digests = _digest(experiment, user), _digest(experiment, id_)
    eligible = None if request.eligible is None else request.eligible.tolist()
    numbers = encode_context(request.context)
    return msgspec.msgpack.encode(_Entry(*digests, numbers, eligible, request.size))


def _decode(packed: bytes) -> _Entry:
    try:
        return msgspec.msgpack.decode(packed, type=_Entry)
    except msgspec.ValidationError:
        raise unknown_field("A sampled request") from None


# The list holds the newest entry first. Its last element is no entry but the list's own note: the
# entries' total size, and the time of the last erasure.
_LIST = f"""
    local sample = KEYS[1]
    local clock = redis.call('TIME')
    local now = clock[1] * 1000000 + clock[2]
    local note, size, erased_at = redis.call('RPOP', sample), 0, 0
    if note then size, erased_at = struct.unpack('>dd', note) end
    local function finish()
        redis.call('RPUSH', sample, struct.pack('>dd', size, erased_at))
        redis.call('EXPIRE', sample, {KEEP_SECONDS})
    end
"""
_ADD = Script(
    _LIST
    + f"""
    local age, is_full = tonumber(ARGV[1]), false
    -- Requests that were made before an erasure may be the erased user's.
    if now - age > erased_at then
        for i = 2, #ARGV do
            redis.call('LPUSH', sample, ARGV[i])
            size = size + #ARGV[i]
        end
    end
    while size > {MAX_BYTES} or redis.call('LLEN', sample) > {MAX_REQUESTS} do
        size, is_full = size - #redis.call('RPOP', sample), true
    end
    finish()
    return is_full
    """
)
_ERASE = Script(
    _LIST
    + """
    for _, entry in ipairs(ARGV) do size = size - #entry * redis.call('LREM', sample, 0, entry) end
    erased_at = now
    finish()
    """,
    flags="allow-oom",
)
_IS_FENCED = script("return fenced", flags="no-writes")


async def add(
    redis: Connection, experiment: Experiment, entries: Sequence[bytes], age_seconds: float
) -> bool:
    """Add requests, the oldest of which was made so long ago. Gives whether the sample is full."""
    home = experiment.partitions[0]
    is_full = await redis.run(_ADD, [home.sample], age_seconds * 1e6, *entries)
    # If the experiment was deleted just before the write, nothing else would remove the sample.
    if await redis.run(_IS_FENCED, home.decisions):
        await redis.call("UNLINK", home.sample)
    return bool(is_full)


async def read(redis: Connection, experiment: Experiment) -> list[SampledRequest]:
    """Newest first."""
    return [
        SampledRequest(
            decode_context(it.numbers),
            None if it.eligible is None else np.array(it.eligible, np.intp),
            it.size,
        )
        for it in map(_decode, await _entries(redis, experiment))
    ]


async def erase(
    redis: Connection, experiment: Experiment, user: str | None, context: str | None
) -> None:
    key = experiment.partitions[0].sample
    await redis.run(_ERASE, [key])  # first, so that no worker adds what it has been holding
    digests = _digest(experiment, user), _digest(experiment, context)
    theirs = [
        packed
        for packed in await _entries(redis, experiment)
        if (user is not None and _decode(packed).user == digests[0])
        or (context is not None and _decode(packed).context == digests[1])
    ]
    if theirs:
        await redis.run(_ERASE, [key], *theirs)


async def _entries(redis: Connection, experiment: Experiment) -> list[bytes]:
    entries: list[bytes] = await redis.call("LRANGE", experiment.partitions[0].sample, 0, -2)
    return entries
