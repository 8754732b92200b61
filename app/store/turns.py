"""Whose turn it is to archive. Turns only save work: the archive's claims give safety."""

from app.store import keys
from app.store.connection import Connection, Script

_TAKE = Script(
    "local turn, ms = KEYS[1], ARGV[1] return redis.call('SET', turn, 1, 'NX', 'PX', ms)",
    flags="allow-oom",
)


async def take_turns(redis: Connection, seconds: float) -> list[int]:
    """The formats of the experiments that this worker is to archive in this interval."""
    turns = keys.ARCHIVER_TURNS.items()
    return [format_ for format_, key in turns if await redis.run(_TAKE, [key], int(seconds * 1000))]
