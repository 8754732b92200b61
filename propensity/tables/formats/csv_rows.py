"""CSV read a row at a time: slow, but exact about ragged rows, stray quotes and line numbers."""

import csv
import io
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from propensity.model.errors import InvalidInput
from propensity.tables.table import FAULT, LINE, MAX_ROW_BYTES, Column, rows_per_chunk

csv.field_size_limit(4 * MAX_ROW_BYTES)


@dataclass(frozen=True)
class CsvRows:
    name: str
    separator: str
    columns: Sequence[str]

    def read(
        self, text: str, first_line: int, wanted: Mapping[str, Column]
    ) -> Generator[pl.DataFrame, None, int]:
        """Chunks as `Table.read` gives them. Returns how many lines the text has."""
        stream = lines_of(text)
        padded = f'{self.separator} "' in text
        reader = csv.reader(stream, delimiter=self.separator, skipinitialspace=padded)
        width = len(self.columns)
        needed = max((at + 1 for at, name in enumerate(self.columns) if name), default=0)
        size = rows_per_chunk(len(wanted))
        positions = [column.position for column in wanted.values()]
        schema = {LINE: pl.Int64, FAULT: pl.String} | dict.fromkeys(wanted, pl.String)
        rows: list[tuple[int | str | None, ...]] = []
        done = start = 0
        for cells in reader:
            joined, end = "".join(cells), stream.tell()
            if "\n" in joined and not self._is_by_the_book(text[start:end], padded):
                raise InvalidInput(
                    "unreadable_file",
                    f"{self.name}, line {first_line + done:,}: a quote is not closed; "
                    "close it, or send the file again if it was cut off",
                )
            if len(cells) > width and not self._is_by_the_book(text[start:end], padded):
                cells = self._as_spark_writes(text[start:end]) or cells
            if joined.strip():
                count = len(cells)
                is_ragged = count < needed or any(map(str.strip, cells[width:]))
                fault = _ragged(count, width) if is_ragged else None
                found = [cells[at] if at < count else None for at in positions]
                rows.append((first_line + done, fault, *found))
                if len(rows) == size:
                    yield pl.DataFrame(rows, schema, orient="row")
                    rows = []
            done, start = reader.line_num, end
        yield pl.DataFrame(rows, schema, orient="row")
        return done

    def _as_spark_writes(self, record: str) -> list[str] | None:
        """The cells, if they fit the header once a backslash is taken to escape a quote."""
        if '\\"' not in record:
            return None
        cells = next(csv.reader(lines_of(record), delimiter=self.separator, escapechar="\\"))
        return cells if len(cells) == len(self.columns) else None

    def _is_by_the_book(self, record: str, padded: bool) -> bool:
        """Whether a record's quotes all close where their cells end."""
        lines = lines_of(record.rstrip())
        try:
            list(csv.reader(lines, delimiter=self.separator, skipinitialspace=padded, strict=True))
        except csv.Error:
            return False
        return True


def lines_of(text: str) -> io.StringIO:
    """Split at LF, CR and CRLF only, which are kept."""
    return io.StringIO(text, newline="")


def _ragged(cells: int, width: int) -> str:
    remedy = "complete or remove it"
    if cells > width:
        remedy = "quote any cell that holds the separator, and give every column a name"
    return f"has {cells} {'cell' if cells == 1 else 'cells'} where the header has {width}; {remedy}"
