"""Counts repeated ids among any number of them, in bounded memory."""

from pathlib import Path
from tempfile import TemporaryFile

import numpy as np
import polars as pl
from numpy.typing import NDArray

Hashes = NDArray[np.uint64]

RUN_LENGTH = 1_000_000
_HASHES_AT_ONCE = 100_000  # few enough to be sorted in the cache
_RANGES = 4096
_RANGE_STARTS = np.arange(_RANGES, dtype=np.uint64) << np.uint64(52)


class RepeatCounter:
    """Keeps ids as 64-bit hashes, in sorted runs on disk.

    Ten million distinct ids give a false repeat in about one log of 400,000.
    """

    def __init__(self, scratch: Path) -> None:
        self._spool = TemporaryFile(dir=scratch)  # noqa: SIM115 - until `close`
        self._held: list[Hashes] = []
        self._held_length = 0
        self._runs: list[NDArray[np.intp]] = []  # where each range of hashes starts in the spool
        self._spooled = 0
        self._ids = 0

    def add(self, ids: pl.Series) -> None:
        self._held.append((ids.drop_nulls() if ids.has_nulls() else ids).hash().to_numpy())
        self._held_length += len(self._held[-1])
        if self._held_length >= RUN_LENGTH:
            self._spill()

    def count(self) -> int:
        """How many ids have come before."""
        self._spill()
        step = max(1, _RANGES * _HASHES_AT_ONCE // max(self._spooled, 1))
        distinct = 0
        for start in range(0, _RANGES if self._runs else 0, step):
            parts = []
            for run in self._runs:
                first, last = int(run[start]), int(run[min(start + step, _RANGES)])
                self._spool.seek(8 * first)
                parts.append(np.frombuffer(self._spool.read(8 * (last - first)), np.uint64))
            distinct += len(_distinct(parts))
        return self._ids - distinct

    def close(self) -> None:
        self._spool.close()

    def _spill(self) -> None:
        if self._held_length:
            run = _distinct(self._held)
            self._runs.append(self._spooled + np.append(run.searchsorted(_RANGE_STARTS), len(run)))
            self._spool.write(run.data)
            self._spooled += len(run)
            self._ids += self._held_length
        self._held, self._held_length = [], 0


def _distinct(parts: list[Hashes]) -> Hashes:
    hashes = np.concatenate(parts)
    hashes.sort()
    repeats = np.flatnonzero(hashes[1:] == hashes[:-1])
    return np.delete(hashes, repeats) if len(repeats) else hashes
