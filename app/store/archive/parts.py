"""The names of the archive's files, which are its index.

    <shelf>experiment=<name>/day=<UTC date>/part-<uid>-<first µs>-<last µs>-<count>-<token>.parquet

From version 2 on, `.v<version>` follows the token, and then the metrics' windows: `.w600_86400`.

Run as a script, this counts the files in the folders named on standard input. It imports only the
standard library, so that it starts in milliseconds.
"""

import json
import os
import re
import sys
from collections.abc import Iterable
from datetime import date, timedelta
from enum import StrEnum
from typing import Final, NamedTuple

VERSION: Final = 2
DAY_US: Final = 86_400_000_000
# In a list of windows, this stands for others between its neighbours, left out to keep names short.
MORE_WINDOWS: Final = 0
_MOST_WINDOWS: Final = 12

_EPOCH: Final = date(1970, 1, 1)
_SUFFIX: Final = r"(?:\.v(\d+)(?:\.w([\d_]+))?[^/]*)?\.parquet"
_NAME: Final = re.compile(r"part-([0-9a-f]+)-(\d+)-(\d+)-(\d+)-([0-9a-f]+)" + _SUFFIX)
_COUNTED: Final = re.compile(
    r"/part-([0-9a-f]++)-[0-9]++-[0-9]++-([0-9]++)-[0-9a-f]++\.(?:v[^/]*\.)?parquet(?=/)"
)


class Shelf(StrEnum):
    """A kind of file, by the prefix of its path. Query engines pass over `_` folders."""

    DECISIONS = ""
    OUTCOMES = "_outcomes/"
    VALUES = "_values/"  # the metrics' values for a file of decisions; they can be computed again


class Part(NamedTuple):
    shelf: Shelf
    experiment: str
    day: date
    uid: str
    first_us: int
    last_us: int
    size: int  # decisions or outcomes; on the shelf of values, the outcomes that matched nothing
    token: str
    version: int = 1
    windows: tuple[int, ...] = ()  # in whole seconds, rounded up; in rising order
    object_bytes: int | None = None  # if the listing told

    @property
    def key(self) -> str:
        """The path below the archive's root."""
        suffix = f".v{self.version}" if self.version > 1 else ""
        if self.windows:
            suffix += ".w" + "_".join(map(str, self.windows))
        return (
            f"{home(self.shelf, self.experiment)}/day={self.day}/part-{self.uid}-{self.first_us}-"
            f"{self.last_us}-{self.size}-{self.token}{suffix}.parquet"
        )

    def overlaps(self, first_us: int, last_us: int) -> bool:
        return self.first_us <= last_us and first_us <= self.last_us


class Count(NamedTuple):
    files: int = 0
    size: int = 0


def home(shelf: Shelf, experiment: str) -> str:
    return f"{shelf}experiment={experiment}"  # the prefix disarms the name `..`


def parse(shelf: Shelf, experiment: str, day: date, name: str) -> Part | None:
    if not (match := _NAME.fullmatch(name)):
        return None
    uid, first, last, size, token, version, windows = match.groups()
    seconds = tuple(map(int, filter(None, windows.split("_")))) if windows else ()
    span = int(first), int(last)
    return Part(shelf, experiment, day, uid, *span, int(size), token, int(version or 1), seconds)


def parse_day(folder: str) -> date | None:
    try:
        day = date.fromisoformat(folder.removeprefix("day="))
    except ValueError:
        return None
    return day if folder == f"day={day}" else None


def day_of(time_us: int) -> date:
    days = time_us // DAY_US
    return _EPOCH + timedelta(min(max(days, 0), (date.max - _EPOCH).days))


def start_us(day: date) -> int:
    return (day - _EPOCH).days * DAY_US


def listed_windows(seconds: Iterable[int]) -> tuple[int, ...]:
    known = sorted(set(seconds))
    return tuple(known) if len(known) <= _MOST_WINDOWS else (known[0], MORE_WINDOWS, known[-1])


def count_names(names: Iterable[str]) -> dict[str, Count]:
    """The files of one day, by the uid of their experiment."""
    found = _COUNTED.findall("/" + "/".join(names) + "/")
    counts = {}
    for uid in {uid for uid, _ in found}:
        sizes = [int(size) for owner, size in found if owner == uid]
        counts[uid] = Count(len(sizes), sum(sizes))
    return counts


def names_in(folder: str | os.PathLike[str]) -> list[str]:
    # Unlike a glob this reports a folder that cannot be read, which must not pass for empty.
    try:
        return os.listdir(folder)
    except FileNotFoundError:
        return []


if __name__ == "__main__":
    json.dump([count_names(names_in(folder)) for folder in json.load(sys.stdin)], sys.stdout)
