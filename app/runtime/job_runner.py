"""Runs a function in a pooled process, which is killed if the caller gives up or dies."""

import asyncio
import os
import signal
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from errno import EDQUOT, ENOSPC
from functools import cache, partial
from typing import ParamSpec, Self, TypeVar

import anyio
from anyio import to_process
from anyio.from_thread import start_blocking_portal

from propensity.model.errors import Busy, Problem, TooLarge, Unavailable

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")

# About a tenth of a core that serving wants too. With much less, a busy service starves its jobs.
NICENESS = 10
# Beyond the analysts' own, for large contexts.
SPARE_PROCESSES = 2


class JobRunner:
    def __init__(self, max_evaluations: int) -> None:
        self._max_evaluations = max_evaluations
        self._evaluations = 0
        self._processes = anyio.CapacityLimiter(max_evaluations + SPARE_PROCESSES)
        # anyio keeps one pool for each event loop, so a second pool takes a second loop.
        self._second_loop = start_blocking_portal()
        os.environ["PYTHONSAFEPATH"] = "1"  # or a job imports from the working folder as it starts

    def __enter__(self) -> Self:
        self._portal = self._second_loop.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._second_loop.__exit__(None, None, None)

    @contextmanager
    def slot(self) -> Iterator[None]:
        """A place among the evaluations, plans, exports and loads that may run at once."""
        if self._evaluations >= self._max_evaluations:
            raise Busy(
                "too_many_evaluations",
                f"This worker is running {self._evaluations} evaluations, plans, exports or loads, "
                "which is its limit. Retry shortly, or raise PROPENSITY_MAX_EVALUATIONS.",
            )
        self._evaluations += 1
        try:
            yield
        finally:
            self._evaluations -= 1

    async def run(self, job: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """At a low priority, so that `/act` comes first."""
        return await _in_pool(partial(job, *args, **kwargs), NICENESS, self._processes)

    async def run_urgent(self, job: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """At the worker's own priority, for work that must keep up with `/act`.

        A process cannot raise its priority again, so these jobs have a pool of their own.
        """
        call = partial(job, *args, **kwargs)
        return await asyncio.wrap_future(self._portal.start_task_soon(_in_pool, call, 0, None))


async def _in_pool(
    call: Callable[[], T], niceness: int, limiter: anyio.CapacityLimiter | None
) -> T:
    async def run(work: Callable[[], R]) -> R:
        job = partial(_as_job, work, niceness, os.getpid())
        return await to_process.run_sync(job, cancellable=True, limiter=limiter)

    try:
        # anyio loses track of a process that it is starting when the call is cancelled.
        await asyncio.shield(run(os.getpid))
        return await run(call)
    except anyio.BrokenWorkerProcess:
        raise Unavailable(
            "job_died",
            "The process doing this work died, most likely for lack of memory. Retry, or give "
            "the service more memory.",
        ) from None


@contextmanager
def disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        # Polars reports the system's error as text only.
        if error.errno not in (ENOSPC, EDQUOT) and os.strerror(ENOSPC) not in str(error):
            raise
        raise Unavailable(
            "disk_full", "The service's disk is full. Free some, and retry."
        ) from None


@cache
def _settle_in(niceness: int, worker: int) -> None:
    def follow_worker() -> None:
        while os.getppid() == worker:
            time.sleep(0.5)
        os._exit(1)

    os.nice(niceness)  # before any thread starts: on Linux each has its own priority
    # Ctrl-C and systemd signal every process. The worker drains first, then ends its jobs.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=follow_worker, daemon=True).start()


def _as_job(call: Callable[[], T], niceness: int, worker: int) -> T:
    _settle_in(niceness, worker)
    try:
        with disk_errors():
            return call()
    except Problem:
        raise
    except MemoryError:
        raise TooLarge(
            "out_of_memory", "This needs more memory than the service has. Send less at a time."
        ) from None
    except BaseException:  # a Polars panic is no Exception, and a traceback does not pickle
        raise RuntimeError(traceback.format_exc()) from None
