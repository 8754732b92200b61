"""The content of the archive's files: writing one, and finding which rows some already hold."""

import io
import secrets
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from typing import Final, NamedTuple

import numpy as np
import polars as pl
import pyarrow.parquet as pq
from numpy.typing import NDArray

from app.store.archive.base import Archive
from app.store.archive.parts import Part, Shelf, listed_windows
from propensity.tables.formats.archive import NO_LIMITS, layout_note, open_part
from propensity.tables.formats.parquet import batches
from propensity.tables.log_format import RENAMED_SINCE_1, SCHEMA_1, Layout
from propensity.tables.source import Source

# Together they identify a decision, and an outcome.
KEY: Final = ["event_id", "time"]
TIME_US: Final = pl.col("time").dt.epoch("us")


class File(NamedTuple):
    """A part, and where to read it: in the archive, or in a job's scratch folder."""

    part: Part
    source: Source
    is_archived: bool = True

    @classmethod
    def of(cls, archive: Archive, part: Part) -> "File":
        address = archive.address(part)
        return cls(part, Source(address, str(address), is_internal=True, size=part.object_bytes))

    def chunks(self, columns: Sequence[str] | None = None) -> Iterator[pl.DataFrame]:
        """With `columns`, those of them that the file has."""
        with open_part(self.source, NO_LIMITS) as file:
            names = [name for name in file.schema_arrow.names if not columns or name in columns]
            if names:
                yield from map(pl.DataFrame, batches(file, self.source, names, NO_LIMITS))

    def read(self, columns: Sequence[str] | None = None) -> pl.DataFrame:
        return pl.concat(self.chunks(columns))


class NewFile:
    """A file being written, in memory. It takes rows of the latest schema or of its own."""

    def __init__(self, shelf: Shelf, experiment: str, day: date, uid: str, version: int) -> None:
        self.part = Part(shelf, experiment, day, uid, 2**62, 0, 0, secrets.token_hex(4), version)
        self.rows = 0
        self._buffer = io.BytesIO()
        self._writer: pq.ParquetWriter | None = None
        self._layout = Layout()
        self._windows: set[int] = set()

    @classmethod
    def like(cls, part: Part) -> "NewFile":
        return cls(part.shelf, part.experiment, part.day, part.uid, part.version)

    @property
    def size_bytes(self) -> int:
        return self._buffer.tell()

    def write(self, rows: pl.DataFrame) -> None:
        if rows.is_empty():
            return
        size = rows.height
        if self.part.shelf == Shelf.DECISIONS and self.part.version == 1:
            old_names = {new: old for old, new in RENAMED_SINCE_1.items()}
            rows = rows.rename(old_names, strict=False).select(*SCHEMA_1)
        elif self.part.shelf == Shelf.DECISIONS:
            size -= int((rows["position"] > 1).sum())
            windows = rows["metric_window"].map.values().explode().drop_nulls().unique()
            self._windows.update(windows.ceil().cast(pl.Int64))
        if self.part.shelf == Shelf.DECISIONS:
            self._layout |= Layout.of(rows)
        first_us, last_us = span(rows)
        self.part = self.part._replace(
            first_us=min(self.part.first_us, first_us),
            last_us=max(self.part.last_us, last_us),
            size=self.part.size + size,
        )
        self.rows += rows.height
        table = rows.rechunk().to_arrow()
        self._writer = self._writer or pq.ParquetWriter(
            self._buffer, table.schema, compression="zstd", write_page_checksum=True
        )
        self._writer.write_table(table)

    def finish(self) -> tuple[Part, memoryview]:
        """The draft must have rows."""
        assert self._writer is not None
        if self.part.shelf == Shelf.DECISIONS:
            self._writer.add_key_value_metadata(layout_note(self._layout, self.rows))
        self._writer.close()
        return self.part._replace(windows=listed_windows(self._windows)), self._buffer.getbuffer()


class Held:
    """Finds the rows that files hold already. It keeps their keys as hashes, 8 bytes a row."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._hashes: dict[Part, NDArray[np.uint64]] = {}

    def without(self, rows: pl.DataFrame, parts: Iterable[Part]) -> pl.DataFrame:
        if rows.is_empty():
            return rows
        first_us, last_us = span(rows)
        overlapping = [part for part in parts if part.overlaps(first_us, last_us)]
        ours = _hashes(rows) if overlapping else np.empty(0, np.uint64)
        for part in overlapping:
            file = File.of(self._archive, part)
            if (theirs := self._hashes.get(part)) is None:
                theirs = self._hashes[part] = _hashes(file.read(KEY))
            if (theirs[np.searchsorted(theirs, ours) % len(theirs)] == ours).any():
                self._archive.sync([part])
                rows = rows.join(file.read(KEY), on=KEY, how="anti", maintain_order="left")
        return rows


def as_parquet(rows: pl.DataFrame) -> memoryview:
    rows.write_parquet(buffer := io.BytesIO())
    return buffer.getbuffer()


def span(rows: pl.DataFrame) -> tuple[int, int]:
    first_us, last_us = rows.select(first=TIME_US.min(), last=TIME_US.max()).row(0)
    return first_us, last_us


def gathered(chunks: Iterable[pl.DataFrame], rows: int) -> Iterator[pl.DataFrame]:
    """The same rows, in frames of at least that many but for the last."""
    held: list[pl.DataFrame] = []
    size = 0
    for chunk in chunks:
        held.append(chunk)
        if (size := size + chunk.height) >= rows:
            yield pl.concat(held)
            held, size = [], 0
    if size:
        yield pl.concat(held)


def _hashes(rows: pl.DataFrame) -> NDArray[np.uint64]:
    return np.sort(rows.select(KEY).hash_rows().to_numpy())
