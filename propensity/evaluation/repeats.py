"""Counts repeated ids among any number of them, in bounded memory."""

import os
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np
import polars as pl
from numpy.typing import NDArray

from propensity.evaluation.event_ids import Hashes

RUN_LENGTH = 1_000_000
_THREADS = 2
_HASHES_AT_ONCE = 100_000  # few enough to be sorted in the cache
_EMPTY = np.uint64(pl.Series([""]).hash().item())
_RANGES = 4096
_RANGE_STARTS = np.arange(_RANGES, dtype=np.uint64) << np.uint64(52)


class RepeatCounter:
    """Keeps ids as 64-bit hashes, in sorted runs on disk. Sorting is done beside the caller's work.

    Ten million distinct ids give a false repeat in about one log of 400,000.
    """

    def __init__(self, scratch: Path) -> None:
        self._spool = TemporaryFile(dir=scratch)  # noqa: SIM115 - until `close`
        self._threads = ThreadPoolExecutor(_THREADS)
        self._writing: Future[None] | None = None
        self._held: list[Hashes] = []
        self._held_length = 0
        self._runs: list[NDArray[np.intp]] = []  # where each range of hashes starts in the spool
        self._spooled = 0
        self._ids = 0

    def add(self, ids: pl.Series) -> None:
        """Empty ones do not count."""
        hashes = (ids.drop_nulls() if ids.has_nulls() else ids).hash().to_numpy()
        self._held.append(hashes[hashes != _EMPTY] if _EMPTY in hashes else hashes)
        self._held_length += len(self._held[-1])
        if self._held_length >= RUN_LENGTH:
            self._spill()

    def count(self) -> int:
        """How many ids have come before."""
        self._spill()
        if self._writing is None:
            return 0
        self._writing.result()
        step = max(1, _RANGES * _HASHES_AT_ONCE // self._spooled)
        starts = range(0, _RANGES, step)
        stops = [*starts[1:], _RANGES]
        return self._ids - sum(self._threads.map(self._count_distinct, starts, stops))

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        self._spool.close()

    def _spill(self) -> None:
        if self._held_length:
            if self._writing is not None:
                self._writing.result()
            self._writing = self._threads.submit(self._write_run, self._held)
            self._ids += self._held_length
        self._held, self._held_length = [], 0

    def _write_run(self, parts: list[Hashes]) -> None:
        run = _distinct(parts)
        self._runs.append(self._spooled + np.append(run.searchsorted(_RANGE_STARTS), len(run)))
        self._spool.write(run.data)
        self._spool.flush()
        self._spooled += len(run)

    def _count_distinct(self, start: int, stop: int) -> int:
        """Among the hashes of some ranges."""
        spans = ((8 * int(run[start]), 8 * int(run[stop])) for run in self._runs)
        parts = (os.pread(self._spool.fileno(), end - first, first) for first, end in spans)
        return len(_distinct([np.frombuffer(part, np.uint64) for part in parts]))


def _distinct(parts: list[Hashes]) -> Hashes:
    hashes = np.concatenate(parts)
    hashes.sort()
    repeats = np.flatnonzero(hashes[1:] == hashes[:-1])
    return np.delete(hashes, repeats) if len(repeats) else hashes
