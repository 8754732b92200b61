"""Moving closed decisions and outcomes from Redis to the archive.

One rule makes the log exact. A row leaves Redis only after a file holds it, and a row read from
Redis is dropped if a file holds it already. So a crash, a second replica or a Redis restored to an
earlier state can repeat work, but never a row.
"""

import asyncio
import io
from contextlib import AsyncExitStack, aclosing
from datetime import date

import msgspec
import polars as pl

from app.store import decisions, experiments, outcomes
from app.store.archive.files import KEY, Held, NewFile
from app.store.archive.parts import VERSION, Part, Shelf
from app.store.archive.schedule import FULL_FILE_ROWS
from app.store.archive.waiting import Waiting
from app.store.experiments import Identity
from app.store.keys import Partition
from app.store.store import Store
from propensity.model.errors import NotFound, Unavailable
from propensity.model.limits import MIB

BATCH_ROWS = FULL_FILE_ROWS
BATCH_BYTES = 128 * MIB  # of files, and of the tickets kept until the rows can leave Redis


async def archive_closed(store: Store, experiment: Identity) -> int:
    """Move a batch of closed decisions and one of outcomes. Returns how many decisions moved."""
    await store.verify_archive()  # never write into an empty mount point
    counts = await decisions.count_each(store.redis, experiment)
    counted = list(zip(experiment.partitions, counts, strict=True))
    closed = sorted(((c.oldest_closed_seconds, p) for p, c in counted if c.closed), reverse=True)
    waiting = sorted(
        ((c.oldest_outcome_seconds, p) for p, c in counted if c.outcomes), reverse=True
    )
    try:
        moved = await _move(store, experiment, Shelf.DECISIONS, [p for _, p in closed])
        await _move(store, experiment, Shelf.OUTCOMES, [p for _, p in waiting])
    except NotFound:
        if await experiments.is_live(store.redis, experiment):
            raise
        moved = 0
    if not await experiments.is_live(store.redis, experiment):
        store.archive.forget(experiment)  # the claims were made again, after the delete
    return moved


async def add_rows(store: Store, experiment: Identity, shelf: Shelf, rows: pl.DataFrame) -> None:
    """Archive rows that were never in Redis, such as a demo's history. `rows.py` makes them."""
    await store.verify_archive()
    batch = _Batch(store, experiment, shelf, store.archive.epoch(experiment))
    await batch.write(rows.sort("time", maintain_order=True))
    if not await batch.store_files():
        raise Unavailable("archive_busy", "The archive was changed meanwhile. Try again.")


async def _move(
    store: Store, experiment: Identity, shelf: Shelf, partitions: list[Partition]
) -> int:
    if not partitions:
        return 0
    batch = _Batch(store, experiment, shelf, store.archive.epoch(experiment))
    async with AsyncExitStack() as claims:
        for partition in partitions:
            if not batch.is_full and await claims.enter_async_context(store.claim(partition)):
                await batch.read(partition)
        return await batch.remove_from_redis() if await batch.store_files() else 0


class _Batch:
    """Rows on their way: a file for each day, written in memory as they come."""

    def __init__(self, store: Store, experiment: Identity, shelf: Shelf, epoch: str) -> None:
        self._store, self._experiment, self._shelf, self._epoch = store, experiment, shelf, epoch
        self._waiting = Waiting(store.redis, experiment, shelf)
        self._held = Held(store.archive)
        self._tickets: list[tuple[Partition, bytes]] = []  # packed, which halves their memory
        self._ticket_bytes = 0
        self._drafts: dict[tuple[date, int], NewFile] = {}
        # The files that each day had when the batch first looked, and which it was checked against.
        self._checked: dict[date, list[Part]] = {}

    @property
    def is_full(self) -> bool:
        drafts = self._drafts.values()
        rows = self._waiting.rows + sum(draft.rows for draft in drafts)
        size = self._ticket_bytes + sum(draft.size_bytes for draft in drafts)
        return rows >= BATCH_ROWS or size >= BATCH_BYTES

    async def read(self, partition: Partition) -> None:
        if self._store.is_local:  # this claim's last holder may have added a file since we looked
            self._checked.clear()
        async with aclosing(self._waiting.read(partition, seal=True)) as pages:
            async for tickets in pages:
                self._tickets.append((partition, msgspec.msgpack.encode(tickets)))
                self._ticket_bytes += len(self._tickets[-1][1])
                if self._waiting.has_a_group:
                    await self.write(await self._waiting.take())
                if self.is_full:
                    break

    async def store_files(self) -> bool:
        """False if another replica or an erasure came in between. The rows then stay in Redis."""
        if self._waiting.rows:
            await self.write(await self._waiting.take())
        ledger = self._store.ledger(self._experiment)
        for (day, _), draft in self._drafts.items():
            before = await ledger.day(self._shelf, day)
            if draft.rows and not await asyncio.to_thread(self._add, *draft.finish()):
                return False
            await ledger.recount(self._shelf, day, before, draft.part.size)
        return True

    async def remove_from_redis(self) -> int:
        remove = decisions.remove if self._shelf == Shelf.DECISIONS else outcomes.remove
        removed = 0
        for partition, packed in self._tickets:
            if tickets := msgspec.msgpack.decode(packed):
                await remove(self._store.redis, partition, tickets)
                removed += len(tickets)
        return removed

    async def write(self, rows: pl.DataFrame) -> None:
        # Asked after the rows were read: the format is raised before anything new is stored.
        experiment = await experiments.get(self._store.redis, self._experiment.name)
        if experiment.uid != self._experiment.uid:
            raise experiments.not_found(experiment.name)
        is_plain = (
            self._shelf == Shelf.DECISIONS and experiment.format == 1 and _fits_version_1(rows)
        )
        await asyncio.to_thread(self._write, rows, 1 if is_plain else VERSION)

    def _write(self, rows: pl.DataFrame, version: int) -> None:
        name, uid = self._experiment.name, self._experiment.uid
        for (day,), of_day in rows.group_by(pl.col("time").dt.date(), maintain_order=True):
            if day not in self._checked:
                self._checked[day] = self._parts(day)
            if (day, version) not in self._drafts:
                self._drafts[day, version] = NewFile(self._shelf, name, day, uid, version)
            self._drafts[day, version].write(self._held.without(of_day, self._checked[day]))

    def _add(self, part: Part, data: memoryview) -> bool:
        def is_new() -> bool:
            later = set(self._parts(part.day)) - set(self._checked[part.day])
            if not any(other.overlaps(part.first_us, part.last_us) for other in later):
                return True
            keys = pl.read_parquet(io.BytesIO(data), columns=KEY)
            return self._held.without(keys, later).height == keys.height

        return self._store.archive.add(part, data, self._epoch, is_new)

    def _parts(self, day: date) -> list[Part]:
        """Unadopted ones too: a Redis restored after an adoption holds rows that they have."""
        return self._store.archive.parts(self._shelf, self._experiment.name, [day])


def _fits_version_1(rows: pl.DataFrame) -> bool:
    """In a cluster, a failover can undo the raising of the format and keep what followed it."""
    return all(rows[name].null_count() == rows.height for name in ("user", "attribute", "position"))
