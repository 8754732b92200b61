"""The log of a period as it is now: each closed decision once, from Redis and the archive."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import polars as pl

from app.store import decisions, experiments, mending
from app.store.archive import notices
from app.store.archive.files import File, Held, NewFile
from app.store.archive.metrics import MetricJoin, Values, longest_window_us
from app.store.archive.parts import VERSION, Part, Shelf, day_of, start_us
from app.store.archive.schedule import first_kept_day
from app.store.archive.waiting import ALL_TIME, Waiting
from app.store.experiments import Experiment
from app.store.store import Store
from propensity.tables.formats.archive import LogPart
from propensity.tables.source import Notice, Source

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


async def take(
    store: Store,
    experiment: Experiment,
    scratch: Path,
    since: datetime | None = None,
    until: datetime | None = None,
    name: str = "the log",
) -> tuple[list[Source], list[Notice], list[tuple[datetime, datetime]]]:
    """The decisions made in [since, until), the reasons to doubt them, and the outages."""
    await store.verify_archive()
    await mending.mend(store.redis, experiment)
    kept_from_us = start_us(first_kept_day(experiment.spec))
    period_us = (
        max(kept_from_us, ALL_TIME[0] if since is None else _microseconds(since)),
        ALL_TIME[1] if until is None else _microseconds(until),
    )
    reading = _Reading(store, experiment, scratch)
    # Taken first, and sealed: every outcome that can count by then is in what is read below.
    as_of_us = await decisions.now_us(store.redis, experiment, seal=experiment.format > 1)
    files = await reading.files(Shelf.DECISIONS, period_us)
    values: dict[Part, Values] = {}
    if window_us := longest_window_us([file.part for file in files]):
        values = await reading.values(files, period_us, window_us, as_of_us)
    if not await experiments.is_live(store.redis, experiment):  # half deleted is not a shorter log
        # Only the values kept just now: if Redis has lost its data, the rest is all that is left.
        store.archive.remove(reading.parts(Shelf.VALUES, period_us))
        store.archive.forget(experiment)
        raise experiments.not_found(experiment.name)

    sources = [
        _source(file, values.get(file.part, Values()), period_us, as_of_us, name) for file in files
    ]
    outages, found = await notices.of_outages(store.redis, experiment, files, period_us, as_of_us)
    found += await notices.of_losses(store.redis, experiment, period_us)
    found += notices.of_the_archive(experiment.name, reading.missing, reading.unadopted)
    found += notices.of_unmatched(sum(each.unmatched for each in values.values()))
    return sources, found, outages


def _source(
    file: File, values: Values, period_us: tuple[int, int], as_of_us: int, name: str
) -> Source:
    part = file.part
    is_whole = period_us[0] <= part.first_us and part.last_us < period_us[1]
    cut = (
        None
        if is_whole
        else (max(period_us[0], part.first_us), min(period_us[1], part.last_us + 1))
    )
    is_final = file.is_archived and values.digest is not None
    return LogPart(
        file.source.path,
        name,
        is_internal=True,
        fingerprint=f"{part.key} {cut} {values.digest}" if is_final else None,
        size=part.object_bytes,
        period_us=cut,
        as_of_us=as_of_us,
        values=values.source,
    )


@dataclass
class _Reading:
    store: Store
    experiment: Experiment
    scratch: Path

    def __post_init__(self) -> None:
        self.missing: dict[tuple[Shelf, date], int] = {}
        self.unadopted: dict[date, int] = {}

    async def files(self, shelf: Shelf, period_us: tuple[int, int]) -> list[File]:
        """Files that hold each row of the period once, and may hold rows outside it. By time."""
        if period_us[0] >= period_us[1]:
            return []
        spooled = await self._spool(shelf, period_us)
        # Listed after Redis was read, so a row that has moved meanwhile is in one of these.
        parts = await self._checked_parts(shelf, period_us)
        files = [File.of(self.store.archive, part) for part in parts]
        held = Held(self.store.archive)
        for file in spooled:
            if any(part.overlaps(file.part.first_us, file.part.last_us) for part in parts):
                files += self._written(shelf, held.without(file.read(), parts))
                Path(file.source.path).unlink()
            else:
                files.append(file)
        return sorted(files, key=lambda file: (file.part.first_us, file.part.token))

    async def values(
        self,
        wanted: Sequence[File],
        period_us: tuple[int, int],
        window_us: int,
        as_of_us: int,
    ) -> dict[Part, Values]:
        """Decisions around the period are needed too: an outcome may belong to one of them."""
        # A file at the period's edge is joined whole, so that its values serve any period.
        first_us = min(file.part.first_us for file in wanted)
        last_us = max(file.part.last_us for file in wanted)
        kept_from_us = start_us(first_kept_day(self.experiment.spec))
        known_us = max(first_us - window_us, kept_from_us), max(period_us[1], last_us + window_us)
        outcomes = await self.files(Shelf.OUTCOMES, (first_us, known_us[1]))
        around = replace(self)  # what those days lack is no fault of this period's log
        decided = {file.part: file for file in wanted}
        for stretch in ((known_us[0], period_us[0]), (period_us[1], known_us[1])):
            decided |= {file.part: file for file in await around.files(Shelf.DECISIONS, stretch)}
        by_time = sorted(decided.values(), key=lambda file: (file.part.first_us, file.part.token))
        kept = self.parts(Shelf.VALUES, (first_us, last_us + 1))
        arguments = (by_time, outcomes, kept, known_us, window_us, as_of_us, self.scratch)
        return MetricJoin(self.store.archive, *arguments).values(wanted)

    def parts(self, shelf: Shelf, period_us: tuple[int, int]) -> list[Part]:
        """All files of the period's days, and of no other."""
        first, last = day_of(period_us[0]), day_of(period_us[1] - 1)
        archive, name = self.store.archive, self.experiment.name
        return archive.parts(
            shelf, name, [d for d in archive.days(shelf, name) if first <= d <= last]
        )

    async def _checked_parts(self, shelf: Shelf, period_us: tuple[int, int]) -> list[Part]:
        ledger = self.store.ledger(self.experiment)
        before = (await ledger.read()).days
        parts = self.parts(shelf, period_us)
        after = (await ledger.read()).days  # an erasure lowers it, and the archiver raises it
        first, last = day_of(period_us[0]), day_of(period_us[1] - 1)
        lacking = {
            day: min(entry.expected, after[shelf, day].expected)
            for (its_shelf, day), entry in before.items()
            if its_shelf == shelf and first <= day <= last and (shelf, day) in after
        }
        trash = {each.uid for each in await experiments.trash(self.store.redis)}
        own = []
        for part in parts:
            is_in_period = part.overlaps(period_us[0], period_us[1] - 1)
            if part.uid == self.experiment.uid:
                lacking[part.day] = lacking.get(part.day, 0) - part.size
                own += [part] * is_in_period
            elif is_in_period and shelf == Shelf.DECISIONS and part.uid not in trash:
                self.unadopted[part.day] = self.unadopted.get(part.day, 0) + part.size
        self.missing |= {(shelf, day): size for day, size in lacking.items() if size > 0}
        return own

    async def _spool(self, shelf: Shelf, period_us: tuple[int, int]) -> list[File]:
        files: list[File] = []
        waiting = Waiting(self.store.redis, self.experiment, shelf, period_us)
        for partition in self.experiment.partitions:
            async for _ in waiting.read(partition, seal=False):
                if waiting.has_a_group:
                    files += self._written(shelf, await waiting.take())
        return files + self._written(shelf, await waiting.take()) if waiting.rows else files

    def _written(self, shelf: Shelf, rows: pl.DataFrame) -> list[File]:
        if rows.is_empty():
            return []
        day = rows["time"][0].date()
        draft = NewFile(shelf, self.experiment.name, day, self.experiment.uid, VERSION)
        draft.write(rows)
        part, data = draft.finish()
        path = self.scratch / f"redis-{part.first_us}-{part.token}.parquet"
        path.write_bytes(data)
        return [File(part, Source(path, str(path)), is_archived=False)]


def _microseconds(time: datetime) -> int:
    return (time - _EPOCH) // timedelta(microseconds=1)
