"""The log across Redis and the archive: moving rows over, and reading both as one.

One rule makes both exact. A row leaves Redis only after a file holds it, and a row read from Redis
is dropped if a file holds it already. So a crash, a second replica or a Redis restored to an
earlier state can repeat work, but never a row. (event id, time) identifies a row.
"""

from collections.abc import Sequence
from contextlib import ExitStack, aclosing
from datetime import UTC, datetime, timedelta
from itertools import accumulate
from operator import attrgetter
from pathlib import Path

import polars as pl
import pyarrow as pa

from app.store import decisions, experiments
from app.store.archive import Archive, Part
from app.store.codec import decode_decision
from app.store.experiments import Identity
from app.store.keys import Partition
from app.store.store import Store
from propensity.tables.log_format import ARCHIVE_SCHEMA, PER_TARGET, ROW_SCHEMA

BATCH_ROWS = 200_000
BATCH_BYTES = 64 << 20
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class _Batch:
    """Closed decisions as they come from Redis, up to a size that is safe to hold."""

    def __init__(self) -> None:
        self.tickets: dict[Partition, list[bytes]] = {}
        self._frames: list[pl.DataFrame] = []
        self._rows = self._bytes = 0

    def add(self, partition: Partition, tickets: list[bytes], values: list[bytes]) -> None:
        self.tickets.setdefault(partition, []).extend(tickets)
        self._frames.append(_frame(tickets, values))
        self._rows += len(values)
        self._bytes += sum(map(len, values))

    @property
    def is_full(self) -> bool:
        return self._rows >= BATCH_ROWS or self._bytes >= BATCH_BYTES

    def rows(self) -> pl.DataFrame:
        return pl.concat(self._frames).sort("time", maintain_order=True)


async def archive_closed(store: Store, experiment: Identity) -> int:
    """Move one batch of closed decisions to the archive. Returns how many left Redis."""
    await store.verify()  # never write into an empty mount point
    batch = _Batch()
    with ExitStack() as claims:
        for partition in await _oldest_first(store, experiment):
            if batch.is_full:
                break
            if not claims.enter_context(store.archive.claim(partition, wait=False)):
                continue
            async with aclosing(decisions.read_closed(store.redis, partition, seal=True)) as pages:
                async for page in pages:
                    batch.add(partition, *page)
                    if batch.is_full:
                        break
        if batch.tickets:
            _write(store.archive, experiment, batch.rows())
        for partition, tickets in batch.tickets.items():
            await decisions.remove(store.redis, partition, tickets)
    if not await experiments.is_live(store.redis, experiment):
        store.archive.drop_claims(experiment)  # made again above, after the delete removed them
    return sum(map(len, batch.tickets.values()))


async def snapshot(
    store: Store,
    experiment: Identity,
    scratch: Path,
    since: datetime | None = None,
    until: datetime | None = None,
) -> list[Path]:
    """Parquet files that hold each closed decision made in [since, until) exactly once."""
    await store.verify()
    spooled = await _spool(store, experiment, scratch)
    # Listed after Redis was read, so a row that has moved meanwhile is in one of these.
    parts = store.archive.parts(experiment)
    if not await experiments.is_live(store.redis, experiment):  # half deleted is not a shorter log
        raise experiments.not_found(experiment.name)
    start = -(2**62) if since is None else _microseconds(since)
    end = 2**62 if until is None else _microseconds(until)
    in_range = pl.col("time").dt.epoch("us").is_between(start, end, closed="left")

    files = []
    for part in parts:
        if start <= part.first_us and part.last_us < end:
            files.append(part.path)
        elif start <= part.last_us and part.first_us < end:
            files.append(scratch / f"cut-{len(files)}.parquet")
            _read(part.path).filter(in_range).write_parquet(files[-1])
    for path in spooled:
        rows = _read(path).filter(in_range)
        _without(rows, _overlapping(rows, parts)).write_parquet(path)
    return files + spooled


async def _spool(store: Store, experiment: Identity, scratch: Path) -> list[Path]:
    files: list[Path] = []
    batch = _Batch()

    def flush() -> None:
        nonlocal batch
        files.append(scratch / f"redis-{len(files)}.parquet")
        batch.rows().write_parquet(files[-1])
        batch = _Batch()

    for partition in experiment.partitions:
        async for page in decisions.read_closed(store.redis, partition, seal=False):
            batch.add(partition, *page)
            if batch.is_full:
                flush()
    if batch.tickets:
        flush()
    return files


async def _oldest_first(store: Store, experiment: Identity) -> list[Partition]:
    counts = await decisions.count_each(store.redis, experiment)
    waiting = [(c.oldest_closed_seconds, n) for n, c in enumerate(counts) if c.closed]
    return [experiment.partitions[n] for _, n in sorted(waiting, reverse=True)]


def _write(archive: Archive, experiment: Identity, rows: pl.DataFrame) -> None:
    for (day,), of_day in rows.group_by(pl.col("time").dt.date(), maintain_order=True):
        earlier = _overlapping(of_day, archive.parts(experiment, [day]))
        archive.sync(earlier)
        if (new := _without(of_day, earlier)).height:
            with archive.new_part(experiment, day, *_span(new), new.height) as file:
                new.write_parquet(file)


def _overlapping(rows: pl.DataFrame, parts: Sequence[Part]) -> list[Part]:
    if rows.is_empty():
        return []
    first_us, last_us = _span(rows)
    return [part for part in parts if part.first_us <= last_us and first_us <= part.last_us]


def _without(rows: pl.DataFrame, parts: Sequence[Part]) -> pl.DataFrame:
    key = ["event_id", "time"]
    for part in parts:
        rows = rows.join(_read(part.path, key), on=key, how="anti", maintain_order="left")
    return rows


def _read(path: Path, columns: list[str] | None = None) -> pl.DataFrame:
    return pl.read_parquet(path, columns=columns, glob=False, hive_partitioning=False)


def _span(rows: pl.DataFrame) -> tuple[int, int]:
    times = rows["time"].dt.epoch("us")  # sorted
    return times[0], times[-1]


def _microseconds(time: datetime) -> int:
    return (time - _EPOCH) // timedelta(microseconds=1)


def _frame(tickets: Sequence[bytes], values: Sequence[bytes]) -> pl.DataFrame:
    times, rewards, records = zip(*map(decode_decision, values), strict=True)
    columns = {
        "event_id": list(map(decisions.event_id_of, tickets)),
        "time": pa.array(times, pa.timestamp("us", "UTC")),
        "reward": rewards,
    }
    for name in ROW_SCHEMA.keys() - columns.keys():
        columns[name] = list(map(attrgetter(name), records))
    offsets = pa.array([0, *accumulate(len(record.targets) for record in records)], pa.int32())
    entries = [entry for record in records for entry in record.targets]
    names = pa.array([entry[0] for entry in entries], pa.string())
    for position, prefix in enumerate(PER_TARGET, start=1):
        numbers = pa.array([entry[position] for entry in entries], pa.float64())
        columns[prefix] = pa.MapArray.from_arrays(offsets, names, numbers)
    return pl.DataFrame({name: columns[name] for name in ARCHIVE_SCHEMA}, schema=ARCHIVE_SCHEMA)
