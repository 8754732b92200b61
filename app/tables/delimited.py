"""CSV and its relatives.

Polars parses every block whose rows are regular. It would pad a short row and trim a long one
in silence, so a block with any irregular row goes through Python's slower, exact `csv` instead.
"""

import csv
import io
import re
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Set
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from app.errors import InvalidInput
from app.limits import MIB
from app.tables.header import HEADER_SEARCH_ROWS, find_header
from app.tables.table import FAULT, LINE, MAX_COLUMNS, MAX_ROW_BYTES, Column, Table, check_width
from app.tables.text import Text, line_blocks

_SEPARATORS = ",;\t|"
_THREADS = 2  # Polars adds its own; these keep it fed while the caller works on a chunk
_QUOTE, _NEWLINE, _RETURN = b'"\n\r'

csv.field_size_limit(2 * MAX_ROW_BYTES)

Result = TypeVar("Result")


class _Parsed(NamedTuple):
    frame: pl.DataFrame
    row_lines: NDArray[np.int64]  # counted from the block's first line, as 0
    lines: int
    broken_quote: int | None = None  # the line at which parsing had to stop


class DelimitedTable(Table):
    spreadsheet = True
    local_numbers = True

    def __init__(self, text: Text, known: Set[str], decimal: str | None) -> None:
        lines = list(islice(_lines(text.start[:MIB].decode(errors="ignore")), HEADER_SEARCH_ROWS))
        headers = {
            separator: header
            for separator in _SEPARATORS
            if (header := find_header([_cells(line, separator) for line in lines], known))
        }
        if not headers:
            raise InvalidInput("empty_file", f"{text.name} is empty; send a header and rows")
        self._separator = max(headers, key=lambda s: (headers[s].known, headers[s].width))
        header = headers[self._separator]
        # A spreadsheet's header cell may hold a line break.
        reader = csv.reader(lines[header.row :], delimiter=self._separator, skipinitialspace=True)
        names = [name.strip().lstrip("\ufeff") for name in next(reader)]
        super().__init__(text.name, names)
        self._text = text
        self._header_lines = header.row + reader.line_num
        self._offset = len("".join(lines[: self._header_lines]).encode())
        if self._offset >= MIB - 4:
            check_width(text.name, MAX_COLUMNS + 1)
        self._needed = max((at + 1 for at, name in enumerate(names) if name), default=0)
        self._numbers_are_plain = self._separator == "," and decimal != "comma"
        # Every block gets this header. Its one extra column catches the rows that are too long.
        self._prefix = (self._separator.join(map(str, range(len(names) + 1))) + "\n").encode()
        separator = re.escape(self._separator)
        cell = rf'(?: *+"(?:[^"]++|"")*+"|(?! *+"))[^{separator}\n]*+'
        self._records = re.compile(rf"(?:{cell}(?:{separator}{cell})*+\n)*+".encode())

    @property
    def encoding_is_assumed(self) -> bool:
        return self._text.encoding_is_assumed

    def read(self, wanted: Mapping[str, Column]) -> Generator[pl.DataFrame]:
        pieces = self._text.pieces(self._offset)
        blocks = line_blocks(self.name, pieces, prefix=self._prefix, whole=self._whole)
        line = self._header_lines + 1
        for parsed in _ahead(lambda block: self._parse(block, wanted), blocks):
            if parsed.broken_quote is not None:
                raise InvalidInput(
                    "unreadable_file",
                    f"{self.name}, line {line + parsed.broken_quote:,}: a quote is not closed; "
                    "close it, or send the file again if it was cut off",
                )
            yield parsed.frame.hstack([pl.Series(LINE, parsed.row_lines + line)])
            line += parsed.lines

    def _whole(self, block: bytes) -> int:
        """The block's length without a last record that is still inside quotes."""
        if _QUOTE not in block or _count(block, _QUOTE) % 2 == 0:
            return len(block)
        match = self._records.match(block)
        return match.end() if match else 0

    def _parse(self, block: bytes, wanted: Mapping[str, Column]) -> _Parsed:
        if (rows := self._regular_rows(block)) is not None:
            for typed in (True, False) if self._numbers_are_plain else (False,):
                try:
                    frame = self._parse_regular(block, wanted, typed)
                except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
                    continue
                if frame is not None and frame.height == rows:
                    return _Parsed(frame, np.arange(rows), rows)
                break
        return self._parse_irregular(block[len(self._prefix) :].decode(), wanted)

    def _regular_rows(self, block: bytes) -> int | None:
        """The number of rows, if each is one line, quoted by the book, and the cells add up."""
        separator = ord(self._separator)
        rows = _count(block, _NEWLINE) - 1
        separators = _count(block, separator) - len(self.columns)
        if _QUOTE in block:
            data = np.frombuffer(block, np.uint8)
            is_quote = data == _QUOTE
            quotes = np.flatnonzero(is_quote)
            inside = np.logical_xor.accumulate(is_quote)
            borders = np.zeros(256, np.bool_)
            borders[[separator, _QUOTE, _NEWLINE, _RETURN]] = True
            if (
                (inside & (data == _NEWLINE)).any()
                or not borders[data[quotes[::2] - 1]].all()
                or not borders[data[quotes[1::2] + 1]].all()
            ):
                return None
            separators -= int(np.count_nonzero(inside & (data == separator)))
        return rows if separators == rows * (len(self.columns) - 1) else None

    def _parse_regular(
        self, block: bytes, wanted: Mapping[str, Column], typed: bool
    ) -> pl.DataFrame | None:
        beyond = len(self.columns)
        floats = {column.position for column in wanted.values() if column.numeric and typed}
        floats -= {column.position for column in wanted.values() if not column.numeric}
        schema = {
            str(at): pl.Float64() if at in floats else pl.String() for at in range(beyond + 1)
        }
        cells = {key: str(column.position) for key, column in wanted.items()} | {FAULT: str(beyond)}
        frame = (
            pl.scan_csv(block, separator=self._separator, schema=schema).select(**cells).collect()
        )
        if frame.drop_in_place(FAULT).null_count() < frame.height:
            return None
        # Only the exact parser sees all of a row, and so can tell that it is blank.
        if all(column.has_nulls() for column in frame):
            all_null = frame.select(pl.all_horizontal(pl.all().is_null()).any()).item()
            if all_null:
                return None
        return frame

    def _parse_irregular(self, text: str, wanted: Mapping[str, Column]) -> _Parsed:
        stream = _lines(text)
        padded = f'{self._separator} "' in text
        reader = csv.reader(stream, delimiter=self._separator, skipinitialspace=padded)
        width = len(self.columns)
        cells: dict[int, list[str]] = {column.position: [] for column in wanted.values()}
        lines: list[int] = []
        faults: list[str | None] = []
        reasons: dict[int, str] = {}
        line = start = 0
        broken_quote = None
        for row in reader:
            joined, end = "".join(row), stream.tell()
            if "\n" in joined and not self._quotes_close(text[start:end], padded):
                broken_quote = line
                break
            if joined.strip():
                lines.append(line)
                if len(row) < self._needed or any(map(str.strip, row[width:])):
                    faults.append(reasons.setdefault(len(row), _ragged(len(row), width)))
                else:
                    faults.append(None)
                    for position, column in cells.items():
                        column.append(row[position] if position < len(row) else "")
            line, start = reader.line_num, end
        frame = pl.DataFrame({FAULT: faults}, {FAULT: pl.String})
        sound = pl.when(pl.col(FAULT).is_null()).then(pl.col(FAULT).is_null().cum_sum() - 1)
        places = frame.select(sound).to_series()
        found = (
            pl.Series(key, cells[column.position], pl.String).gather(places)
            for key, column in wanted.items()
        )
        return _Parsed(frame.with_columns(found), np.array(lines, np.int64), line, broken_quote)

    def _quotes_close(self, record: str, padded: bool) -> bool:
        """Whether a record of several lines is meant so, and not the work of a stray quote."""
        lines = _lines(record.rstrip())
        try:
            list(csv.reader(lines, delimiter=self._separator, skipinitialspace=padded, strict=True))
        except csv.Error:
            return False
        return True


def _ragged(cells: int, width: int) -> str:
    remedy = "quote a cell that holds the separator" if cells > width else "is it cut off?"
    return f"has {cells} {'cell' if cells == 1 else 'cells'} where the header has {width}; {remedy}"


def _lines(text: str) -> io.StringIO:
    return io.StringIO(text, newline="")


def _cells(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _count(block: bytes, byte: int) -> int:
    # Several times faster than bytes.count, and it lets other threads run.
    data = np.frombuffer(block, np.uint8)
    return sum(
        int(np.count_nonzero(data[at : at + MIB] == byte)) for at in range(0, len(data), MIB)
    )


def _ahead(work: Callable[[bytes], Result], blocks: Iterator[bytes]) -> Iterator[Result]:
    """`map`, with the next few blocks already under way in other threads."""
    with ThreadPoolExecutor(_THREADS) as pool:
        pending: deque[tuple[int, Future[Result]]] = deque()
        for block in blocks:
            pending.append((len(block), pool.submit(work, block)))
            while len(pending) > _THREADS or sum(size for size, _ in pending) > MAX_ROW_BYTES:
                yield pending.popleft()[1].result()
        for _, future in pending:
            yield future.result()
