"""Erasing a user or a context from Redis and the archive.

The request is noted in the ledger first, and any replica finishes one that a crash cut short. Each
step can be repeated. Outcomes go before their decisions, since only those tell whose they are.
"""

import asyncio
import json
import secrets
import shutil
from collections.abc import Iterator
from itertools import chain
from typing import Final

import polars as pl

from app.store import decisions, erasure, experiments, outcomes
from app.store.archive.files import KEY, File, NewFile, gathered, span
from app.store.archive.joining import ROWS_AT_ONCE, with_decision_times
from app.store.archive.keeping import survey
from app.store.archive.leases import lease
from app.store.archive.parts import Part, Shelf, day_of
from app.store.archive.rows import OUTCOME_SCHEMA, outcome_rows
from app.store.experiments import Experiment
from app.store.store import Store
from propensity.model.errors import NotFound, Unavailable

TRIES: Final = 10
# Stands for a request in the ledger while Redis's file is rewritten, which must not keep the id.
_ROWS_ARE_GONE: Final = "[]"
_KEY_SCHEMA: Final = {name: OUTCOME_SCHEMA[name] for name in KEY}


async def erase(store: Store, experiment: Experiment, column: str, value: str) -> int:
    """`column` is `user` or `context`. Returns the number of decisions erased."""
    await store.verify_archive()
    token = secrets.token_hex(8)
    async with lease(store.redis, experiment.partitions[0], f"erasure-{token}"):
        await store.ledger(experiment).write(f"erasure:{token}", json.dumps([column, value]))
        work = _Erasure(store, experiment, column, value)
        erased = await work.run()
        await _finish(store, experiment, token, files_changed=work.has_changed_files)
        return erased


async def finish_abandoned(store: Store, experiment: Experiment) -> None:
    ledger = store.ledger(experiment)
    for token in (await ledger.read()).erasures:
        async with lease(store.redis, experiment.partitions[0], f"erasure-{token}") as is_ours:
            if is_ours and (request := (await ledger.read()).erasures.get(token)):
                if request != _ROWS_ARE_GONE:
                    await store.verify_archive()
                    await _Erasure(store, experiment, *json.loads(request)).run()
                    await survey(store, experiment)  # it may have died before it noted a change
                await _finish(store, experiment, token, files_changed=request != _ROWS_ARE_GONE)


async def _finish(store: Store, experiment: Experiment, token: str, *, files_changed: bool) -> None:
    """Remove the traces that outlive the rows: kept totals, and the embedded store's history."""
    ledger = store.ledger(experiment)
    if files_changed:
        await ledger.write("removal", token)
        for folder in store.settings.totals_dir.glob(f"{experiment.uid}*"):
            shutil.rmtree(folder, ignore_errors=True)
    await ledger.write(f"erasure:{token}", _ROWS_ARE_GONE)
    await erasure.rewrite_embedded_file(store.redis, store.settings)
    await ledger.write(f"erasure:{token}", "")


