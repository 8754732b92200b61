"""One worker's running parts, and the upkeep that it does between requests."""

import asyncio
import logging
import math
import multiprocessing
import os
import resource
import signal
import threading
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial

from app.jobs.contexts import check_stored_contexts
from app.jobs.own_log import archive_batch, tend_archive
from app.runtime import scratch, telemetry
from app.runtime.job_runner import JobRunner
from app.serving.catalog import Catalog
from app.serving.recorder import Recorder
from app.serving.request_sample import FLUSH_SECONDS, RequestSample
from app.serving.watch import BEAT_SECONDS, OutageWatch
from app.settings import Settings, unknown_variables
from app.store import experiments, mending
from app.store.archive.schedule import WORTH_A_FILE
from app.store.archive.upkeep import Upkeep
from app.store.connection import Refused
from app.store.experiments import Experiment
from app.store.store import Store
from app.store.turns import take_turns
from propensity.model.errors import NotFound, Problem, Unavailable
from propensity.model.spec import Spec

logger = logging.getLogger(__name__)

# The rest of the deadline is for reading the request and writing the 503.
SHARE_OF_DEADLINE = 0.9
CHECK_SECONDS = 1.0
SWEEP_SECONDS = 5.0
OPEN_FILES = 10_240  # the most that macOS allows


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.deadline_seconds = settings.deadline_ms / 1000 * SHARE_OF_DEADLINE
        self.store = Store(settings)
        self.catalog = Catalog(self.store, self.deadline_seconds)
        self._watch = OutageWatch(self.store.redis)
        self._sample = RequestSample(self.store.redis, settings)
        self.recorder = Recorder(
            self.store,
            self.catalog,
            self.deadline_seconds,
            self._watch,
            self._sample,
            self.require_store,
        )
        self.jobs = JobRunner(settings.max_evaluations)
        self._upkeep = Upkeep(self.store, lambda it: self.jobs.run(tend_archive, self.settings, it))
        self._names_seen: set[str] = set()
        self.held_body_bytes = 0
        self.last_served_at = -math.inf  # by `perf_counter`
        # Why the store must not be touched, if so: it was refused, or has never answered.
        self._objection: Unavailable | None = Unavailable("starting", "The service is starting.")

    def require_store(self) -> None:
        if self._objection is not None:
            raise Unavailable(self._objection.code, self._objection.detail)

    async def experiment(self, name: str) -> Experiment:
        """The experiment as Redis has it now, past any cache."""
        self.require_store()
        # The caller may go on to evaluate or plan, and must find what this worker has just seen.
        await self._report_refusals()
        await self._sample.flush(name)
        return await experiments.get(self.store.redis, name)

    async def put_spec(
        self, name: str, spec: Spec, *, replacing: str = "", key: str | None = None
    ) -> Experiment:
        """`key` is the fingerprint of the caller's key, for the history."""
        try:
            current = await self.experiment(name)
        except NotFound:
            pass
        else:
            await check_stored_contexts(self.store, current, spec)
        try:
            partitions = self.settings.partitions
            return await experiments.put(
                self.store.redis, name, spec, partitions, replacing=replacing, key=key
            )
        finally:  # even on an error, since the write may have reached Redis
            self.catalog.forget_experiment(name)
            self._names_seen.add(name)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        _warn_of_the_environment()
        _allow_more_open_files()
        async with AsyncExitStack() as parts:
            await parts.enter_async_context(self.store)
            parts.enter_context(self.jobs)
            _when_told_to_stop(self._watch.stop_beating)
            try:
                await self._check_store()
                await self._beat()
            except Refused:
                raise
            except Unavailable as problem:
                logger.warning("%s Starting anyway; it will be tried every second.", problem)
            chores = [
                asyncio.create_task(_repeat(chore, seconds))
                for chore, seconds in (
                    (self._check_store, CHECK_SECONDS),
                    (self._beat, BEAT_SECONDS),
                    (self._sample.flush_all, FLUSH_SECONDS),
                    (_stop_if_orphaned, CHECK_SECONDS / 5),
                    (self._archive, self.settings.archive_interval_seconds),
                    (self._sweep, SWEEP_SECONDS),
                )
            ]
            chores.append(asyncio.create_task(_repeat(self._tend_archive, SWEEP_SECONDS, first=0)))
            try:
                yield
            finally:
                for task in chores:
                    task.cancel()
                await asyncio.wait(chores)
                await self._upkeep.close()
                await self._report_refusals()

    async def _check_store(self) -> None:
        try:
            await self.store.verify()
            if self._objection is not None:
                for risk in await self.store.risks():
                    logger.warning(risk)
        except Unavailable as problem:
            # Once a check has passed, a mere outage blocks nothing: requests fail on their own.
            if isinstance(problem, Refused) or self._objection is not None:
                self._objection = problem
            raise
        finally:
            # Every job connects anew, and the one node that the URL names may be down by then.
            if nodes := self.store.redis.cluster_nodes():
                self.settings = self.settings.model_copy(update={"cluster_nodes": nodes})
        self._objection = None

    async def _beat(self) -> None:
        if self._objection is None:
            await self._watch.beat()

    async def _report_refusals(self) -> None:
        if self._watch.has_refusals:
            with suppress(Unavailable):
                await self._beat()

    async def _archive(self) -> None:
        if self._objection is not None:
            return
        redis = self.store.redis
        if formats := await take_turns(redis, self.settings.archive_interval_seconds):
            due = [each for each in await experiments.get_all(redis) if each.format in formats]
            while due:  # one batch each in turn, so that a busy experiment holds up no other
                due = [experiment for experiment in due if await self._archive_batch(experiment)]

    async def _archive_batch(self, experiment: Experiment) -> bool:
        """Whether there may be more to do at once."""
        try:
            await mending.mend(self.store.redis, experiment)
            if not await self.store.is_due(experiment):
                return False
            rows = await self.jobs.run_urgent(archive_batch, self.settings, experiment)
        except Exception as error:
            telemetry.archive_failures.inc()
            logger.error(
                "Archiving failed, so the rows stay in Redis: %s",
                error,
                extra={"fields": {"experiment": experiment.name}},
            )
            return False
        telemetry.archived_rows.inc(rows)
        return rows >= 5 * WORTH_A_FILE

    async def _tend_archive(self) -> None:
        if self._objection is None:
            await self._upkeep.run()

    async def _sweep(self) -> None:
        await asyncio.to_thread(scratch.sweep, self.settings.scratch_dir)
        if self._objection is None:
            await mending.mend_names(self.store.redis, self._names_seen)
            for discarded in await experiments.trash(self.store.redis):
                await self.store.purge(discarded)


