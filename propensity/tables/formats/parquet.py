"""Parquet files.

Arrow reads a page at a time, where Polars would hold a row group of any size.
"""

from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, contextmanager

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from propensity.model.limits import MIB, Limits
from propensity.tables import arrow
from propensity.tables.arrow import ArrowTable, FieldPath
from propensity.tables.formats import Reading
from propensity.tables.source import Source
from propensity.tables.streams import check_unpacked
from propensity.tables.table import (
    MAX_ROW_BYTES,
    row_too_long,
    rows_per_chunk,
)

BATCH_BYTES = 32 * MIB


class ParquetTable(ArrowTable):
    format_name = "a Parquet file"

    def __init__(self, source: Source, reading: Reading) -> None:
        with opened(source, reading.limits) as file:
            schema, rows = file.schema_arrow, file.metadata.num_rows
        super().__init__(source.name, schema, rows, reading.progress)
        self._source, self._limits = source, reading.limits

    def _batches(self, paths: list[FieldPath]) -> Generator[pa.RecordBatch]:
        with opened(self._source, self._limits) as file:
            yield from batches(file, self._source, list(map(".".join, paths)), self._limits)


def cell_at(source: Source, name: str, line: int) -> object:
    """One cell, by its column and its row's number from 1."""
    with opened(source, Limits()) as file:
        for batch in file.iter_batches(columns=[name]):
            if line <= batch.num_rows:
                return batch.column(0)[line - 1].as_py()
            line -= batch.num_rows
    return None


def damage_reported(name: str) -> AbstractContextManager[None]:
    return arrow.damage_reported(name, ParquetTable.format_name)


@contextmanager
def opened(source: Source, limits: Limits) -> Iterator[pq.ParquetFile]:
    with damage_reported(source.name), arrow.open_file(source) as handle:
        file = pq.ParquetFile(
            handle, buffer_size=MIB, pre_buffer=False, page_checksum_verification=True
        )
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        size = sum(group.total_byte_size for group in groups)
        check_unpacked(source.name, max(size, file.metadata.num_rows), limits)
        yield file


def batches(
    file: pq.ParquetFile, source: Source, names: list[str], limits: Limits, width: int = 0
) -> Iterator[pa.RecordBatch]:
    return arrow.within_limit(_unchecked(file, source, names, width), source.name, limits)


def _unchecked(
    file: pq.ParquetFile, source: Source, names: list[str], width: int
) -> Iterator[pa.RecordBatch]:
    for group in range(file.num_row_groups):
        row_bytes = _row_bytes(file, source, group, names)
        if row_bytes > MAX_ROW_BYTES:
            raise row_too_long(source.name)
        rows = min(rows_per_chunk(max(width, len(names))), BATCH_BYTES // row_bytes)
        yield from file.iter_batches(rows, [group], names, use_threads=False)


def _row_bytes(file: pq.ParquetFile, source: Source, group: int, names: list[str]) -> int:
    """About how much a row unpacks to. A dictionary can repeat one long text in every row."""
    metadata = file.metadata.row_group(group)
    rows = max(metadata.num_rows, 1)
    total = 1
    parents = tuple(f"{name}." for name in names)
    for chunk in map(metadata.column, range(metadata.num_columns)):
        name = chunk.path_in_schema
        if name not in names and not name.startswith(parents):
            continue
        size = chunk.total_uncompressed_size
        longest = 0
        if chunk.physical_type == "BYTE_ARRAY" and name in names and size * rows > BATCH_BYTES:
            with arrow.open_file(source) as handle:
                coded = pq.ParquetFile(
                    handle,
                    metadata=file.metadata,
                    read_dictionary=[name],
                    buffer_size=MIB,
                    pre_buffer=False,
                )
                longest = (
                    _longest_in_dictionary(coded, group, name) if chunk.has_dictionary_page else 0
                )
        total += max(size // rows, longest, 8 * chunk.num_values // rows)
    return total


def _longest_in_dictionary(file: pq.ParquetFile, group: int, name: str) -> int:
    for batch in file.iter_batches(1, [group], [name], use_threads=False):
        if pa.types.is_dictionary(batch.column(0).type):
            return int(pc.max(pc.binary_length(batch.column(0).dictionary)).as_py() or 0)
        break
    return 0
