"""Brings the rows of each key together, through a file when they are too many for memory."""

import io
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import chain
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import polars as pl

from propensity.model.limits import MIB
from propensity.tables.streams import Progress

BUFFER_BYTES = 16 * MIB
_BUCKETS = 256
_BUCKET = "bucket"
_TEXT_OVERHEAD = 16  # Polars' size estimate leaves out the view that each string has


class Buckets:
    """Add frames, and then read them back once. Rows with the same key keep their order."""

    def __init__(self, key: str | pl.Expr, scratch: Path) -> None:
        self._key, self._scratch = pl.col(key) if isinstance(key, str) else key, scratch
        self._held: list[pl.DataFrame] = []
        self._held_bytes = 0
        self._spool: IO[bytes] | None = None
        self._places: list[list[tuple[int, int]]] = [[] for _ in range(_BUCKETS)]

    def add(self, frame: pl.DataFrame) -> None:
        if self._held_bytes >= BUFFER_BYTES:
            self._spill()
        self._held.append(frame)
        self._held_bytes += _size(frame)

    def each(self, progress: Progress = lambda _: None) -> Iterator[Iterator[pl.DataFrame]]:
        """Each bucket in pieces. All rows with one key are in one bucket."""
        if self._spool is None:
            if self._held:
                yield iter([_joined(self._held)])
            return
        self._spill()
        for at, pieces in enumerate(self._places):
            progress(at / _BUCKETS)
            if pieces:
                yield _read(self._spool, pieces)

    def whole(self, progress: Progress = lambda _: None) -> Iterator[pl.DataFrame]:
        """Frames that each hold all the rows of their keys."""
        return gathered(
            (_joined(list(pieces)) for pieces in self.each(progress)), BUFFER_BYTES // 2
        )

    def pieces(self, progress: Progress = lambda _: None) -> Iterator[pl.DataFrame]:
        """Frames of bounded size. A key with many rows runs on into the next frame."""
        return gathered(chain.from_iterable(self.each(progress)), BUFFER_BYTES // 2)

    def close(self) -> None:
        if self._spool is not None:
            self._spool.close()

    def _spill(self) -> None:
        spool = self._spool = self._spool or TemporaryFile(dir=self._scratch)  # noqa: SIM115
        keyed = _joined(self._held).with_columns((self._key.hash() % _BUCKETS).alias(_BUCKET))
        self._held_bytes = 0
        for (bucket,), part in keyed.partition_by(_BUCKET, as_dict=True, include_key=False).items():
            # The oldest layout copies strings, where views would drag whole buffers along.
            data = part.write_ipc_stream(None, compat_level=pl.CompatLevel.oldest())
            self._places[bucket].append((spool.tell(), spool.write(data.getbuffer())))


def buckets(
    frames: Iterable[pl.DataFrame], key: str, scratch: Path, progress: Progress = lambda _: None
) -> Iterator[Iterator[pl.DataFrame]]:
    """`frames` is read to its end before the first bucket comes. `progress` is of the rest."""
    with closing(Buckets(key, scratch)) as found:
        for frame in frames:
            found.add(frame)
        yield from found.each(progress)


def gathered(frames: Iterable[pl.DataFrame], size_bytes: int) -> Iterator[pl.DataFrame]:
    """The same rows in frames of about that size. No frame is cut."""
    held: list[pl.DataFrame] = []
    size = 0
    for frame in frames:
        held.append(frame)
        if (size := size + _size(frame)) >= size_bytes:
            yield _joined(held)
            size = 0
    if held:
        yield _joined(held)


def _size(frame: pl.DataFrame) -> int:
    texts = frame.height * frame.dtypes.count(pl.String())
    return int(frame.estimated_size()) + _TEXT_OVERHEAD * texts


def _joined(frames: list[pl.DataFrame]) -> pl.DataFrame:
    """Empties the list, so that the parts are freed. An id may be a number in only some parts."""
    joined = pl.concat(frames, how="diagonal_relaxed", rechunk=True)
    frames.clear()
    return joined


def _read(spool: IO[bytes], pieces: list[tuple[int, int]]) -> Iterator[pl.DataFrame]:
    for offset, size in pieces:
        spool.seek(offset)
        yield pl.read_ipc_stream(io.BytesIO(spool.read(size)))