class _Erasure:
    def __init__(self, store: Store, experiment: Experiment, column: str, value: str) -> None:
        self._store, self._archive, self._experiment = store, store.archive, experiment
        self._ledger = store.ledger(experiment)
        self._column, self._value = column, value
        self._from_redis = pl.DataFrame(schema=_KEY_SCHEMA)
        self._from_files = 0
        self._clean: set[Part] = set()
        self.has_changed_files = False

    async def run(self) -> int:
        began_us = await decisions.now_us(self._store.redis, self._experiment)
        for _ in range(TRIES):
            try:
                await self._erase_from_redis()
                while await self._erase_from_files(began_us):
                    pass  # again, for files that another erasure has rewritten meanwhile
            except (FileNotFoundError, NotFound):  # another erasure, or expiry, took a file
                if not await experiments.is_live(self._store.redis, self._experiment):
                    raise experiments.not_found(self._experiment.name) from None
            else:
                return self._from_redis.height + self._from_files
        raise Unavailable("archive_busy", "The archive keeps changing. The erasure will go on.")

    async def _erase_from_redis(self) -> None:
        redis, whose = self._store.redis, {self._column: self._value}
        if found := await erasure.find(redis, self._experiment, **whose):
            pairs = [(each.event_id, each.time_us) for each in found]
            keys = pl.DataFrame(pairs, schema=KEY, orient="row").cast(pl.Schema(_KEY_SCHEMA))
            await self._erase_outcomes(keys)
            await erasure.erase_decisions(redis, self._experiment, found)
            self._from_redis = pl.concat([self._from_redis, keys]).unique()
        await erasure.erase_rest(redis, self._experiment, **whose)
        await asyncio.to_thread(self._archive.barrier, self._experiment)

    async def _erase_from_files(self, until_us: int) -> bool:
        """Whether there was anything to erase."""
        groups, found = self._matches(until_us), False
        while group := await asyncio.to_thread(next, groups, None):
            found = True
            await self._erase_outcomes(pl.concat(keys for _, keys in group))
            for file, keys in group:
                await self._rewrite(file, keys)
                self._from_files += keys.join(self._from_redis, on=KEY, how="anti").height
        return found

    def _matches(self, until_us: int) -> Iterator[list[tuple[File, pl.DataFrame]]]:
        """The files with such decisions and their keys, in groups of bounded size."""
        group: list[tuple[File, pl.DataFrame]] = []
        rows = 0
        is_theirs = pl.col(self._column) == self._value
        for file in self._files(Shelf.DECISIONS):
            has_no_users = file.part.version == 1 and self._column == "user"
            if has_no_users or file.part in self._clean or file.part.first_us > until_us:
                continue
            if not any(c.select(is_theirs.any()).item() for c in file.chunks([self._column])):
                self._clean.add(file.part)
            else:
                chunks = file.chunks([*KEY, self._column])
                group.append((file, pl.concat(c.filter(is_theirs) for c in chunks)[KEY].unique()))
                if (rows := rows + group[-1][1].height) >= ROWS_AT_ONCE:
                    yield group
                    group, rows = [], 0
        if group:
            yield group

    async def _erase_outcomes(self, keys: pl.DataFrame) -> None:
        """Those of these decisions, and not of others that had the same event id."""
        redis, ids = self._store.redis, set(keys["event_id"])
        for partition in {self._experiment.partition(id_.encode()) for id_ in ids}:
            named = [
                (ticket, outcome)
                async for page in outcomes.read(redis, partition)
                for ticket, outcome in zip(*page, strict=True)
                if outcome.event_id in ids
            ]
            if named:
                rows = outcome_rows([outcome for _, outcome in named]).with_row_index("at")
                theirs = await asyncio.to_thread(self._belonging_to, keys, rows)
                await outcomes.remove(redis, partition, [named[at][0] for at in theirs["at"]])
        await asyncio.to_thread(self._archive.barrier, self._experiment)
        if archived := await asyncio.to_thread(self._archived_outcomes, keys):
            # A file that another erasure is replacing may still change under the name we listed.
            await asyncio.to_thread(self._archive.barrier, self._experiment)
        for file, found in archived:
            await self._rewrite(file, found)

    def _archived_outcomes(self, keys: pl.DataFrame) -> list[tuple[File, pl.DataFrame]]:
        files = list(self._files(Shelf.OUTCOMES, span(keys)[0]))
        named = (
            chunk.join(keys, on="event_id", how="semi").with_columns(at=pl.lit(at, pl.Int64))
            for at, file in enumerate(files)
            for chunk in file.chunks([*KEY, "decision_time"])
        )
        found = [self._belonging_to(keys, rows) for rows in gathered(named, ROWS_AT_ONCE)]
        by_file = pl.concat(found).group_by("at") if found else ()
        return [(files[at], rows[KEY]) for (at,), rows in by_file]

    def _belonging_to(self, keys: pl.DataFrame, rows: pl.DataFrame) -> pl.DataFrame:
        first_us, last_us = span(keys)[0], span(rows)[1]
        if rows["decision_time"].has_nulls():
            decided = list(self._files(Shelf.DECISIONS, first_us))
            rows = with_decision_times(rows, decided, max(last_us - first_us, 0))
        return rows.join(keys, left_on=["event_id", "decision_time"], right_on=KEY, how="semi")

    def _files(self, shelf: Shelf, from_us: int = 0) -> Iterator[File]:
        """Unadopted ones too: the user's rows in them are ours to erase all the same."""
        name = self._experiment.name
        days = [day for day in self._archive.days(shelf, name) if day >= day_of(from_us)]
        parts = chain.from_iterable(self._archive.parts(shelf, name, [day]) for day in days)
        return (File.of(self._archive, part) for part in parts if part.last_us >= from_us)

    async def _rewrite(self, file: File, keys: pl.DataFrame) -> None:
        old, draft = file.part, NewFile.like(file.part)

        def write_the_rest() -> None:
            for chunk in file.chunks():
                draft.write(chunk.join(keys, on=KEY, how="anti", maintain_order="left"))

        def swap() -> None:
            self._remove_values_of(old)
            if draft.rows:
                self._archive.replace(self._experiment, old, *draft.finish())
            else:
                self._archive.withdraw(self._experiment, old)
            self._remove_values_of(old)  # a snapshot may have made them again meanwhile

        await asyncio.to_thread(write_the_rest)
        fewer = old.size - draft.part.size if old.uid == self._experiment.uid else 0
        before = await self._ledger.lower(old.shelf, old.day, fewer)
        self.has_changed_files = True
        await asyncio.to_thread(swap)
        await self._ledger.recount(old.shelf, old.day, before, -fewer)

    def _remove_values_of(self, part: Part) -> None:
        kept = self._archive.parts(Shelf.VALUES, part.experiment, [part.day])
        self._archive.remove([values for values in kept if values.token.startswith(part.token)])
