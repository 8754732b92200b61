"""Files of the service's archive, of any version so far, read as the columns of an export."""

import json
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import Final

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from propensity.model.errors import InvalidInput
from propensity.model.limits import Limits
from propensity.tables import log_format
from propensity.tables.formats.parquet import BATCH_BYTES, batches, damage_reported, opened
from propensity.tables.log_format import (
    ARCHIVE_VERSION,
    LAYOUT_COLUMNS,
    PER_TARGET,
    RENAMED_SINCE_1,
    SCHEMA,
    SCHEMA_1,
    VERSION_COLUMN,
    Layout,
)
from propensity.tables.source import Notice, Source
from propensity.tables.streams import Progress
from propensity.tables.table import FILE, LINE, Column, Table, check_width, rows_per_chunk

# For the service's own files, which no user has sent.
NO_LIMITS: Final = Limits(max_unpacked_bytes=1 << 62)

_LAYOUT_KEY: Final = "propensity.layout"
_NAMES_IN_1: Final = {new: old for old, new in RENAMED_SINCE_1.items()}

# The metrics' values for one archive file. A row that is not listed has the value 0.
VALUES_SCHEMA: Final = pl.Schema({LINE: pl.Int64(), "metric": pl.String(), "value": pl.Float64()})


@dataclass(frozen=True)
class LogPart(Source):
    """An archive file as a snapshot of the log sees it."""

    period_us: tuple[int, int] | None = None  # only the decisions in [start, end) count
    as_of_us: int | None = None  # a metric has a value where its window had closed by then
    values: Source | None = None  # a file of VALUES_SCHEMA


class ArchiveTable(Table):
    """Any number of archive files as one table."""

    def __init__(
        self, sources: Sequence[Source], layout: Layout, limits: Limits, progress: Progress
    ) -> None:
        is_joined = all(isinstance(source, LogPart) for source in sources)
        self._layout = layout if is_joined else replace(layout, metrics=frozenset())
        super().__init__(sources[0].name, list(self._layout.columns()))
        if self._layout != layout:
            self.notices.append(_metrics_left_out(self.name, layout))
        self._sources, self._limits, self._progress = sources, limits, progress

    def read(self, wanted: Mapping[str, Column]) -> Generator[pl.DataFrame]:
        available = list(self._layout.columns().values())
        columns = {key: available[column.position] for key, column in wanted.items()}
        return read_log(self._sources, columns, self._limits, self._progress)


def read_log(
    sources: Sequence[Source],
    columns: Mapping[str, pl.Expr],
    limits: Limits,
    progress: Progress = lambda _: None,
) -> Generator[pl.DataFrame]:
    """Chunks of LINE, FILE and `columns`, which are expressions over archived rows."""
    needed = {name for column in columns.values() for name in column.meta.root_names()}
    # Small files are gathered, so that the cost of a chunk is not paid for each of them.
    gathered: list[pl.DataFrame] = []
    rows = size = 0
    for at, source in enumerate(sources):
        for chunk, done in _chunks(source, at, needed, limits, len(columns)):
            gathered.append(chunk)
            rows, size = rows + chunk.height, size + int(chunk.estimated_size())
            progress((at + done) / len(sources))
            if 2 * rows >= rows_per_chunk(len(columns)) or size >= BATCH_BYTES:
                yield _selected(source.name, gathered, columns)
                gathered, rows, size = [], 0, 0
    if rows:
        yield _selected(sources[-1].name, gathered, columns)


@contextmanager
def open_part(source: Source, limits: Limits) -> Iterator[pq.ParquetFile]:
    """Damage to one of the service's own files is reported with the file, for its operator."""
    try:
        with opened(source, limits) as file:
            yield file
    except InvalidInput as problem:
        if not (source.is_internal and problem.code == "unreadable_file"):
            raise
        name = "/".join(str(source.path).split("/")[-3:])
        raise InvalidInput(
            problem.code,
            f"The archive's file {name} is cut off or damaged. Restore it from a backup, or move "
            "it away and run `propensity archive write-off`.",
        ) from None


def archived_layout(source: Source, limits: Limits) -> Layout | None:
    """The columns that a file of the archive uses, or None if it is another Parquet file."""
    with open_part(source, limits) as file:
        if _version(file, source.name) is None:
            return None
        notes = (file.metadata.metadata or {}).get(_LAYOUT_KEY.encode())
        if notes and not (isinstance(source, LogPart) and source.period_us):
            rows, *names, has_users, has_pages = json.loads(notes)
            if rows == file.metadata.num_rows:  # or another program has copied the note
                targets, attributes, metrics = (frozenset(map(str, each)) for each in names)
                return Layout(targets, attributes, metrics, bool(has_users), bool(has_pages))
    layout = Layout()
    for chunk, _ in _chunks(source, 0, set(LAYOUT_COLUMNS), limits):
        layout |= Layout.of(chunk)
        check_width(source.name, len(layout.targets) + len(layout.attributes) + len(layout.metrics))
    return layout


