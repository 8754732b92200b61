"""Brings the rows of each key together, through a file when they are too many for memory."""

import io
from collections.abc import Iterable, Iterator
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


def buckets(
    frames: Iterable[pl.DataFrame], key: str, scratch: Path, progress: Progress = lambda _: None
) -> Iterator[Iterator[pl.DataFrame]]:
    """All rows with one key come in one bucket, in pieces and in their first order.

    `frames` is read to its end before the first bucket comes, and `progress` tells of the rest.
    """
    with TemporaryFile(dir=scratch) as spool:
        places: list[list[tuple[int, int]]] = [[] for _ in range(_BUCKETS)]
        for frame, is_last in gathered(frames, BUFFER_BYTES):
            if is_last and not any(places):
                yield iter([frame])
                return
            keyed = frame.with_columns((pl.col(key).hash() % _BUCKETS).alias(_BUCKET))
            parts = keyed.partition_by(_BUCKET, as_dict=True, include_key=False)
            for (bucket,), part in parts.items():
                # The oldest layout copies strings, where views would drag whole buffers along.
                data = part.write_ipc_stream(None, compat_level=pl.CompatLevel.oldest())
                places[bucket].append((spool.tell(), spool.write(data.getbuffer())))
            del frame, keyed, parts
        for at, pieces in enumerate(places):
            progress(at / _BUCKETS)
            if pieces:
                yield _read(spool, pieces)


def gathered(
    frames: Iterable[pl.DataFrame], size_bytes: int
) -> Iterator[tuple[pl.DataFrame, bool]]:
    """The same rows in frames of about that size, each with whether it is the last."""
    held: list[pl.DataFrame] = []
    size = 0.0
    for frame in frames:
        if size >= size_bytes:
            yield _joined(held), False
            size = 0
        held.append(frame)
        size += frame.estimated_size() + _TEXT_OVERHEAD * frame.height * frame.dtypes.count(
            pl.String()
        )
    if held:
        yield _joined(held), True


def _joined(frames: list[pl.DataFrame]) -> pl.DataFrame:
    joined = pl.concat(frames, how="diagonal", rechunk=True)
    frames.clear()
    return joined


def _read(spool: IO[bytes], pieces: list[tuple[int, int]]) -> Iterator[pl.DataFrame]:
    for offset, size in pieces:
        spool.seek(offset)
        yield pl.read_ipc_stream(io.BytesIO(spool.read(size)))
