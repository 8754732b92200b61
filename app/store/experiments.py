"""Experiments in Redis: their identity, their spec and every spec they have had."""

import secrets
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from hashlib import blake2b
from typing import NamedTuple

from pydantic import ValidationError

from app.store import keys
from app.store.codec import EXPERIMENT_FORMAT, unknown_field, unknown_format
from app.store.connection import Connection, Refused, Script
from app.store.keys import Partition
from propensity.model.errors import Conflict, NotFound
from propensity.model.spec import Spec

CLUSTER_PARTITIONS = 64
ABSENT = "absent"  # in place of a digest: the experiment does not exist
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True, slots=True)
class Identity:
    """Where an experiment's data lies. It is fixed when the experiment is made."""

    name: str
    uid: str
    partitions: tuple[Partition, ...]

    def partition(self, id_: bytes) -> Partition:
        return self.partitions[keys.partition_of(id_, len(self.partitions))]


@dataclass(frozen=True, slots=True)
class Experiment(Identity):
    spec: Spec
    digest: str
    hash_key: bytes = field(repr=False)
    format: int = 1  # 2, for good, from just before anything is stored that 0.1.0 cannot read

    def version(self, context_digest: str) -> str:
        return f"{self.digest}-{context_digest}"


_READ = Script(
    """
    local experiment = KEYS[1]
    local format, uid, partitions, hash_key, digest =
        unpack(redis.call('HMGET', experiment, 'format', 'uid', 'partitions', 'hash_key', 'digest'))
    local spec = digest and redis.call('HGET', experiment, 'spec:' .. digest)
    return {format, uid, partitions, hash_key, digest, spec}
    """,
    flags="no-writes",
)


async def get(redis: Connection, name: str) -> Experiment:
    format_, *fields = await redis.run(_READ, [keys.experiment(name)])
    if format_ is None:
        raise not_found(name)
    return _parse(name, format_, *fields)


def not_found(name: str) -> NotFound:
    return NotFound(
        "unknown_experiment",
        f"There is no experiment {name!r}. Create it with PUT /experiments/{name}.",
    )


async def is_live(redis: Connection, experiment: Identity) -> bool:
    uid = await redis.call("HGET", keys.experiment(experiment.name), "uid")
    return bool(uid == experiment.uid.encode())


async def names(redis: Connection) -> list[str]:
    return sorted(name.decode() for name in await redis.call("SMEMBERS", keys.EXPERIMENT_NAMES))


async def get_all(redis: Connection) -> list[Experiment]:
    """The experiments that this version can read. It skips those of a later format."""
    found = []
    for name in await names(redis):
        try:
            found.append(await get(redis, name))
        except (NotFound, Refused) as problem:
            if problem.code not in ("unknown_experiment", "unknown_format"):
                raise
    return found


async def past_spec(redis: Connection, name: str, digest: str) -> Spec | None:
    text = await redis.call("HGET", keys.experiment(name), f"spec:{digest}")
    return None if text is None else _spec(name, text)


_SPECS = Script(
    """
    local experiment, specs = KEYS[1], {}
    for _, field in ipairs(redis.call('HKEYS', experiment)) do
        local digest = string.match(field, '^spec:(.*)')
        if digest then specs[#specs + 1] = {digest, redis.call('HGET', experiment, field)} end
    end
    return specs
    """,
    flags="no-writes",
)


async def past_specs(redis: Connection, name: str) -> dict[str, Spec]:
    """Every spec that the experiment has had, the current one included, by digest."""
    pairs = await redis.run(_SPECS, [keys.experiment(name)])
    return {digest.decode(): _spec(name, text) for digest, text in pairs}


# The history is the fields change:1, change:2 and so on, each "<µs> <key's fingerprint> <digest>".
_WRITE = f"""
    local experiment, names = unpack(KEYS)
    local name, format, uid, partitions, hash_key, digest, spec, expected, key = unpack(ARGV)
    local old_format, old_digest, changes =
        unpack(redis.call('HMGET', experiment, 'format', 'digest', 'changes'))
    if old_format and not (tonumber(old_format) and tonumber(old_format) <= {EXPERIMENT_FORMAT})
    then return 0 end
    if expected ~= '' and (old_digest or '{ABSENT}') ~= expected then return -1 end
    if not old_format then
        redis.call('HSET', experiment, 'uid', uid, 'partitions', partitions, 'hash_key', hash_key)
    end
    redis.call('SADD', names, name)
    if old_digest == digest then return 1 end
    local function note(change)
        local number = redis.call('HINCRBY', experiment, 'changes', 1)
        redis.call('HSET', experiment, 'change:' .. number, change)
    end
    -- 0.1.0 keeps no history, so a spec that it stored is noted now, without a time or a key.
    local last = changes and redis.call('HGET', experiment, 'change:' .. changes) or ''
    if old_digest and string.sub(last, -#old_digest) ~= old_digest then note('  ' .. old_digest) end
    local clock = redis.call('TIME')
    note(string.format('%d %s %s', clock[1] * 1000000 + clock[2], key, digest))
    redis.call('HSET', experiment, 'format', math.max(old_format or 1, format),
               'digest', digest, 'spec:' .. digest, spec)
    return 1
"""
# A full Redis takes a change: a shorter window, or a ramp of 0, may be what it needs.
_CREATE, _CHANGE = Script(_WRITE), Script(_WRITE, flags="allow-oom")


