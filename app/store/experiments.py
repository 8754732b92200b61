"""Experiments in Redis: their identity, their spec and every spec they have had."""

import secrets
from dataclasses import dataclass, field
from functools import lru_cache
from hashlib import blake2b

from pydantic import ValidationError

from app.store import keys
from app.store.codec import FORMAT_VERSION, unknown_format
from app.store.connection import Connection, Refused, Script
from app.store.keys import Partition
from propensity.model.errors import Conflict, NotFound
from propensity.model.spec import Spec

CLUSTER_PARTITIONS = 64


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

    def version(self, context_digest: str) -> str:
        return f"{self.digest}-{context_digest}"


_READ = Script(
    """
    local head = redis.call('HMGET', KEYS[1], 'format', 'uid', 'partitions', 'hash_key', 'digest')
    if head[5] then head[6] = redis.call('HGET', KEYS[1], 'spec:' .. head[5]) end
    return head
    """,
    flags="no-writes",
)


async def get(redis: Connection, name: str) -> Experiment:
    fields = await redis.run(_READ, [keys.experiment(name)])
    if fields[0] is None:
        raise not_found(name)
    return _parse(name, *fields)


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
    """Those that this version can read. One that it cannot must not hold up the others."""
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


_WRITE = Script("""
    local name, format, uid, partitions, hash_key, digest, spec, expected = unpack(ARGV)
    local old = redis.call('HMGET', KEYS[1], 'format', 'digest')
    if old[1] and old[1] ~= format then return 0 end
    if expected ~= '' and old[2] ~= expected then return -1 end
    if not old[1] then
        redis.call('HSET', KEYS[1], 'format', format, 'uid', uid, 'partitions', partitions,
                   'hash_key', hash_key)
        redis.call('SADD', KEYS[2], name)
    end
    redis.call('HSET', KEYS[1], 'digest', digest, 'spec:' .. digest, spec)
    return 1
""")


async def put(
    redis: Connection, name: str, spec: Spec, partitions: int | None, *, replacing: str = ""
) -> Experiment:
    """Create an experiment or change its spec; with `replacing`, only from that digest."""
    text = spec.model_dump_json()
    partitions = partitions or (CLUSTER_PARTITIONS if await redis.is_cluster() else 1)
    outcome = await redis.run(
        _WRITE,
        [keys.experiment(name), keys.EXPERIMENT_NAMES],
        *(name, FORMAT_VERSION, secrets.token_hex(8), partitions, secrets.token_bytes(32)),
        *(blake2b(text.encode(), digest_size=6).hexdigest(), text, replacing),
    )
    if outcome < 0:
        raise Conflict(
            "spec_changed",
            f"Experiment {name!r} was changed meanwhile, so nothing was applied. Try again.",
        )
    return await get(redis, name)  # this refuses an unknown format, which the script left alone


_DISCARD = Script(
    """
    local uid, partitions = unpack(redis.call('HMGET', KEYS[1], 'uid', 'partitions'))
    if uid ~= ARGV[2] then return end
    redis.call('SADD', KEYS[3], ARGV[1] .. ' ' .. uid .. ' ' .. partitions)
    redis.call('SREM', KEYS[2], ARGV[1])
    redis.call('DEL', KEYS[1])
    """,
    flags="allow-oom",
)


async def discard(redis: Connection, experiment: Identity) -> None:
    """Free the name and note the data as trash, in one step, so that a crash leaks nothing."""
    key = keys.experiment(experiment.name)
    await redis.run(
        _DISCARD, [key, keys.EXPERIMENT_NAMES, keys.TRASH], experiment.name, experiment.uid
    )


async def trash(redis: Connection) -> list[Identity]:
    entries = (entry.decode().split() for entry in await redis.call("SMEMBERS", keys.TRASH))
    return [Identity(name, uid, _partitions(uid, int(count))) for name, uid, count in entries]


async def forget(redis: Connection, purged: Identity) -> None:
    await redis.call("SREM", keys.TRASH, f"{purged.name} {purged.uid} {len(purged.partitions)}")


@lru_cache(maxsize=256)
def _parse(name: str, format_: bytes, *fields: bytes) -> Experiment:
    if format_.decode() != str(FORMAT_VERSION):
        raise unknown_format(f"Experiment {name!r}", format_.decode())
    uid, count, hash_key, digest, spec = fields
    return Experiment(
        name,
        uid.decode(),
        _partitions(uid.decode(), int(count)),
        _spec(name, spec),
        digest.decode(),
        hash_key,
    )


def _spec(name: str, text: bytes) -> Spec:
    try:
        return Spec.model_validate_json(text)
    except ValidationError:
        raise Refused(
            "unknown_format",
            f"The spec of experiment {name!r} uses something that this version of Propensity does "
            "not know. Nothing was changed. Run the version that wrote it, or a later one.",
        ) from None


def _partitions(uid: str, count: int) -> tuple[Partition, ...]:
    return tuple(Partition(f"{uid}-{number}") for number in range(count))
