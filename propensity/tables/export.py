"""The log as a file, written as it is read so that memory does not grow with it."""

from collections.abc import Sequence
from typing import BinaryIO

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from propensity.tables.formats.archive import NO_LIMITS, read_log
from propensity.tables.log_format import SCHEMA, Layout, escape_formulas, joined_metric
from propensity.tables.source import Source
from propensity.tables.table import FILE, LINE

TIME_FORMAT = "%Y-%m-%dT%H:%M:%S%.6fZ"
_USERS_TEXT = ("event_id", "context", "action", "user", "attribute_")


def write_log(sources: Sequence[Source], layout: Layout, format_: str, out: BinaryIO) -> None:
    """`sources` are archive files. `out` need not be seekable."""
    columns = layout.columns()
    metrics = dict.fromkeys(map(joined_metric, layout.metrics), pl.Float64())
    empty = pl.DataFrame(schema={**SCHEMA, **metrics}).select(**columns)
    chunks = (chunk.drop(LINE, FILE) for chunk in read_log(sources, columns, NO_LIMITS))
    if format_ == "parquet":
        sink = pa.PythonFile(_Counting(out), mode="w")
        with pq.ParquetWriter(sink, empty.to_arrow().schema, compression="zstd") as writer:
            for chunk in chunks:
                writer.write_table(chunk.to_arrow())
    elif format_ == "csv":
        cells = [_csv_cell(name, kind) for name, kind in empty.schema.items()]
        out.write(empty.select(cells).write_csv().encode())
        for chunk in chunks:
            text = chunk.select(cells).write_csv(include_header=False, datetime_format=TIME_FORMAT)
            out.write(text.encode())
    else:
        for chunk in chunks:
            timed = chunk.with_columns(pl.col("time").dt.to_string(TIME_FORMAT))
            out.write(timed.write_ndjson().encode())


def _csv_cell(name: str, kind: pl.DataType) -> pl.Expr:
    if isinstance(kind, pl.List):
        numbers = pl.col(name).cast(pl.List(pl.String)).list.join(",")
        return ("[" + numbers + "]").alias(name)
    return escape_formulas(pl.col(name)) if name.startswith(_USERS_TEXT) else pl.col(name)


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