def _warn_of_the_environment() -> None:
    if unknown := unknown_variables():
        logger.warning("These are no settings, so they do nothing: %s.", ", ".join(unknown))
    if multiprocessing.parent_process() is not None and telemetry.FOLDER_VARIABLE not in os.environ:
        logger.warning(
            "With several workers, /metrics shows only the one that answers. Use `propensity "
            "serve --workers`, or set %s to an empty folder.",
            telemetry.FOLDER_VARIABLE,
        )


def _allow_more_open_files() -> None:
    """A shell allows 256 or 1,024, and the archiver alone holds one for each partition."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = OPEN_FILES if hard == resource.RLIM_INFINITY else min(OPEN_FILES, hard)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _when_told_to_stop(callback: Callable[[], None]) -> None:
    """Uvicorn tells an application only after draining. It puts its own handlers back at exit."""

    def handle(uvicorns: Callable[..., object], *arguments: object) -> None:
        callback()
        uvicorns(*arguments)

    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if callable(handler := signal.getsignal(number)):
                signal.signal(number, partial(handle, handler))


async def _stop_if_orphaned() -> None:
    # A worker whose supervisor was killed would hold the port against the next start.
    parent = multiprocessing.parent_process()
    if parent is not None and not parent.is_alive():
        os.kill(os.getpid(), signal.SIGTERM)


async def _repeat(
    chore: Callable[[], Awaitable[None]], seconds: float, first: float | None = None
) -> None:
    """Run a chore with `seconds` between runs. `first` is another wait before the first run."""
    last_code, task, wait = None, asyncio.current_task(), seconds if first is None else first
    failures = 0
    while task and not task.cancelling():  # a timeout at the same instant can hide the cancel
        await asyncio.sleep(wait)
        wait = seconds
        try:
            await chore()
            last_code = None
        except Problem as problem:
            failures = failures + 1 if problem.code == last_code else 1
            # Once an outage. A lone timeout is none: the worker itself may have been held up.
            if failures == (2 if problem.code == "store_unavailable" else 1):
                logger.error(problem.detail, extra={"fields": {"code": problem.code}})
            last_code = problem.code
        except Exception:
            logger.exception("Upkeep failed, and will be tried again.")
