"""Parquet files.

Polars decodes several times faster, but holds whole row groups and checks no checksums. So it takes
plain columns in modest row groups on a local disk. Arrow takes the rest, a page at a time.
"""

import os
import re
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from propensity.model.limits import MIB, Limits
from propensity.tables import arrow
from propensity.tables.arrow import ArrowTable, FieldPath
from propensity.tables.formats import Reading
from propensity.tables.parallel import ahead
from propensity.tables.source import Source
from propensity.tables.streams import SourceFile, check_unpacked, is_remote
from propensity.tables.table import (
    MAX_ROW_BYTES,
    row_too_long,
    rows_per_chunk,
)

BATCH_BYTES = 32 * MIB
_GROUP_BYTES = 112 * MIB  # enough for the million rows that Arrow and pandas put in a group
_SPAN_BYTES = 48 * MIB


class ParquetTable(ArrowTable):
    format_name = "a Parquet file"

    def __init__(self, source: Source, reading: Reading) -> None:
        with opened(source, reading.limits) as file:
            schema, rows = file.schema_arrow, file.metadata.num_rows
        super().__init__(source.name, schema, rows, reading.progress)
        self._source, self._limits = source, reading.limits

    def _batches(self, paths: list[FieldPath]) -> Generator[pa.RecordBatch]:
        with opened(self._source, self._limits) as file:
            names = list(map(".".join, paths))
            if (spans := _spans_for_polars(file, self._source, names)) is None:
                yield from batches(file, self._source, names, self._limits)
                return
        path = Path(self._source.path).absolute()
        scan = pl.scan_parquet(path, glob=False, hive_partitioning=False)
        scan = scan.select(pl.selectors.by_name(names))
        unpacked = 0
        for _, frame in ahead(lambda span: scan.slice(*span).collect(), spans, threads=1):
            unpacked += int(frame.estimated_size())
            check_unpacked(self.name, unpacked, self._limits)
            texts = (column for column in frame if column.dtype == pl.String)
            if any(text.estimated_size() > MAX_ROW_BYTES * frame.height for text in texts):
                raise row_too_long(self.name)
            yield from frame.to_arrow(compat_level=pl.CompatLevel.newest()).to_batches()


def _spans_for_polars(
    file: pq.ParquetFile, source: Source, names: list[str]
) -> list[tuple[int, int]] | None:
    """Runs of whole row groups, each as its first row and length. None if Arrow must read."""
    fields = file.schema_arrow
    if (
        is_remote(source)
        or not os.fsdecode(source.path).isprintable()
        or _has_checksums(source)
        or len(set(fields.names)) < len(fields)
        or not all(name in fields.names and _is_plain(fields.field(name).type) for name in names)
    ):
        return None
    used = [at for at, column in enumerate(file.schema) if column.path in names]
    spans: list[tuple[int, int]] = []
    start = held = 0
    for group in map(file.metadata.row_group, range(file.num_row_groups)):
        chunks = list(map(group.column, used))
        size = sum(chunk.total_uncompressed_size + 16 * group.num_rows for chunk in chunks)
        # That encoding can unpack to far more than its stated size.
        if size > _GROUP_BYTES or any("DELTA_BYTE_ARRAY" in chunk.encodings for chunk in chunks):
            return None
        if spans and held + size <= _SPAN_BYTES:
            spans[-1], held = (spans[-1][0], spans[-1][1] + group.num_rows), held + size
        else:
            spans.append((start, group.num_rows))
            held = size
        start += group.num_rows
    return spans


def _has_checksums(source: Source) -> bool:
    """The first page's header has three integers in Thrift's encoding, or four with a checksum."""
    with SourceFile(source) as file:
        return re.match(rb"PAR1(\x15[\x80-\xff]*[\0-\x7f]){4}", file.read(32)) is not None


def _is_plain(kind: pa.DataType) -> bool:
    is_number = pa.types.is_integer(kind) or kind in (pa.float32(), pa.float64(), pa.bool_())
    is_time = pa.types.is_timestamp(kind) and kind.tz in (None, "UTC")
    return is_number or is_time or kind in arrow.TEXT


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
