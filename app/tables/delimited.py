"""CSV and its relatives.

Polars parses every block whose rows are regular. It would pad a short row and trim a long one
in silence, so a block with any irregular row is left to `CsvRows`.
"""

import csv
import re
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Set
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice

import numpy as np
import polars as pl

from app.errors import InvalidInput
from app.limits import MIB
from app.tables.csv_rows import CsvRows, lines_of
from app.tables.header import HEADER_SEARCH_ROWS, find_header
from app.tables.table import FAULT, LINE, Column, Table, row_too_long
from app.tables.text import Text, line_blocks

_SEPARATORS = ",;\t|"
_HEADER_BYTES = MIB
_THREADS = 2  # Polars adds its own; these keep it fed while the caller works on a chunk
_QUOTE, _NEWLINE, _RETURN = b'"\n\r'


class DelimitedTable(Table):
    spreadsheet = True
    local_numbers = True

    def __init__(self, text: Text, known: Set[str], decimal: str | None) -> None:
        start = text.start[:_HEADER_BYTES].decode(errors="ignore")
        lines = list(islice(lines_of(start), HEADER_SEARCH_ROWS))
        headers = {
            separator: header
            for separator in _SEPARATORS
            if (header := find_header([_cells(line, separator) for line in lines], known))
        }
        if not headers:
            raise InvalidInput("empty_file", f"{text.name} is empty; send a header and rows")
        self._separator = max(headers, key=lambda s: (headers[s].known, headers[s].width))
        row = headers[self._separator].row
        # A spreadsheet's header cell may hold a line break.
        reader = csv.reader(lines[row:], delimiter=self._separator, skipinitialspace=True)
        super().__init__(text.name, [name.strip().lstrip("\ufeff") for name in next(reader)])
        self._text = text
        self._header_lines = row + reader.line_num
        self._offset = len("".join(lines[: self._header_lines]).encode())
        if self._offset > _HEADER_BYTES - 4:
            raise row_too_long(text.name, _HEADER_BYTES)
        self._numbers_are_plain = self._separator == "," and decimal != "comma"
        # Every block gets this header. Its one extra column catches the rows that are too long.
        names = map(str, range(len(self.columns) + 1))
        self._prefix = f"{self._separator.join(names)}\n".encode()
        separator = re.escape(self._separator)
        cell = rf'(?: *+"(?:[^"]++|"")*+"|(?! *+"))[^{separator}\n]*+'
        self._records = re.compile(rf"(?:{cell}(?:{separator}{cell})*+\n)*+".encode())

    @property
    def encoding_is_assumed(self) -> bool:
        return self._text.encoding_is_assumed

    def read(self, wanted: Mapping[str, Column]) -> Generator[pl.DataFrame]:
        pieces = self._text.pieces(self._offset)
        blocks = line_blocks(self.name, pieces, prefix=self._prefix, whole=self._whole)
        exact = CsvRows(self.name, self._separator, self.columns)
        line = self._header_lines + 1
        for block, frame in _ahead(lambda block: self._parse(block, wanted), blocks):
            if frame is None:
                line += yield from exact.read(block[len(self._prefix) :].decode(), line, wanted)
            else:
                yield frame.hstack([pl.Series(LINE, np.arange(line, line + frame.height))])
                line += frame.height

    def _whole(self, block: bytes) -> int:
        """The block's length without a last record that is still inside quotes."""
        if _QUOTE not in block or _count(block, _QUOTE) % 2 == 0:
            return len(block)
        match = self._records.match(block)
        return match.end() if match else 0

    def _parse(self, block: bytes, wanted: Mapping[str, Column]) -> pl.DataFrame | None:
        """A row for each line, or None if the block is irregular."""
        if (rows := self._regular_rows(block)) is None:
            return None
        for typed in (True, False) if self._numbers_are_plain else (False,):
            try:
                frame = self._scan(block, wanted, typed).collect()
            except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
                continue
            none_too_long = frame.drop_in_place(FAULT).null_count() == frame.height == rows
            return frame if none_too_long and not _may_have_blank_rows(frame) else None
        return None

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

    def _scan(self, block: bytes, wanted: Mapping[str, Column], typed: bool) -> pl.LazyFrame:
        beyond = len(self.columns)
        floats = {column.position for column in wanted.values() if column.numeric and typed}
        floats -= {column.position for column in wanted.values() if not column.numeric}
        schema = {
            str(at): pl.Float64() if at in floats else pl.String() for at in range(beyond + 1)
        }
        cells = {key: str(column.position) for key, column in wanted.items()} | {FAULT: str(beyond)}
        return pl.scan_csv(block, separator=self._separator, schema=schema).select(**cells)


def _may_have_blank_rows(frame: pl.DataFrame) -> bool:
    """Only a parser that sees all of a row can tell that it is blank."""
    return all(column.has_nulls() for column in frame) and bool(
        frame.select(pl.all_horizontal(pl.all().is_null()).any()).item()
    )


def _cells(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _count(block: bytes, byte: int) -> int:
    # Several times faster than bytes.count, and it lets other threads run.
    data = np.frombuffer(block, np.uint8)
    return sum(
        int(np.count_nonzero(data[at : at + MIB] == byte)) for at in range(0, len(data), MIB)
    )


def _ahead(
    parse: Callable[[bytes], pl.DataFrame | None], blocks: Iterator[bytes]
) -> Iterator[tuple[bytes, pl.DataFrame | None]]:
    """Each block with its result, while the next few are under way in other threads."""
    with ThreadPoolExecutor(_THREADS) as pool:
        pending: deque[tuple[bytes, Future[pl.DataFrame | None]]] = deque()
        for block in blocks:
            pending.append((block, pool.submit(parse, block)))
            if len(pending) > _THREADS:
                oldest, future = pending.popleft()
                yield oldest, future.result()
        for block, future in pending:
            yield block, future.result()
