"""Frames of pandas, Polars, Arrow and DuckDB, read in batches of only the columns that are used."""

from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

import polars as pl
import pyarrow as pa

from propensity.model.errors import InvalidInput, Problem
from propensity.tables.arrow import TEXT, ArrowTable, FieldPath
from propensity.tables.formats.json_table import as_series
from propensity.tables.parallel import ahead
from propensity.tables.source import Frame, Source
from propensity.tables.streams import Progress
from propensity.tables.table import rows_per_chunk


def frame_source(frame: Any, name: str, scratch: Path) -> Source:
    libraries = {kind.__module__.partition(".")[0].lstrip("_") for kind in type(frame).__mro__}
    with failure_reported(name):
        if isinstance(frame, pl.DataFrame | pl.LazyFrame):
            return Source("", name, frame=_Polars(frame))
        if isinstance(frame, pa.Table | pa.RecordBatch):
            return Source("", name, frame=_Arrow(pa.table(frame)))
        if "pandas" in libraries and hasattr(frame, "columns"):
            from propensity.tables.pandas_frames import PandasFrame

            return Source("", name, frame=PandasFrame(frame))
        if "duckdb" in libraries and hasattr(frame, "project"):
            return Source("", name, frame=_DuckDb(frame))
        if "pyarrow" in libraries and hasattr(frame, "scanner"):  # a dataset
            frame = frame.scanner().to_reader()
        if hasattr(frame, "__arrow_c_stream__") and not hasattr(frame, "dtype"):
            return _copied(frame, name, scratch)
    raise InvalidInput(
        "unsupported_format",
        f"{name} is a {type(frame).__name__}; give a path, a list of paths, or a pandas, Polars, "
        "Arrow or DuckDB frame",
    )


class FrameTable(ArrowTable):
    format_name = "a frame"

    def __init__(self, name: str, frame: Frame, progress: Progress) -> None:
        super().__init__(name, frame.schema, frame.rows, progress)
        self._frame = frame

    def _batches(self, paths: list[FieldPath]) -> Generator[pa.RecordBatch]:
        names = sorted({path[0] for path in paths})
        batches = self._frame.batches(names, 2 * rows_per_chunk(len(names)))
        yield from (viewed for _, viewed in ahead(_with_text_views, batches, threads=1))

    def _failure_reported(self) -> AbstractContextManager[None]:
        return failure_reported(self.name)


def _with_text_views(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Polars would make them too, but lets no other thread run meanwhile."""
    for at, field in enumerate(batch.schema):
        if field.type in TEXT:
            with suppress(pa.ArrowCapacityError):  # for a column of over 2 GiB
                batch = batch.set_column(at, field.name, batch.column(at).cast(pa.string_view()))
    return batch


@contextmanager
def failure_reported(name: str) -> Iterator[None]:
    """A lazy frame runs the user's own query, which can fail in any way."""
    try:
        yield
    except (Problem, MemoryError):
        raise
    except Exception as error:
        reason = (str(error).strip() or type(error).__name__).splitlines()[0][:300]
        raise InvalidInput("unreadable_frame", f"{name} cannot be read: {reason}") from error


class _Arrow:
    def __init__(self, table: pa.Table) -> None:
        self.schema, self.rows = table.schema, table.num_rows
        self._table = table

    def batches(self, names: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        yield from self._table.select(list(map(self.schema.names.index, names))).to_batches(rows)


class _Polars:
    def __init__(self, frame: pl.DataFrame | pl.LazyFrame) -> None:
        self.schema = _as_arrow(pl.DataFrame(schema=frame.collect_schema())).schema
        self.rows = frame.height if isinstance(frame, pl.DataFrame) else None
        self._frame = frame

    def batches(self, names: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        frame = self._frame.select(pl.selectors.by_name(names))
        if isinstance(frame, pl.DataFrame):
            parts: Iterator[pl.DataFrame] = frame.iter_slices(rows)
        else:
            parts = frame.collect_batches(chunk_size=rows)
        for part in parts:
            yield from _as_arrow(part.rechunk()).to_batches()


def _as_arrow(frame: pl.DataFrame) -> pa.Table:
    """Arrow has no integer of 128 bits, and no Python object."""
    columns = []
    for column in frame:
        if column.dtype == pl.Object:
            column = as_series(column.name, column.to_list(), numeric=False)
        elif column.dtype in (pl.Int128, pl.UInt128):
            column = column.cast(pl.String)
        columns.append(column)
    return pl.DataFrame(columns).to_arrow(compat_level=pl.CompatLevel.newest())


class _DuckDb:
    """A relation runs its query again each time that it is read."""

    rows = None

    def __init__(self, relation: Any) -> None:
        with pa.RecordBatchReader.from_stream(relation.limit(0)) as stream:
            self.schema = stream.read_all().schema
        self._relation = relation

    def batches(self, names: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        with pa.RecordBatchReader.from_stream(self._relation.project(quoted(names))) as stream:
            yield from stream


def quoted(names: list[str]) -> str:
    """For a SELECT."""
    return ", ".join('"' + name.replace('"', '""') + '"' for name in names)


def _copied(frame: object, name: str, scratch: Path) -> Source:
    """Any other stream may be readable only once, and a table is sometimes read twice."""
    with (
        pa.RecordBatchReader.from_stream(frame) as stream,
        NamedTemporaryFile(dir=scratch, delete=False) as copy,
        pa.ipc.new_stream(copy, stream.schema) as writer,
    ):
        for batch in stream:
            writer.write_batch(batch)
    return Source(Path(copy.name), name)