async def put(
    redis: Connection,
    name: str,
    spec: Spec,
    partitions: int | None,
    *,
    replacing: str = "",
    key: str | None = None,
    uid: str | None = None,
) -> Experiment:
    """Create an experiment or change its spec; with `replacing`, only from that digest or ABSENT.

    `key` is the fingerprint for the history. `uid` and `partitions` count only for a new one.
    """
    text = spec.model_dump_json()
    digest = blake2b(text.encode(), digest_size=6).hexdigest()
    partitions = partitions or (CLUSTER_PARTITIONS if await redis.is_cluster() else 1)
    written = await redis.run(
        _CHANGE if await redis.call("EXISTS", keys.experiment(name)) else _CREATE,
        [keys.experiment(name), keys.EXPERIMENT_NAMES],
        *(name, spec.needs_format, uid or secrets.token_hex(8), partitions),
        *(secrets.token_bytes(32), digest, text, replacing, key or ""),
    )
    if written < 0:
        raise Conflict(
            "spec_changed",
            f"Experiment {name!r} was changed meanwhile, so nothing was applied. Try again.",
        )
    # This refuses an unknown format, which the script left alone. Another admin's spec may have
    # followed already; answering with that one would hand its ETag to a caller who never saw it.
    return replace(await get(redis, name), spec=spec, digest=digest)


_PROMOTE = Script(
    """
    local experiment, uid, format = KEYS[1], unpack(ARGV)
    local stored_uid, old_format = unpack(redis.call('HMGET', experiment, 'uid', 'format'))
    if stored_uid == uid and tonumber(old_format) < tonumber(format) then
        redis.call('HSET', experiment, 'format', format)
    end
    """,
    flags="allow-oom",
)


async def promote(redis: Connection, experiment: Identity) -> None:
    """Make it format 2, so that 0.1.0 refuses it whole. Call before storing anything new."""
    await redis.run(_PROMOTE, [keys.experiment(experiment.name)], experiment.uid, 2)


class Change(NamedTuple):
    time: datetime | None  # None if 0.1.0 made it
    key: str | None
    spec: Spec


_HISTORY = Script(
    """
    local experiment, skip, limit = KEYS[1], tonumber(ARGV[1]), tonumber(ARGV[2])
    local digest, count = unpack(redis.call('HMGET', experiment, 'digest', 'changes'))
    if not digest then return {} end
    local function change(number) return redis.call('HGET', experiment, 'change:' .. number) end
    count = tonumber(count or 0)
    -- If 0.1.0 stored the current spec, it comes after the last change that was noted.
    if string.sub(change(count) or '', -#digest) ~= digest then count = count + 1 end
    local found = {}
    for number = count - skip, math.max(count - skip - limit + 1, 1), -1 do
        local text = change(number) or '  ' .. digest
        local spec = redis.call('HGET', experiment, 'spec:' .. string.match(text, '%x+$'))
        found[#found + 1] = {text, spec}
    end
    return found
    """,
    flags="no-writes",
)


async def history(redis: Connection, name: str, skip: int, limit: int) -> list[Change]:
    """The changes of the spec, newest first."""
    changes = []
    for text, spec in await redis.run(_HISTORY, [keys.experiment(name)], skip, limit):
        time_us, key, _ = text.decode().split(" ")
        time = _EPOCH + timedelta(microseconds=int(time_us)) if time_us else None
        changes.append(Change(time, key or None, _spec(name, spec)))
    return changes


async def made_us(redis: Connection, name: str) -> int:
    """When the experiment was made; 0 if version 0.1.0 made it."""
    first_change = await redis.call("HGET", keys.experiment(name), "change:1") or b""
    return int(first_change.partition(b" ")[0] or 0)


_DISCARD = Script(
    """
    local experiment, names, trash, outages = unpack(KEYS)
    local name, expected_uid = unpack(ARGV)
    local uid, partitions = unpack(redis.call('HMGET', experiment, 'uid', 'partitions'))
    if uid ~= expected_uid then return end
    redis.call('SADD', trash, name .. ' ' .. uid .. ' ' .. partitions)
    redis.call('SREM', names, name)
    redis.call('DEL', experiment, outages)
    """,
    flags="allow-oom",
)


async def discard(redis: Connection, experiment: Identity) -> None:
    """Free the name and note the data as trash, in one step, so that a crash leaks nothing."""
    name = experiment.name
    where = [keys.experiment(name), keys.EXPERIMENT_NAMES, keys.TRASH, keys.outages(name)]
    await redis.run(_DISCARD, where, name, experiment.uid)


async def trash(redis: Connection) -> list[Identity]:
    entries = [
        entry.decode().split()
        for key in (keys.TRASH, keys.OLD_TRASH)
        for entry in await redis.call("SMEMBERS", key)
    ]
    return [Identity(name, uid, keys.partitions(uid, int(count))) for name, uid, count in entries]


async def forget(redis: Connection, purged: Identity) -> None:
    for key in (keys.TRASH, keys.OLD_TRASH):
        await redis.call("SREM", key, f"{purged.name} {purged.uid} {len(purged.partitions)}")


@lru_cache(maxsize=256)
def _parse(name: str, format_: bytes, *fields: bytes) -> Experiment:
    if not format_.isdigit() or int(format_) > EXPERIMENT_FORMAT:
        raise unknown_format(f"Experiment {name!r}", format_.decode(), EXPERIMENT_FORMAT)
    uid, count, hash_key, digest, spec = fields
    identity = name, uid.decode(), keys.partitions(uid.decode(), int(count))
    return Experiment(*identity, _spec(name, spec), digest.decode(), hash_key, int(format_))


@lru_cache(maxsize=1024)
def _spec(name: str, text: bytes) -> Spec:
    try:
        return Spec.model_validate_json(text)
    except ValidationError:
        raise unknown_field(f"The spec of experiment {name!r}") from None
