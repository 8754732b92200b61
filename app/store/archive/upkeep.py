"""What a worker does for the archive besides filling it. All long work goes to a job."""

import asyncio
import logging
import shutil
import time
from collections.abc import Awaitable, Callable
from pathlib import Path

from app.store import experiments
from app.store.archive import keeping
from app.store.archive.leases import lease
from app.store.archive.ledger import Entries
from app.store.archive.schedule import first_kept_day
from app.store.experiments import Experiment
from app.store.store import Store

logger = logging.getLogger(__name__)

SURVEY_SECONDS = 60


class Upkeep:
    def __init__(self, store: Store, tend: Callable[[Experiment], Awaitable[None]]) -> None:
        """`tend` runs the job `tend_archive`."""
        self._store, self._tend = store, tend
        self._surveyed_at: dict[str, float] = {}  # by uid; under "" for the archive as a whole
        self._said: dict[str, object] = {}
        self._jobs: dict[str, asyncio.Task[None]] = {}

    async def run(self) -> None:
        """Call every few seconds."""
        found = await experiments.get_all(self._store.redis)
        entries = {each.uid: await self._store.ledger(each).read() for each in found}
        current = {it.totals_name(uid) for uid, it in entries.items()}
        await asyncio.to_thread(_drop_retired_totals, self._store.settings.totals_dir, current)
        self._jobs = {uid: job for uid, job in self._jobs.items() if not job.done()}
        for experiment in found:
            if experiment.uid not in self._jobs and self._needs_a_job(
                experiment, entries[experiment.uid]
            ):
                self._jobs[experiment.uid] = asyncio.create_task(self._run_job(experiment))
        for experiment in found:
            if self._is_time_for(experiment.uid, SURVEY_SECONDS):
                await self._survey(experiment)
        # An archive that Redis does not know shows at the start, or when Redis gets a new mark.
        seconds = SURVEY_SECONDS if self._store.is_local else keeping.BUCKET_SURVEY_SECONDS
        if self._is_time_for("", seconds) or self._store.met_an_empty_redis:
            self._store.met_an_empty_redis = False
            await self._look_for_unknown_files()

    async def close(self) -> None:
        for job in self._jobs.values():
            job.cancel()
        await asyncio.gather(*self._jobs.values(), return_exceptions=True)

    def _needs_a_job(self, experiment: Experiment, entries: Entries) -> bool:
        first_day = first_kept_day(experiment.spec)
        is_stale = keeping.is_stale(self._store, entries)
        return is_stale or bool(entries.erasures) or any(day < first_day for _, day in entries.days)

    async def _run_job(self, experiment: Experiment) -> None:
        try:
            async with lease(self._store.redis, experiment.partitions[0], "upkeep") as is_ours:
                if is_ours:
                    await self._tend(experiment)
        except Exception as error:
            self._say_once(
                f"job {experiment.uid}",
                type(error),
                f"Upkeep of the archive of {experiment.name!r} failed, and will be tried again: "
                f"{error}",
            )
        else:
            self._said.pop(f"job {experiment.uid}", None)

    async def _survey(self, experiment: Experiment) -> None:
        if self._store.is_local:
            await keeping.survey(self._store, experiment)
        stats, name = await self._store.archive_stats(experiment), experiment.name
        self._say_once(
            f"missing {experiment.uid}",
            bool(stats.missing),
            f"This replica's archive lacks {stats.missing:,} decisions of {name!r}. Give all "
            "replicas the same archive, or restore the files. If they are gone on purpose or for "
            f"good, run `propensity archive write-off {name}`.",
        )
        self._say_once(
            f"unadopted {experiment.uid}",
            stats.unadopted,
            f"The archive holds {stats.unadopted:,} decisions of {name!r} that are not in its log, "
            f"from before Redis lost its data. Run `propensity archive adopt {name}`.",
        )

    async def _look_for_unknown_files(self) -> None:
        names = await keeping.unknown_to_redis(self._store)
        self._say_once(
            "unknown",
            names,
            f"The archive has files of experiments that Redis does not know: {', '.join(names)}. "
            "If Redis has lost its data, restore it from a backup. Or else PUT each experiment "
            "again, and run `propensity archive adopt NAME`.",
        )

    def _is_time_for(self, what: str, seconds: float) -> bool:
        now = time.monotonic()
        if is_time := now - self._surveyed_at.get(what, -seconds - 1) > seconds:
            self._surveyed_at[what] = now
        return is_time

    def _say_once(self, topic: str, state: object, message: str) -> None:
        if state and self._said.get(topic) != state:
            logger.warning(message)
        self._said[topic] = state


def _drop_retired_totals(root: Path, current: set[str]) -> None:
    """They could give no wrong answer, but they are derived from rows that must not be kept."""
    for folder in root.glob("*/"):
        if folder.name not in current:
            shutil.rmtree(folder, ignore_errors=True)
