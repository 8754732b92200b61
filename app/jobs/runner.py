"""Runs a function in a pooled, low-priority process, which is killed if the caller gives up."""

import os
import signal
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from errno import EDQUOT, ENOSPC
from functools import partial
from typing import ParamSpec, TypeVar

import anyio
from anyio import to_process

from app.errors import Busy, Problem, TooLarge, Unavailable

P = ParamSpec("P")
T = TypeVar("T")

NICENESS = 15
# Beyond the analysts' own: one process for the archiver, and two for large contexts.
SPARE_PROCESSES = 3


class JobRunner:
    def __init__(self, max_evaluations: int) -> None:
        self._max_evaluations = max_evaluations
        self._evaluations = 0
        self._processes = anyio.CapacityLimiter(max_evaluations + SPARE_PROCESSES)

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
        call = partial(job, *args, **kwargs)
        try:
            return await to_process.run_sync(
                _in_background, call, cancellable=True, limiter=self._processes
            )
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


def _in_background(call: Callable[[], T]) -> T:
    os.nice(max(NICENESS - os.nice(0), 0))
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C the worker drains, then ends its jobs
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