def layout_of_all(sources: Sequence[Source], limits: Limits) -> Layout:
    return reduce(or_, filter(None, (archived_layout(each, limits) for each in sources)), Layout())


def layout_note(layout: Layout, rows: int) -> dict[str, str]:
    """For a file's footer, which spares its readers a scan for the names."""
    names = map(sorted, (layout.targets, layout.attributes, layout.metrics))
    return {_LAYOUT_KEY: json.dumps([rows, *names, layout.has_users, layout.has_pages])}


def _version(file: pq.ParquetFile, name: str) -> int | None:
    schema = file.schema_arrow
    if VERSION_COLUMN in schema.names and pa.types.is_integer(schema.field(VERSION_COLUMN).type):
        version = _highest_version(file)
        if version > ARCHIVE_VERSION:
            raise InvalidInput(
                "unknown_format",
                f"{name} is an archive file of version {version}, and this version of Propensity "
                f"reads those up to {ARCHIVE_VERSION}; use the version that wrote it",
            )
        return version if set(SCHEMA) <= set(schema.names) else None
    is_archive = set(SCHEMA_1) <= set(schema.names) and all(
        pa.types.is_map(schema.field(column).type) for column in PER_TARGET
    )
    return 1 if is_archive else None


def _highest_version(file: pq.ParquetFile) -> int:
    at = [column.path for column in file.schema].index(VERSION_COLUMN)
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    known = [group.column(at).statistics for group in groups]
    if all(statistics and statistics.has_min_max for statistics in known):
        return max([2, *(int(statistics.max) for statistics in known)])
    return max([2, *file.read([VERSION_COLUMN]).column(0).drop_null().unique().to_pylist()])


def _chunks(
    source: Source, at: int, needed: set[str], limits: Limits, width: int = 0
) -> Iterator[tuple[pl.DataFrame, float]]:
    """LINE, FILE and the needed columns, each chunk with the share of the file read so far."""
    part = source if isinstance(source, LogPart) else LogPart(source.path, source.name)
    metrics = [name.removeprefix(log_format.joined_metric("")) for name in needed - set(SCHEMA)]
    wanted = needed & set(SCHEMA) or {"time"}
    if part.period_us or metrics:
        wanted |= {"time", "metric_window"} if metrics else {"time"}
    values = _values(part, limits) if metrics else None
    done = 0
    with open_part(source, limits) as file:
        is_first = _version(file, source.name) == 1
        renamed, schema = (_NAMES_IN_1, SCHEMA_1) if is_first else ({}, SCHEMA)
        stored = [name for each in wanted if (name := renamed.get(each, each)) in schema]
        absent = [name for name in wanted if renamed.get(name, name) not in schema]
        for batch in batches(file, source, stored or ["time"], limits, width):
            chunk = pl.DataFrame(batch).rename(RENAMED_SINCE_1, strict=False)
            chunk = chunk.with_columns(
                *(pl.lit(None, SCHEMA[name]).alias(name) for name in absent),
                pl.int_range(done + 1, done + 1 + batch.num_rows).alias(LINE),
                pl.lit(at, pl.UInt32).alias(FILE),
            )
            done += batch.num_rows
            if part.period_us:
                time_us = pl.col("time").dt.epoch("us")
                chunk = chunk.filter(time_us.is_between(*part.period_us, closed="left"))
            if metrics:
                chunk = chunk.with_columns(_metric(n, values, part.as_of_us) for n in metrics)
            yield (
                chunk.select(LINE, FILE, *sorted(needed)),
                done / max(file.metadata.num_rows, done),
            )


def _values(part: LogPart, limits: Limits) -> pl.DataFrame | None:
    if part.values is None:
        return None
    with open_part(part.values, limits) as file:
        return pl.DataFrame(file.read())


def _metric(name: str, values: pl.DataFrame | None, as_of_us: int | None) -> pl.Expr:
    value = pl.lit(0.0)
    if values is not None and (listed := values.filter(pl.col("metric") == name)).height:
        value = pl.col(LINE).replace_strict(listed[LINE], listed["value"], default=0.0)
    has_closed = log_format.closes_us(name) <= (as_of_us or 0)
    return pl.when(has_closed).then(value).alias(log_format.joined_metric(name))


def _selected(
    name: str, chunks: list[pl.DataFrame], columns: Mapping[str, pl.Expr]
) -> pl.DataFrame:
    with damage_reported(name):
        return pl.concat(chunks, how="vertical_relaxed", rechunk=True).select(LINE, FILE, **columns)


def _metrics_left_out(name: str, layout: Layout) -> Notice:
    return Notice(
        code="metrics_left_out",
        message=f"{name} is of an experiment with metrics ({', '.join(sorted(layout.metrics))}), "
        "whose outcomes lie in other files, so only the reward was read. For the metrics, "
        "evaluate in the service, or evaluate an export.",
    )
