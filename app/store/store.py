"""Redis and the archive as one store: the checks before use, and what spans both."""

import asyncio
from datetime import UTC, datetime
from typing import Self

from app.settings import Settings
from app.store import contexts, decisions, experiments, keys
from app.store.archive import Archive
from app.store.codec import FORMAT_VERSION, unknown_format
from app.store.connection import Connection, Refused, Script
from app.store.experiments import Identity
from propensity.model.errors import Conflict

OLDEST_REDIS = 7
# Fewer closed decisions than this wait for company, so that a day does not end in tiny files.
WORTH_A_FILE = 10_000
LONGEST_WAIT_SECONDS = 900
# With this share of Redis's maxmemory in use, none waits.
SHORT_OF_MEMORY = 0.75

_NO_FSYNC_ON_REWRITE = "no-appendfsync-on-rewrite"
_TAKE_TURN = Script("return redis.call('SET', KEYS[1], 1, 'NX', 'PX', ARGV[1])", flags="allow-oom")


class Store:
    def __init__(self, settings: Settings, timeout_seconds: float | None = None) -> None:
        if settings.redis_url is None:
            raise ValueError("start the embedded server first, and pass its URL")
        timeout_seconds = timeout_seconds or max(2.0, settings.deadline_ms / 1000)
        self.settings = settings
        url = settings.redis_url.get_secret_value()
        self.redis = Connection(url, timeout_seconds, settings.cluster_nodes)
        self.archive = Archive(settings.archive_dir)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.redis.close()

    async def verify(self) -> None:
        """Refuse data of another format, or another replica's archive. Mark a new store as ours."""
        format_ = await self._read_or_set(keys.FORMAT, str(FORMAT_VERSION))
        if format_ != str(FORMAT_VERSION):
            raise unknown_format("This Redis's data", format_)
        try:
            if known := await self.redis.call("GET", keys.ARCHIVE_ID):
                archive_id = known.decode()
            else:
                ours = await asyncio.to_thread(self.archive.mark)
                archive_id = await self._read_or_set(keys.ARCHIVE_ID, ours)
            await asyncio.to_thread(self.archive.require, archive_id)
        except OSError as error:
            raise Refused(
                "archive_unusable",
                f"The archive folder {self.archive.root} cannot be used ({error.strerror}). "
                "Make it writable, or choose another with --archive.",
            ) from None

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

    async def archived_rows(self, experiment: Identity) -> int:
        return sum(part.rows for part in await asyncio.to_thread(self.archive.parts, experiment))

    async def is_due(self, experiment: Identity) -> bool:
        """Whether to archive now. Each file of the day makes a small batch wait one turn more."""
        counts = await decisions.count(self.redis, experiment)
        if not 0 < counts.closed < WORTH_A_FILE:
            return counts.closed > 0
        today = await asyncio.to_thread(self.archive.parts, experiment, [datetime.now(UTC).date()])
        wait = min(len(today) * self.settings.archive_interval_seconds, LONGEST_WAIT_SECONDS)
        return counts.oldest_closed_seconds >= wait or await self._is_short_of_memory()

    async def take_archiver_turn(self) -> bool:
        """True for about one worker an interval. It saves work only; the claims give safety."""
        interval_ms = int(self.settings.archive_interval_seconds * 1000)
        return bool(await self.redis.run(_TAKE_TURN, [keys.ARCHIVER_TURN], interval_ms))

    async def delete(self, experiment: Identity, *, force: bool) -> None:
        if not force:
            await self._fence_if_empty(experiment)
        await experiments.discard(self.redis, experiment)
        await self.purge(experiment)

    async def purge(self, discarded: Identity) -> None:
        await decisions.fence(self.redis, discarded, wipe=True)
        await contexts.delete_all(self.redis, discarded)
        await asyncio.to_thread(self.archive.delete, discarded)
        await experiments.forget(self.redis, discarded)

    async def _is_short_of_memory(self) -> bool:
        return any(
            0 < server.get("maxmemory", 0) * SHORT_OF_MEMORY < server.get("used_memory", 0)
            for server in await self.redis.describe_servers()
        )

    async def _fence_if_empty(self, experiment: Identity) -> None:
        async def is_empty() -> bool:
            # Redis first: a row on its way to the archive is then seen in one of the two.
            counts = await decisions.count(self.redis, experiment)
            return not (counts.open or counts.closed or await self.archived_rows(experiment))

        if await is_empty():  # asked before fencing too, so that live traffic is not disturbed
            if await decisions.fence(self.redis, experiment, wipe=False) and await is_empty():
                return
            await decisions.unfence(self.redis, experiment)
        raise Conflict(
            "experiment_has_decisions",
            f"Experiment {experiment.name!r} has logged decisions. Export its log, then add "
            "?force=true to delete it with its log and its archived files.",
        )

    async def _read_or_set(self, key: str, value: str) -> str:
        if (stored := await self.redis.call("GET", key)) is None:  # a full Redis refuses SETNX
            await self.redis.call("SETNX", key, value)
            stored = await self.redis.call("GET", key)
        return str(stored.decode(errors="replace"))
