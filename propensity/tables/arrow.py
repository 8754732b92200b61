"""Arrow batches as a table: what Parquet, ORC, Avro, Delta and frames have in common."""

import os
import struct
from abc import abstractmethod
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager
from math import ceil
from typing import Final

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from propensity.model.errors import InvalidInput, shown
from propensity.model.limits import Limits
from propensity.tables.formats.json_table import as_series
from propensity.tables.source import Source
from propensity.tables.streams import Progress, SourceFile, check_unpacked, is_remote
from propensity.tables.table import (
    CHUNK_BYTES,
    LINE,
    MAX_INNER_COLUMNS,
    Column,
    Table,
    joined,
    rows_per_chunk,
    unreadable,
)

FieldPath = tuple[str, ...]  # a column's name, and then those of the fields that lead into it

_BYTES: Final = (pa.binary(), pa.large_binary(), pa.binary_view())
TEXT: Final = (pa.string(), pa.large_string(), pa.string_view())
_LISTS: Final = (
    pa.ListType,
    pa.LargeListType,
    pa.FixedSizeListType,
    pa.ListViewType,
    pa.LargeListViewType,
)


class ArrowTable(Table):
    """A subclass gives the schema and the batches."""

    def __init__(self, name: str, schema: pa.Schema, rows: int | None, progress: Progress) -> None:
        fields = _fields(schema)
        names = [".".join(part.strip() for part in path) for path, _ in fields]
        super().__init__(name, names[: len(schema)], names[len(schema) :])
        self._fields, self._rows, self._progress = fields, rows, progress

    @abstractmethod
    def _batches(self, paths: list[FieldPath]) -> Generator[pa.RecordBatch]:
        """Batches of bounded size that hold at least those columns and fields."""

    def read(self, wanted: Mapping[str, Column]) -> Generator[pl.DataFrame]:
        for column in wanted.values():
            self._refuse_nested(column)
        rows = rows_per_chunk(len(wanted))
        return joined(self._chunks(wanted, rows), rows // 2)

    def _chunks(self, wanted: Mapping[str, Column], rows: int) -> Generator[pl.DataFrame]:
        paths = {key: self._fields[column.position][0] for key, column in wanted.items()}
        done = 0
        with (
            self._failure_reported(),
            closing(self._batches(sorted(set(paths.values())))) as batches,
        ):
            for batch in batches:
                step = ceil(len(batch) / ceil(len(batch) / (3 * rows))) if len(batch) else 1
                for start in range(0, len(batch), step):
                    part = batch.slice(start, step)
                    cells = {key: as_cells(_array(part, paths[key]), wanted[key]) for key in wanted}
                    lines = pl.int_range(done + 1, done + 1 + len(part), eager=True)
                    done += len(part)
                    if self._rows:
                        self._progress(min(done / self._rows, 1.0))
                    yield from _sliced(pl.DataFrame({LINE: lines, **cells}))

    def _failure_reported(self) -> AbstractContextManager[None]:
        return damage_reported(self.name, self.format_name)

    def _refuse_nested(self, column: Column) -> None:
        kind, name = self._fields[column.position][1], self.columns[column.position]
        is_list = isinstance(kind, _LISTS) and not isinstance(kind, pa.MapType)
        if not pa.types.is_nested(kind) or (column.lists and (is_list or not column.numeric)):
            return
        remedy = "give one plain value a row, or remove the column"
        if pa.types.is_struct(kind) and kind.num_fields:
            remedy = f"name a field inside it, such as {shown(f'{name}.{kind.field(0).name}')}"
        raise InvalidInput(
            "nested_column",
            f"{self.name}, column {shown(name)}: it holds lists or structs; {remedy}",
        )


def open_file(source: Source) -> pa.NativeFile:
    if is_remote(source):
        return pa.PythonFile(SourceFile(source), mode="r")
    return pa.OSFile(os.fsencode(source.path))


@contextmanager
def damage_reported(name: str, what: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise
    except (
        OSError,
        ValueError,
        KeyError,
        EOFError,
        RecursionError,
        struct.error,
        pa.ArrowException,
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
    ) as error:
        raise unreadable(name, what, error) from None


def within_limit(
    batches: Iterable[pa.RecordBatch], name: str, limits: Limits
) -> Iterator[pa.RecordBatch]:
    """The batches of a file, each checked for damage and counted against the limit."""
    unpacked = 0
    for batch in batches:
        batch.validate(full=True)
        check_unpacked(name, unpacked := unpacked + batch.nbytes, limits)
        yield batch


def _sliced(frame: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """A dictionary can repeat one long text in every row, which the next step may copy."""
    count = max(ceil(frame.estimated_size() / (2 * CHUNK_BYTES)), 1)
    return frame.iter_slices(ceil(frame.height / count))


def _fields(schema: pa.Schema) -> list[tuple[FieldPath, pa.DataType]]:
    """The columns, and then the fields inside structs, the shallowest first."""
    found: list[tuple[FieldPath, pa.DataType]] = [((field.name,), field.type) for field in schema]
    waiting = deque(found)
    while waiting:
        path, kind = waiting.popleft()
        if pa.types.is_struct(kind):
            inner = [((*path, field.name), field.type) for field in kind]
            waiting.extend(inner)
            found += [field for field in inner if not pa.types.is_struct(field[1])]
    return found[: len(schema) + MAX_INNER_COLUMNS]


def _array(batch: pa.RecordBatch, path: FieldPath) -> pa.Array:
    array = batch.column(batch.schema.names.index(path[0]))
    return pc.struct_field(array, list(path[1:])) if len(path) > 1 else array


def as_cells(array: pa.Array, column: Column) -> pl.Series:
    """Numbers, booleans or text; and times or lists where the column asks for them."""
    if isinstance(array, pa.ExtensionArray):
        array = _uuids_as_text(array) if array.type == pa.uuid() else array.storage
    if pa.types.is_dictionary(array.type):
        # Polars' rows share the dictionary's text, where Arrow's would each copy it.
        return as_cells(array.dictionary, column).gather(pl.Series(array.indices))
    kind = array.type
    if pa.types.is_nested(kind):
        return _nested(array, column)
    if pa.types.is_timestamp(kind) and column.times:
        return pl.Series(array.view(pa.timestamp(kind.unit)))  # stored in UTC, whatever the zone
    if pa.types.is_duration(kind):  # as a bare number it would be in a unit that nobody chose
        return pl.Series(array.cast(pa.int64())).cast(pl.String) + f" {kind.unit}"
    if pa.types.is_fixed_size_binary(kind) or kind in _BYTES:
        return _bytes_as_text(pl.Series(array))
    if pa.types.is_decimal(kind):
        return _decimals(array, column)
    if pa.types.is_floating(kind):
        array = array.cast(pa.float64())
    elif not (pa.types.is_integer(kind) or pa.types.is_boolean(kind) or kind in TEXT):
        array = array.cast(pa.large_string())
    return pl.Series(array)


def _decimals(array: pa.Array, column: Column) -> pl.Series:
    """Through text, which keeps every digit of an id and gives the nearest float of a number."""
    text = pl.Series(array.cast(pa.large_string()))
    if column.numeric:
        return text.cast(pl.Float64)
    # Arrow writes a zero with many decimals as 0E-9.
    return text.str.replace(r"^0E[-+]\d+$", "0").str.replace(r"\.0+$|(\.\d*[1-9])0+$", "${1}")


def _nested(array: pa.Array, column: Column) -> pl.Series:
    if column.numeric and column.lists and not pa.types.is_nested(array.type.value_type):
        return pl.Series(array.cast(pa.large_list(array.type.value_type))).cast(
            pl.List(pl.Float64), strict=False
        )
    return as_series("cells", array.to_pylist(maps_as_pydicts="lossy"), numeric=False)


def _uuids_as_text(array: pa.Array) -> pa.Array:
    digits = pl.Series(array.storage).bin.encode("hex")
    return digits.str.replace("(.{8})(.{4})(.{4})(.{4})", "$1-$2-$3-$4-").to_arrow()


def _bytes_as_text(cells: pl.Series) -> pl.Series:
    """Some writers keep text as bytes. What is not text, such as a digest, is given in hex."""
    try:
        return cells.cast(pl.String)
    except pl.exceptions.PolarsError:
        return pl.Series([None if cell is None else _text_or_hex(cell) for cell in cells])


def _text_or_hex(cell: bytes) -> str:
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return cell.hex()
