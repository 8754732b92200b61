"""What Redis knows of an experiment's archive: how much each day should hold, and erasures.

The files stay the truth. The ledger lets a replica notice that it lacks some, and it answers for
a bucket, which is too slow to list. It may lag behind the files, but never runs ahead of them.
Its fields lie in the experiment's own hash, so they go when any version deletes the experiment.
"""

import asyncio
from dataclasses import dataclass, field
from datetime import date
from typing import Final, NamedTuple

from app.store import keys
from app.store.archive.base import Archive
from app.store.archive.parts import Count, Shelf
from app.store.connection import Connection, Script
from app.store.experiments import Identity

COUNTED: Final = (Shelf.DECISIONS, Shelf.OUTCOMES)
_PREFIX: Final = "archive:"

_READ = Script(
    """
    local uid, prefix = unpack(ARGV)
    local found = {}
    if redis.call('HGET', KEYS[1], 'uid') ~= uid then return found end
    for _, name in ipairs(redis.call('HKEYS', KEYS[1])) do
        if string.sub(name, 1, #prefix) == prefix then
            found[#found + 1] = {string.sub(name, #prefix + 1), redis.call('HGET', KEYS[1], name)}
        end
    end
    return found
    """,
    flags="no-writes",
)
_WRITE = Script(
    """
    local uid, name, value, expected = unpack(ARGV)
    local stored_uid, stored = unpack(redis.call('HMGET', KEYS[1], 'uid', name))
    if stored_uid ~= uid then return 1 end
    if expected and (stored or '') ~= expected then return 0 end
    if value == '' then redis.call('HDEL', KEYS[1], name)
    else redis.call('HSET', KEYS[1], name, value) end
    return 1
    """,
    flags="allow-oom",
)


class Day(NamedTuple):
    """One day of one shelf. Sizes are in decisions or outcomes."""

    files: int = 0
    size: int = 0
    unadopted: int = 0  # in files of an earlier experiment of the same name
    expected: int = 0  # the size if no file is missing
    lowerings: int = 0  # how often `expected` was lowered on purpose

    @property
    def missing(self) -> int:
        return max(self.expected - self.size, 0)

    def seeing(self, counts: dict[str, Count], uid: str) -> "Day":
        files, size = counts.get(uid, Count())
        others = sum(count.size for count in counts.values()) - size
        return Day(files, size, others, max(self.expected, size), self.lowerings)

    def encode(self) -> str:
        return " ".join(map(str, self)) if any(self) else ""


@dataclass
class Entries:
    days: dict[tuple[Shelf, date], Day] = field(default_factory=dict)
    erasures: dict[str, str] = field(default_factory=dict)  # unfinished ones, by token
    surveyed: float = 0.0  # when all days were last listed, in seconds since 1970
    removal: str = ""  # changes whenever rows have been taken out of the log

    def totals_name(self, uid: str) -> str:
        """The folder for the log's kept totals. Each removal retires it, on every replica."""
        return f"{uid}-{self.removal}" if self.removal else uid


@dataclass(frozen=True)
class Ledger:
    redis: Connection
    archive: Archive
    experiment: Identity

    async def read(self) -> Entries:
        entries = Entries()
        key = keys.experiment(self.experiment.name)
        for name, value in await self.redis.run(_READ, [key], self.experiment.uid, _PREFIX):
            match name.decode().split(":"):
                case ["day", shelf, day]:
                    entries.days[Shelf(shelf), date.fromisoformat(day)] = _day(value)
                case ["erasure", token]:
                    entries.erasures[token] = value.decode()
                case ["surveyed"]:
                    entries.surveyed = float(value)
                case ["removal"]:
                    entries.removal = value.decode()
        return entries

    async def write(self, name: str, value: str, *only_if: str) -> bool:
        """An empty value removes the field."""
        key, uid = keys.experiment(self.experiment.name), self.experiment.uid
        return bool(await self.redis.run(_WRITE, [key], uid, _PREFIX + name, value, *only_if))

    async def day(self, shelf: Shelf, day: date) -> Day:
        key = keys.experiment(self.experiment.name)
        return _day(await self.redis.call("HGET", key, _PREFIX + _name(shelf, day)))

    async def recount(
        self, shelf: Shelf, day: date, before: Day | None = None, change: int = 0
    ) -> Day:
        """Note what the day holds now. `before` was read before we changed its size by `change`."""
        while True:
            old = await self.day(shelf, day)
            new = old
            if before is not None and change < 0:
                new = _lowered(old, before.expected + change)
            elif before is not None and before.lowerings == old.lowerings:
                new = old._replace(expected=max(old.expected, before.expected + change))
            name = self.experiment.name
            (counts,) = await asyncio.to_thread(self.archive.counts, shelf, name, [day])
            new = new.seeing(counts, self.experiment.uid)
            if new == old or await self.write(_name(shelf, day), new.encode(), old.encode()):
                return new

    async def lower(self, shelf: Shelf, day: date, by: int) -> Day:
        """Expect less, ahead of a removal, so that a crash raises no alarm. Gives what was."""
        while True:
            old = await self.day(shelf, day)
            new = _lowered(old, old.expected - by)
            if await self.write(_name(shelf, day), new.encode(), old.encode()):
                return old

    async def drop(self, shelf: Shelf, day: date) -> None:
        await self.write(_name(shelf, day), "")


def _lowered(day: Day, at_most: int) -> Day:
    return day._replace(expected=max(min(day.expected, at_most), 0), lowerings=day.lowerings + 1)


def _name(shelf: Shelf, day: date) -> str:
    return f"day:{shelf}:{day}"


def _day(value: bytes | None) -> Day:
    return Day(*map(int, value.split())) if value else Day()
