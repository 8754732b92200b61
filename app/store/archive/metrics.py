"""The metrics' values for a snapshot's files.

Once a window has closed for all of a file's decisions, and its outcomes have left Redis, the values
cannot change. They are then kept in the archive, under a name that digests all that they came from.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import blake2b
from itertools import accumulate
from pathlib import Path
from typing import Final, NamedTuple

from app.store.archive.base import Archive
from app.store.archive.files import File, as_parquet
from app.store.archive.joining import Join, join
from app.store.archive.parts import MORE_WINDOWS, VERSION, Part, Shelf, start_us
from propensity.tables.source import Source

SECOND_US: Final = 1_000_000


class Values(NamedTuple):
    source: Source | None = None
    digest: str | None = ""  # None while they can still change
    unmatched: int = 0


def longest_window_us(parts: Sequence[Part]) -> int:
    return max((part.windows[-1] for part in parts if part.windows), default=0) * SECOND_US


@dataclass(frozen=True)
class MetricJoin:
    archive: Archive
    decisions: Sequence[File]  # all that were made in `known_us`, by time
    outcomes: Sequence[File]
    kept: Sequence[Part]  # the values that earlier snapshots left
    known_us: tuple[int, int]
    window_us: int
    as_of_us: int
    scratch: Path

    def values(self, wanted: Sequence[File]) -> dict[Part, Values]:
        """For those of the wanted files in which some window has closed."""
        kept = {part.token: part for part in self.kept}
        digests = _OutcomeDigests(self.outcomes)
        starts = [file.part.first_us for file in self.decisions[1:]] + [self.known_us[1]]
        next_start = {file.part: start for file, start in zip(self.decisions, starts, strict=True)}
        found: dict[Part, Values] = {}
        tasks: dict[Join, str | None] = {}
        for file in wanted:
            part = file.part
            closed_us, is_final = _closed_window_us(part, self.as_of_us)
            if not closed_us:
                continue
            # Early on, an outcome's decision could lie in days that have expired.
            strays_us = max(part.first_us, self.known_us[0] + self.window_us), next_start[part]
            end_us = max(part.last_us + closed_us, next_start[part])
            digest = digests.of(part, end_us, closed_us, strays_us)
            if not (is_final and file.is_archived):
                digest = None
            if digest is not None and (earlier := kept.get(part.token + digest)):
                found[part] = Values(File.of(self.archive, earlier).source, digest, earlier.size)
            else:
                tasks[Join(file, end_us, strays_us)] = digest
        if tasks:
            results = join(list(tasks), self.decisions, self.outcomes, self.window_us, self.scratch)
            for (task, digest), (values, unmatched) in zip(tasks.items(), results, strict=True):
                source = self._store(task.file.part, digest, unmatched, as_parquet(values))
                found[task.file.part] = Values(source, digest, unmatched)
        return found

    def _store(self, of: Part, digest: str | None, unmatched: int, data: memoryview) -> Source:
        if digest is None:
            path = self.scratch / f"values-{of.first_us}-{of.token}.parquet"
            path.write_bytes(data)
            return Source(path, str(path))
        part = Part(
            *(Shelf.VALUES, of.experiment, of.day, of.uid, of.first_us, of.last_us),
            *(unmatched, of.token + digest, VERSION, (), len(data)),
        )
        self.archive.put(part, data)
        return File.of(self.archive, part).source


def _closed_window_us(part: Part, as_of_us: int) -> tuple[int, bool]:
    """The longest window that may have closed for some row, and whether it has for all of them."""
    windows = [seconds * SECOND_US for seconds in part.windows if seconds != MORE_WINDOWS]
    begun = [us for us in windows if part.first_us + us - SECOND_US < as_of_us]  # rounded up
    if not begun:
        return 0, True
    longest = windows[-1] if MORE_WINDOWS in part.windows else begun[-1]
    return longest, part.last_us + longest <= as_of_us


class _OutcomeDigests:
    """Digests of the files of outcomes in any stretch of time, each in logarithmic time."""

    def __init__(self, outcomes: Sequence[File]) -> None:
        parts = sorted((f.part for f in outcomes if f.is_archived), key=lambda part: part.first_us)
        self._starts = [part.first_us for part in parts]
        self._sums = [0, *accumulate(int(_digest(part.key), 16) for part in parts)]
        waiting = (file.part.first_us for file in outcomes if not file.is_archived)
        self._waiting_from_us = min(waiting, default=2**63)

    def of(self, part: Part, end_us: int, *more: object) -> str | None:
        """From the part's day until `end_us`. None if some of those outcomes are still in Redis."""
        if self._waiting_from_us < end_us:
            return None
        first, stop = (bisect_left(self._starts, us) for us in (start_us(part.day), end_us))
        return _digest(repr((part.key, self._sums[stop] - self._sums[first], more)))


def _digest(text: str) -> str:
    return blake2b(text.encode(), digest_size=10).hexdigest()
