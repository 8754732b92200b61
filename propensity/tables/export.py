"""The log as a file, written as it is read so that memory does not grow with it."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from propensity.tables.log_format import ARCHIVE_SCHEMA, escape_formulas, target_names, widen

ROWS_PER_WRITE = 100_000
FILES_PER_SCAN = 500
TIME_FORMAT = "%Y-%m-%dT%H:%M:%S%.6fZ"
ID_COLUMNS = ("event_id", "context", "action")


def logged_targets(files: Sequence[Path]) -> list[str]:
    names: set[str] = set()
    for start in range(0, len(files), FILES_PER_SCAN):
        group = list(files[start : start + FILES_PER_SCAN])
        names.update(target_names(pl.scan_parquet(group, glob=False, hive_partitioning=False)))
    return sorted(names)


def write_log(files: Sequence[Path], targets: Sequence[str], format_: str, out: BinaryIO) -> None:
    """`files` have the archive's schema. `out` need not be seekable."""
    empty = widen(pl.DataFrame(schema=ARCHIVE_SCHEMA), targets)
    chunks = (widen(chunk, targets) for chunk in _chunks(files))
    if format_ == "parquet":
        sink = pa.PythonFile(_Counting(out), mode="w")
        with pq.ParquetWriter(sink, empty.to_arrow().schema, compression="zstd") as writer:
            for chunk in chunks:
                writer.write_table(chunk.to_arrow())
    elif format_ == "csv":
        out.write(empty.write_csv().encode())
        for chunk in chunks:
            safe = chunk.with_columns(escape_formulas(pl.col(ID_COLUMNS)))
            out.write(safe.write_csv(include_header=False, datetime_format=TIME_FORMAT).encode())
    else:
        for chunk in chunks:
            timed = chunk.with_columns(pl.col("time").dt.to_string(TIME_FORMAT))
            out.write(timed.write_ndjson().encode())


def _chunks(files: Sequence[Path]) -> Iterator[pl.DataFrame]:
    """Small files are joined and large ones cut, so that a Parquet export has sound row groups."""
    held: list[pl.DataFrame] = []
    rows = 0
    for path in files:
        held.append(pl.read_parquet(path, glob=False, hive_partitioning=False))
        rows += held[-1].height
        if rows >= ROWS_PER_WRITE:
            yield from pl.concat(held).iter_slices(ROWS_PER_WRITE)
            held, rows = [], 0
    if rows:
        yield pl.concat(held)


class _Counting:
    """Parquet's footer needs `tell`, which a pipe lacks."""

    closed = False

    def __init__(self, out: BinaryIO) -> None:
        self._out = out
        self._position = 0

    def write(self, data: bytes) -> int:
        self._position += len(data)
        return self._out.write(data)

    def tell(self) -> int:
        return self._position
