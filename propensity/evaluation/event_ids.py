"""Counts repeated event ids among any number of them, in bounded memory."""

import os
import weakref
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from propensity.model.errors import Conflict
from propensity.tables.parallel import ahead

Hashes = NDArray[np.uint64]

RUN_LENGTH = 1_000_000
SAMPLE_SIZE = 16_384
_HASHES_AT_ONCE = 100_000  # few enough to be sorted in the cache
_FEW_SUSPECTS = 16
_RANGES = 4096
_RANGE_STARTS = np.arange(_RANGES, dtype=np.uint64) << np.uint64(52)
# Polars' hash may change with its version, so this also tells which hash made a run.
_EMPTY = int(pl.Series([""]).hash().item())


class _Spool:
    """A file that lasts as long as anything refers to it."""

    def __init__(self, scratch: Path) -> None:
        self.file = TemporaryFile(dir=scratch)  # noqa: SIM115 - closed by the finaliser
        weakref.finalize(self, self.file.close)


class _SpooledRun(NamedTuple):
    spool: _Spool
    starts: NDArray[np.intp]  # where each range of hashes starts in the file, and the last ends

    def read(self, first: int = 0, stop: int = _RANGES) -> Hashes:
        start, end = 8 * int(self.starts[first]), 8 * int(self.starts[stop])
        return np.frombuffer(os.pread(self.spool.file.fileno(), end - start, start), np.uint64)


@dataclass(frozen=True)
class IdSample:
    """The smallest hashes, each as often as it came. It is exact for up to `SAMPLE_SIZE` ids.

    The service never logs a decision twice, so its own log needs no more than this.
    """

    hashes: Hashes = field(default_factory=lambda: np.zeros(0, np.uint64))
    counts: NDArray[np.intp] = field(default_factory=lambda: np.zeros(0, np.intp))
    rows: int = 0

    def __add__(self, other: "IdSample") -> "IdSample":
        theirs: slice | NDArray[np.intp] = slice(None)
        if len(self.hashes) == SAMPLE_SIZE:
            theirs = np.flatnonzero(other.hashes <= self.hashes[-1])
        hashes, places = np.unique(
            np.append(self.hashes, other.hashes[theirs]), return_inverse=True
        )
        counts = np.bincount(places, np.append(self.counts, other.counts[theirs])).astype(np.intp)
        return IdSample(hashes[:SAMPLE_SIZE], counts[:SAMPLE_SIZE], self.rows + other.rows)

    @property
    def is_exact(self) -> bool:
        return int(self.counts.sum()) == self.rows

    def repeats(self) -> int:
        sampled = int(self.counts.sum())
        return round((sampled - len(self.hashes)) * self.rows / max(sampled, 1))


