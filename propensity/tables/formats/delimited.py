"""CSV and its relatives.

Polars parses every block whose rows are regular. It would pad a short row and trim a long one
in silence, so a block with any irregular row is left to `CsvRows`.
"""

import re
from collections.abc import Generator, Mapping
from contextlib import closing
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from propensity.tables.formats import Reading
from propensity.tables.formats.csv_layout import find_layout
from propensity.tables.formats.csv_rows import CsvRows
from propensity.tables.parallel import Bytes, ahead, count_byte
from propensity.tables.table import CHUNK_ROWS, LINE, Column, Table
from propensity.tables.text import Text, line_blocks

_MOST_TRIES = 3
_LAST = "last cell"
_QUOTE, _NEWLINE, _RETURN = b'"\n\r'


class _Parsed(NamedTuple):
    frame: pl.DataFrame
    starts: NDArray[np.intp]  # each row's first line, from 0, and then the number of lines


class DelimitedTable(Table):
    format_name = "a CSV file"
    spreadsheet = True
    local_numbers = True

    def __init__(self, text: Text, reading: Reading) -> None:
        layout = find_layout(text, reading.known, reading.options.header)
        super().__init__(text.name, layout.columns)
        self._text, self._separator = text, layout.separator
        self._header_lines, self._offset = layout.header_lines, layout.offset
        self._numbers_are_plain = self._separator in ",\x01" and reading.options.decimal != "comma"
        self._blocks_with_words = 0  # such as TRUE, or lists, where numbers were expected
        names = map(str, range(len(self.columns)))  # every block gets this header
        self._prefix = f"{self._separator.join(names)}\n".encode()
        separator = re.escape(self._separator)
        cell = rf'(?: *+"(?:[^"]++|"")*+"|(?! *+"))[^{separator}\n]*+'
        self._records = re.compile(rf"(?:{cell}(?:{separator}{cell})*+\n)*+".encode())

    @property
    def encoding_is_assumed(self) -> bool:
        return self._text.encoding_is_assumed

    def read(self, wanted: Mapping[str, Column]) -> Generator[pl.DataFrame]:
        with closing(self._rows(wanted)) as frames:
            for frame in frames:
                yield self._without_headers(frame, wanted)

    def _without_headers(self, frame: pl.DataFrame, wanted: Mapping[str, Column]) -> pl.DataFrame:
        """Files that were joined end to end repeat their header."""
        names = {key: self.columns[column.position] for key, column in wanted.items()}
        number = next((key for key, column in wanted.items() if column.numeric), None)
        if (
            number is None
            or any(frame[key].dtype != pl.String for key in names)
            or not frame[number].str.contains(names[number], literal=True).any()
        ):
            return frame
        same = (pl.col(key).str.strip_chars(' \ufeff"').eq_missing(names[key]) for key in names)
        return frame.filter(~pl.all_horizontal(same))

    def _rows(self, wanted: Mapping[str, Column]) -> Generator[pl.DataFrame]:
        pieces = self._text.pieces(self._offset)
        blocks = line_blocks(self.name, pieces, prefix=self._prefix, whole=self._whole)
        exact = CsvRows(self.name, self._separator, self.columns)
        line = self._header_lines + 1
        for block, parsed in ahead(lambda block: self._parse(block, wanted), blocks):
            if parsed is None:
                line += yield from exact.read(block[len(self._prefix) :].decode(), line, wanted)
            else:
                frame = parsed.frame.hstack([pl.Series(LINE, line + parsed.starts[:-1])])
                yield from frame.iter_slices(2 * CHUNK_ROWS)  # short rows come a million at once
                line += int(parsed.starts[-1])

    def _whole(self, block: bytes) -> int:
        """The block's length without a last record that is still inside quotes."""
        if _QUOTE not in block or count_byte(np.frombuffer(block, np.uint8), _QUOTE) % 2 == 0:
            return len(block)
        match = self._records.match(block)
        return match.end() if match else 0

    def _parse(self, block: bytes, wanted: Mapping[str, Column]) -> _Parsed | None:
        """None if the block is irregular."""
        data, has_quotes = np.frombuffer(block, np.uint8), _QUOTE in block
        bare = self._unquoted(data) if has_quotes else data
        if bare is None:
            return None
        rows, gaps = count_byte(bare, _NEWLINE), len(self.columns) - 1
        if count_byte(bare, ord(self._separator)) != rows * gaps:
            return None
        if (frame := self._cells(block, wanted, has_quotes)) is None:
            return None
        # The cells add up, so a long row needs a short one, whose last cell is then null.
        if frame.drop_in_place(_LAST).has_nulls() and not self._rows_are_even(bare):
            return None
        if frame.height != rows - 1 or _may_have_blank_rows(frame):
            return None
        starts = np.flatnonzero(bare[data == _NEWLINE]) if has_quotes else np.arange(rows)
        return _Parsed(frame, starts)

    def _unquoted(self, data: Bytes) -> Bytes | None:
        """The block with its quoted text blanked, unless a quote stands where none should."""
        is_quote = data == _QUOTE
        quotes = np.flatnonzero(is_quote)
        inside = np.logical_xor.accumulate(is_quote)
        borders = np.zeros(256, np.bool_)
        borders[[ord(self._separator), _QUOTE, _NEWLINE, _RETURN]] = True
        if (
            len(quotes) % 2
            or not borders[data[quotes[::2] - 1]].all()
            or not borders[data[quotes[1::2] + 1]].all()
        ):
            return None
        return data * ~inside

    def _rows_are_even(self, bare: Bytes) -> bool:
        ends = bare[(bare == ord(self._separator)) | (bare == _NEWLINE)]
        width = len(self.columns)
        return bool((ends[width - 1 :: width] == _NEWLINE).all())

    def _cells(
        self, block: bytes, wanted: Mapping[str, Column], has_quotes: bool
    ) -> pl.DataFrame | None:
        """With numbers as floats if they are all plain, or else as text."""
        texts = {str(at): pl.String() for at in range(len(self.columns))}
        numbers = {str(column.position) for column in wanted.values() if column.numeric}
        numbers -= {str(column.position) for column in wanted.values() if not column.numeric}
        schemas: list[Mapping[str, pl.DataType]] = [texts]
        if self._numbers_are_plain and self._blocks_with_words < _MOST_TRIES:
            schemas.insert(0, texts | dict.fromkeys(numbers, pl.Float64()))
        cells = {key: str(column.position) for key, column in wanted.items()}
        cells[_LAST] = str(len(self.columns) - 1)
        quote = '"' if has_quotes else None  # which spares Polars the search
        for schema in schemas:
            scan = pl.scan_csv(block, separator=self._separator, schema=schema, quote_char=quote)
            try:
                return scan.select(**cells).collect()
            except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
                self._blocks_with_words += schema is not texts
        return None


open_text = DelimitedTable


def _may_have_blank_rows(frame: pl.DataFrame) -> bool:
    """Only a parser that sees all of a row can tell that it is blank."""
    if any(column.dtype != pl.String and not column.has_nulls() for column in frame):
        return False
    blank = pl.repeat(True, frame.height, eager=True)
    for column in frame:
        blank &= column.cast(pl.String).str.strip_chars().fill_null("") == ""
        if not blank.any():
            return False
    return True
