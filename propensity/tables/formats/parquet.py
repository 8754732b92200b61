"""Parquet files, and the service's archive of them.

Arrow reads a page at a time, where Polars would hold a row group of any size.
"""

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from propensity.model.limits import MIB, Limits
from propensity.tables import arrow
from propensity.tables.arrow import ArrowTable, FieldPath
from propensity.tables.log_format import ARCHIVE_SCHEMA, PER_TARGET, ROW_SCHEMA, widen
from propensity.tables.source import Source
from propensity.tables.streams import Progress, check_unpacked
from propensity.tables.table import (
    FILE,
    LINE,
    MAX_ROW_BYTES,
    Column,
    Table,
    check_width,
    row_too_long,
    rows_per_chunk,
)

BATCH_BYTES = 32 * MIB


class ParquetTable(ArrowTable):
    format_name = "a Parquet file"

    def __init__(self, source: Source, limits: Limits, progress: Progress) -> None:
        with opened(source, limits) as file:
            super().__init__(source.name, file.schema_arrow, file.metadata.num_rows, progress)
        self._source, self._limits = source, limits

    def _batches(self, paths: list[FieldPath]) -> Generator[pa.RecordBatch]:
        with opened(self._source, self._limits) as file:
            yield from batches(file, self._source, list(map(".".join, paths)), self._limits)


class ArchiveTable(Table):
    """Any number of archive files as one table, with the columns of an export."""

    def __init__(
        self, sources: Sequence[Source], targets: set[str], limits: Limits, progress: Progress
    ) -> None:
        self._targets = sorted(targets)
        wide = [f"{prefix}_{name}" for prefix in PER_TARGET for name in self._targets]
        super().__init__(sources[0].name, [*ROW_SCHEMA, *wide])
        self._sources, self._limits, self._progress = sources, limits, progress

    def read(self, wanted: Mapping[str, Column]) -> Generator[pl.DataFrame]:
        names = {key: self.columns[column.position] for key, column in wanted.items()}
        stored = [name for name in ROW_SCHEMA if name in names.values()] + list(PER_TARGET)
        # Small files are gathered, so that the cost of a chunk is not paid for each of them.
        gathered: list[pa.RecordBatch] = []
        rows = size = 0
        for at, source in enumerate(self._sources):
            done = 0
            with opened(source, self._limits) as file:
                for batch in batches(file, source, stored, self._limits, len(names)):
                    lines = pa.arange(done + 1, done + 1 + batch.num_rows)
                    files = pa.repeat(pa.scalar(at, pa.uint32()), batch.num_rows)
                    gathered.append(batch.append_column(LINE, lines).append_column(FILE, files))
                    done += batch.num_rows
                    rows, size = rows + batch.num_rows, size + batch.nbytes
                    self._progress((at + done / max(file.metadata.num_rows, done, 1)) / len(self))
                    if 2 * rows >= rows_per_chunk(len(names)) or size >= BATCH_BYTES:
                        yield self._widened(gathered, names)
                        gathered, rows, size = [], 0, 0
        if gathered:
            with damage_reported(self.name):
                yield self._widened(gathered, names)

    def __len__(self) -> int:
        return len(self._sources)

    def _widened(self, batches: list[pa.RecordBatch], names: Mapping[str, str]) -> pl.DataFrame:
        parts = [pa.Table.from_batches([batch]) for batch in batches]
        if all(part.schema.equals(parts[0].schema) for part in parts):
            parts = [pa.concat_tables(parts).combine_chunks()]
        frame = pl.concat([pl.DataFrame(part) for part in parts], how="vertical_relaxed")
        return widen(frame, self._targets).select(LINE, FILE, **names)


def archived_targets(source: Source, limits: Limits) -> set[str] | None:
    """The targets in a file of the service's archive, or None if it is another Parquet file."""
    with opened(source, limits) as file:
        schema = file.schema_arrow
        if not set(ARCHIVE_SCHEMA) <= set(schema.names) or not all(
            pa.types.is_map(schema.field(prefix).type) for prefix in PER_TARGET
        ):
            return None
        names: set[str] = set()
        for batch in batches(file, source, ["target"], limits):
            names.update(map(str, pc.unique(batch.column(0).keys).to_pylist()))
            check_width(source.name, len(names))
        return names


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
    unpacked = 0
    for group in range(file.num_row_groups):
        row_bytes = _row_bytes(file, source, group, names)
        if row_bytes > MAX_ROW_BYTES:
            raise row_too_long(source.name)
        rows = min(rows_per_chunk(max(width, len(names))), BATCH_BYTES // row_bytes)
        for batch in file.iter_batches(rows, [group], names, use_threads=False):
            batch.validate(full=True)
            unpacked += batch.nbytes
            check_unpacked(source.name, unpacked, limits)
            yield batch


def _row_bytes(file: pq.ParquetFile, source: Source, group: int, names: list[str]) -> int:
    """About how much a row unpacks to. A dictionary can repeat one long text in every row."""
    metadata = file.metadata.row_group(group)
    rows = max(metadata.num_rows, 1)
    total = 1
    for chunk in map(metadata.column, range(metadata.num_columns)):
        name = chunk.path_in_schema
        if name not in names and name.partition(".")[0] not in names:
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