@dataclass(frozen=True)
class EventIds:
    """64-bit hashes in sorted runs. Ten million ids give a false repeat in one log of 400,000.

    Pickling brings the runs on disk into memory, at 8 bytes an id.
    """

    runs: tuple[Hashes | _SpooledRun, ...] = ()
    sample: IdSample = field(default_factory=IdSample)  # of further ids, which are in no run
    hash_kind: int | None = None

    @classmethod
    def of_distinct(cls, hashes: list[pl.Series]) -> "EventIds":
        """Each of Polars' hashes once, so that any repeat comes from another part of the log."""
        runs = (pl.concat(hashes).unique().sort().to_numpy(),) if hashes else ()
        return cls(runs, hash_kind=_EMPTY)

    def __add__(self, other: "EventIds") -> "EventIds":
        if len({self.hash_kind, other.hash_kind} - {None}) > 1:
            raise Conflict(
                "versions_differ",
                "parts of the log were read by different versions of Polars; "
                "install the same one on every machine",
            )
        return EventIds(
            self.runs + other.runs, self.sample + other.sample, self.hash_kind or other.hash_kind
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return EventIds, (tuple(self.hashes()), self.sample, self.hash_kind)

    def hashes(self) -> Iterable[Hashes]:
        return (run.read() if isinstance(run, _SpooledRun) else run for run in self.runs)

    def repeats(self) -> int:
        """How many ids have come before."""
        held = [run for run in self.runs if not isinstance(run, _SpooledRun)]
        spooled = [run for run in self.runs if isinstance(run, _SpooledRun)]
        if len(held) > 64:  # many short runs are quicker to sort once than to cut into ranges
            held = [np.sort(np.concatenate(held))]
        readers = [run.read for run in spooled] + [_ranges_of(run) for run in held]
        total = sum(map(len, held)) + sum(int(run.starts[-1] - run.starts[0]) for run in spooled)
        step = max(1, _RANGES * _HASHES_AT_ONCE // max(total, 1))

        def repeats_from(first: int) -> int:
            stop = min(first + step, _RANGES)
            return _repeats_in(np.concatenate([read(first, stop) for read in readers]))

        counts = ahead(repeats_from, range(0, _RANGES if total else 0, step))
        return self.sample.repeats() + sum(count for _, count in counts)


class EventIdCollector:
    def __init__(self, scratch: Path, *, samples: bool = False) -> None:
        self._scratch, self._samples = scratch, samples
        self._rest = EventIds()  # all but the runs
        self._spool: _Spool | None = None
        self._spooler = ThreadPoolExecutor(1)  # its thread ends with the collector
        self._runs: list[Future[_SpooledRun]] = []
        self._held: list[Hashes] = []
        self._held_length = 0

    def add(self, ids: pl.Series) -> None:
        """Empty ones do not count."""
        hashes = (ids.drop_nulls() if ids.has_nulls() else ids).hash().to_numpy()
        sample = self._rest.sample
        if self._samples:
            sample += IdSample(hashes, np.ones(len(hashes), np.intp), len(hashes))
        else:
            self._hold(hashes)
        self._rest = EventIds((), sample, _EMPTY)

    def absorb(self, ids: EventIds) -> None:
        self._rest += EventIds((), ids.sample, ids.hash_kind)
        for hashes in ids.hashes():
            self._hold(hashes)

    def _hold(self, hashes: Hashes) -> None:
        self._held.append(hashes)
        self._held_length += len(hashes)
        if self._held_length >= RUN_LENGTH:
            if self._runs:
                self._runs[-1].result()  # so that only one is in memory
            spool = self._spool = self._spool or _Spool(self._scratch)
            self._runs.append(self._spooler.submit(_spooled, self._taken(), spool))

    def collected(self) -> EventIds:
        held = [_sorted(self._taken())] if self._held_length else []
        spooled = (run.result() for run in self._runs)
        return EventIds((*spooled, *held), self._rest.sample, self._rest.hash_kind)

    def _taken(self) -> Hashes:
        held, self._held, self._held_length = self._held, [], 0
        return np.concatenate(held)


def _spooled(hashes: Hashes, spool: _Spool) -> _SpooledRun:
    run, start = _sorted(hashes), spool.file.tell() // 8
    spool.file.write(run.data)
    spool.file.flush()
    return _SpooledRun(spool, start + _starts(run))


def _sorted(run: Hashes) -> Hashes:
    """In place, and without the empty ids."""
    run.sort()
    start, end = (run.searchsorted(np.uint64(_EMPTY), side) for side in ("left", "right"))
    return np.delete(run, slice(start, end)) if end > start else run


def _repeats_in(hashes: Hashes) -> int:
    """Their low halves sort twice as fast, and mostly show that there is no repeat to look for."""
    halves = hashes.astype(np.uint32)
    ordered = np.sort(halves)
    suspects = ordered[1:][ordered[1:] == ordered[:-1]]
    if len(suspects) < _FEW_SUSPECTS:
        hashes = hashes[np.isin(halves, suspects, kind="sort")]
    hashes = np.sort(hashes)
    return int(np.count_nonzero(hashes[1:] == hashes[:-1]))


def _starts(run: Hashes) -> NDArray[np.intp]:
    return np.append(run.searchsorted(_RANGE_STARTS), len(run))


def _ranges_of(run: Hashes) -> Callable[[int, int], Hashes]:
    starts = _starts(run)
    return lambda first, stop: run[starts[first] : starts[stop]]
