"""Redis and the archive as one store: the checks before use, and what spans both."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from datetime import date
from pathlib import Path
from typing import NamedTuple, Self

from app.settings import Settings
from app.store import contexts, decisions, experiments, keys
from app.store.archive.base import Archive
from app.store.archive.folder import Folder
from app.store.archive.leases import lease
from app.store.archive.ledger import COUNTED, Day, Ledger
from app.store.archive.parts import Shelf, day_of
from app.store.archive.schedule import first_kept_day, is_worth_a_file
from app.store.codec import FORMAT_VERSION, unknown_format
from app.store.connection import Connection, Refused
from app.store.experiments import Experiment, Identity
from app.store.keys import Partition
from propensity.model.errors import Conflict, Unavailable

logger = logging.getLogger(__name__)

OLDEST_REDIS = 7
# With this share of Redis's maxmemory in use, no row waits for a larger file.
SHORT_OF_MEMORY = 0.75
# How long one request to a bucket may take. A job uploads whole files.
BUCKET_SECONDS = 5
BUCKET_SECONDS_IN_A_JOB = 300
BUCKET_RETRY_SECONDS = 30

_NO_FSYNC_ON_REWRITE = "no-appendfsync-on-rewrite"


class ArchiveStats(NamedTuple):
    archived: int
    missing: int  # were archived, and are not in this replica's archive
    unadopted: int  # in files of an earlier experiment of the same name


class Store:
    def __init__(self, settings: Settings, timeout_seconds: float | None = None) -> None:
        """Only a job gives `timeout_seconds`."""
        if settings.redis_url is None:
            raise ValueError("start the embedded server first, and pass its URL")
        self.settings = settings
        self.archive = _open_archive(settings.archive_location, is_job=timeout_seconds is not None)
        self.is_local = isinstance(self.archive, Folder)
        timeout_seconds = timeout_seconds or max(2.0, settings.deadline_ms / 1000)
        url = settings.redis_url.get_secret_value()
        self.redis = Connection(url, timeout_seconds, settings.cluster_nodes)
        self.met_an_empty_redis = False
        self._ask_bucket_at = -math.inf

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.redis.close()

    async def verify(self) -> None:
        """Refuse data of another format, or another replica's archive. Mark a new store as ours.

        Serving needs no bucket, so a bucket is asked only until it has answered once.
        """
        archive_id = await self._archive_id()
        if self.is_local:
            await self._require_mark(archive_id)
        elif time.monotonic() >= self._ask_bucket_at:
            try:
                await self._require_mark(archive_id)
                self._ask_bucket_at = math.inf
            except Refused:
                raise
            except Unavailable as problem:
                logger.warning("%s Until then, closed decisions stay in Redis.", problem)
                self._ask_bucket_at = time.monotonic() + BUCKET_RETRY_SECONDS

    async def verify_archive(self) -> None:
        """The same, for work that reads or writes the archive."""
        await self._require_mark(await self._archive_id())

    async def risks(self) -> list[str]:
        """The ways in which Redis, as it is set up, could lose acknowledged decisions."""
        found = []
        for server in await self.redis.describe_servers("appendfsync", _NO_FSYNC_ON_REWRITE):
            version = str(server.get("redis_version", OLDEST_REDIS))
            if int(version.split(".")[0]) < OLDEST_REDIS:
                raise Refused("store_too_old", f"Redis {version} is too old. Use 7.0 or later.")
            if (policy := server.get("maxmemory_policy", "noeviction")) != "noeviction":
                found.append(
                    f"Redis can evict keys (maxmemory-policy {policy}), and decisions with them. "
                    "Set maxmemory-policy noeviction."
                )
            fsync = server.get("appendfsync", "always")
            if not server.get("aof_enabled"):
                found.append(
                    "Redis has no persistence by append-only file, so a crash loses decisions. "
                    "Set appendonly yes."
                )
            elif fsync not in ("always", self.settings.fsync):
                found.append(
                    f"Redis has appendfsync {fsync}, which is weaker than --fsync "
                    f"{self.settings.fsync}. Set appendfsync {self.settings.fsync} in Redis."
                )
            elif server.get(_NO_FSYNC_ON_REWRITE) == "yes":
                found.append(
                    "Redis does not flush while it rewrites its file, which is weaker than --fsync "
                    f"{self.settings.fsync}. Set {_NO_FSYNC_ON_REWRITE} no."
                )
        return list(dict.fromkeys(found))

    def ledger(self, experiment: Identity) -> Ledger:
        return Ledger(self.redis, self.archive, experiment)

    @asynccontextmanager
    async def claim(self, partition: Partition) -> AsyncIterator[bool]:
        """Yields whether we may archive the partition's rows."""
        if isinstance(self.archive, Folder):
            with self.archive.claim(partition, wait=False) as is_ours:
                yield is_ours
        else:
            async with lease(self.redis, partition, "archiving") as is_ours:
                yield is_ours

    async def listed_days(
        self, experiment: Identity, shelf: Shelf, noted: Mapping[tuple[Shelf, date], Day]
    ) -> dict[date, Day]:
        """What each day holds now, beside what the ledger's days, read just before, expect."""

        def count() -> dict[date, Day]:
            known = (day for its, day in noted if its == shelf)
            days = sorted({*self.archive.days(shelf, experiment.name), *known})
            counts = self.archive.counts(shelf, experiment.name, days)
            return {
                day: noted.get((shelf, day), Day()).seeing(found, experiment.uid)
                for day, found in zip(days, counts, strict=True)
            }

        return await asyncio.to_thread(count)

    async def archive_stats(self, experiment: Experiment) -> ArchiveStats:
        noted = (await self.ledger(experiment).read()).days
        days = {day: entry for (shelf, day), entry in noted.items() if shelf == Shelf.DECISIONS}
        if self.is_local:
            days = await self.listed_days(experiment, Shelf.DECISIONS, noted)
        first = first_kept_day(experiment.spec)
        kept = [entry for day, entry in days.items() if day >= first]
        return ArchiveStats(
            archived=sum(entry.size for entry in kept),
            missing=sum(entry.missing for entry in kept),
            unadopted=sum(entry.unadopted for entry in days.values()),
        )

    async def is_due(self, experiment: Experiment) -> bool:
        """Whether to archive now, or to wait for a larger file."""
        counts = await decisions.count(self.redis, experiment)
        slots = experiment.spec.slate.size if experiment.spec.slate else 1
        outcome_us = int((time.time() - counts.oldest_outcome_seconds) * 1e6)
        for shelf, rows, waited, made_us in (
            (
                Shelf.DECISIONS,
                counts.closed * slots,
                counts.oldest_closed_seconds,
                counts.oldest_closed_time_us,
            ),
            (Shelf.OUTCOMES, counts.outcomes, counts.oldest_outcome_seconds, outcome_us),
        ):
            if rows:
                files = await self._files_on(experiment, shelf, day_of(int(made_us or 0)))
                if is_worth_a_file(rows, waited, files, self.settings.archive_interval_seconds):
                    return True
        return bool(counts.closed or counts.outcomes) and await self._is_short_of_memory()

    async def delete(self, experiment: Identity, *, force: bool) -> None:
        if force:
            await self._delete_unadopted(experiment)
        else:
            await self._fence_if_empty(experiment)
        await experiments.discard(self.redis, experiment)
        await self.purge(experiment)

    async def purge(self, discarded: Identity) -> None:
        await decisions.fence(self.redis, discarded, wipe=True)
        await contexts.delete_all(self.redis, discarded)
        await asyncio.to_thread(self.archive.delete, discarded, discarded.uid)
        await asyncio.to_thread(self.archive.forget, discarded)
        await experiments.forget(self.redis, discarded)

    async def _archive_id(self) -> str:
        format_ = await self._read_or_set(keys.FORMAT, str(FORMAT_VERSION))
        if format_ != str(FORMAT_VERSION):
            raise unknown_format("This Redis's data", format_)
        if known := await self.redis.call("GET", keys.ARCHIVE_ID):
            return str(known.decode())
        with self._folder_errors():
            ours = await asyncio.to_thread(self.archive.mark)
        self.met_an_empty_redis = True
        return await self._read_or_set(keys.ARCHIVE_ID, ours)

    async def _require_mark(self, archive_id: str) -> None:
        with self._folder_errors():
            await asyncio.to_thread(self.archive.require, archive_id)

    @contextmanager
    def _folder_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise Refused(
                "archive_unusable",
                f"The archive {self.archive.location} cannot be used ({error.strerror or error}). "
                "Make it writable, or choose another with --archive.",
            ) from None

    async def _files_on(self, experiment: Identity, shelf: Shelf, day: date) -> int:
        if not self.is_local:
            return (await self.ledger(experiment).day(shelf, day)).files
        (counts,) = await asyncio.to_thread(self.archive.counts, shelf, experiment.name, [day])
        return Day().seeing(counts, experiment.uid).files

    async def _delete_unadopted(self, experiment: Identity) -> None:
        def uids() -> set[str]:
            days = ((shelf, self.archive.days(shelf, experiment.name)) for shelf in COUNTED)
            counts = (self.archive.counts(shelf, experiment.name, each) for shelf, each in days)
            return {uid for of_shelf in counts for of_day in of_shelf for uid in of_day}

        others = await asyncio.to_thread(uids) - {experiment.uid}
        # Asked after the listing, so none of these is a later experiment of the same name.
        for uid in others if await experiments.is_live(self.redis, experiment) else ():
            await asyncio.to_thread(self.archive.delete, experiment, uid)

    async def _is_short_of_memory(self) -> bool:
        return any(
            0 < server.get("maxmemory", 0) * SHORT_OF_MEMORY < server.get("used_memory", 0)
            for server in await self.redis.describe_servers()
        )

    async def _fence_if_empty(self, experiment: Identity) -> None:
        async def is_empty() -> bool:
            # Redis first: a row on its way to the archive is then seen in one of the two.
            counts = await decisions.count(self.redis, experiment)
            if counts.open or counts.closed:
                return False
            days = await self.listed_days(experiment, Shelf.DECISIONS, {})
            return not any(day.size or day.unadopted for day in days.values())

        if await is_empty():  # asked before fencing too, so that live traffic is not disturbed
            if await decisions.fence(self.redis, experiment, wipe=False) and await is_empty():
                return
            await decisions.unfence(self.redis, experiment)
        raise Conflict(
            "experiment_has_decisions",
            f"Experiment {experiment.name!r} has logged decisions. Export its log, then add "
            "?force=true to delete it with its log and all archived files of its name, also any "
            "that it has not adopted.",
        )

    async def _read_or_set(self, key: str, value: str) -> str:
        if (stored := await self.redis.call("GET", key)) is None:  # a full Redis refuses SETNX
            await self.redis.call("SETNX", key, value)
            stored = await self.redis.call("GET", key)
        return str(stored.decode(errors="replace"))


def _open_archive(location: str, *, is_job: bool) -> Archive:
    if not location.startswith("s3://"):
        return Folder(Path(location))
    from app.store.archive.bucket import Bucket

    return Bucket(location, BUCKET_SECONDS_IN_A_JOB if is_job else BUCKET_SECONDS)
