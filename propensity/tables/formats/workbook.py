"""Excel workbooks. A sheet is held whole, so its size is checked before it is opened."""

import re
import zipfile
import zlib
from collections.abc import Generator, Iterator, Mapping, Set
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Literal

import fastexcel
import polars as pl

from propensity.model.errors import InvalidInput, TooLarge, shown
from propensity.model.limits import MIB, Limits
from propensity.model.wording import option
from propensity.tables.columns import listed
from propensity.tables.formats import Reading, unsupported
from propensity.tables.header import HEADER_SEARCH_ROWS, Header, find_header
from propensity.tables.numbers import unmistakable
from propensity.tables.source import Source
from propensity.tables.streams import check_unpacked
from propensity.tables.table import LINE, Column, Table, rows_per_chunk, unreadable

MAX_CELLS = 3_000_000
_MAX_XML_BYTES = 192 * MIB
_PLACE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]*)(\d+)""")


class WorkbookTable(Table):
    format_name = "an xlsx workbook"
    spreadsheet = True
    local_numbers = True  # in cells of text

    def __init__(self, source: Source, reading: Reading) -> None:
        with _damage_reported(source.name):
            _check_size(source, reading.limits)
            self._book = fastexcel.read_excel(Path(source.path).read_bytes())
            headers = {
                name: header
                for name in self._book.sheet_names
                if (header := self._header(name, reading.known))
            }
        self._sheet = _choose(source.name, headers, reading.options.sheet)
        self._first_row = headers[self._sheet].row + 1
        super().__init__(source.name, headers[self._sheet].names)

    def read(self, wanted: Mapping[str, Column]) -> Generator[pl.DataFrame]:
        with _damage_reported(self.name):
            texts = self._texts(self._sheet)
            # As text a number is rounded to nine decimals, so numbers are read again as such.
            floats = self._values("float")
            # Text such as 1.234 is read as a float too, but only a true number as a boolean.
            booleans = self._values("boolean")
        cells = {}
        for key, (position, numeric, *_) in wanted.items():
            cells[key] = text = texts.to_series(position)
            if numeric:
                is_number = booleans.to_series(position).is_not_null()
                is_number &= ~text.is_in(["true", "false"]).fill_null(False)
                cells[key] = unmistakable(floats.to_series(position)).zip_with(is_number, text)
        filled = texts.select(pl.any_horizontal(pl.all().str.strip_chars() != "")).to_series()
        frame = pl.DataFrame(cells).with_columns(pl.int_range(1, texts.height + 1).alias(LINE))
        frame = frame.filter(filled & (frame[LINE] > self._first_row))
        yield from frame.iter_slices(rows_per_chunk(len(wanted)))

    def _header(self, sheet: str, known: Set[str]) -> Header | None:
        rows = self._texts(sheet, HEADER_SEARCH_ROWS).fill_null("").rows()
        return find_header(rows, known)

    def _values(self, kind: Literal["float", "boolean"]) -> pl.DataFrame:
        sheet = self._book.load_sheet(self._sheet, header_row=None, skip_rows=0, dtypes=kind)
        return sheet.to_polars()

    def _texts(self, sheet: str, rows: int | None = None) -> pl.DataFrame:
        loaded = self._book.load_sheet(
            sheet, header_row=None, skip_rows=0, n_rows=rows, dtypes="string"
        )
        if not loaded.width:
            return pl.DataFrame()
        batch, errors = loaded.to_arrow_with_errors()
        columns = pl.DataFrame(batch).get_columns()
        # A formula's error would otherwise pass for an empty cell.
        failed: dict[int, list[int]] = {}
        for error in errors.errors if errors else ():
            row, column = error.offset_position
            failed.setdefault(column, []).append(row)
        for column, failed_rows in failed.items():
            columns[column] = columns[column].scatter(failed_rows, "#ERROR!")
        return pl.DataFrame(columns)


open_table = WorkbookTable


def _choose(name: str, headers: Mapping[str, Header], chosen: str | None) -> str:
    if not headers:
        raise InvalidInput("empty_file", f"{name} is empty; send a header and rows")
    if chosen is not None and chosen in headers:
        return chosen
    tables = [sheet for sheet, header in headers.items() if header.known >= 2] or list(headers)
    if len(headers) == 1 or (len(tables) == 1 and chosen is None):
        return tables[0]
    fault = "has several tables" if chosen is None else f"has no table on a sheet {shown(chosen)}"
    raise InvalidInput(
        "ambiguous_sheet",
        f"{name} {fault}; set {option('sheet')} to one of {listed(tables)}",
        {"file": name, "sheets": tables},
    )


def _check_size(source: Source, limits: Limits) -> None:
    with zipfile.ZipFile(source.path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise unsupported(source.name, "packed twice")
        size = sum(member.file_size for member in archive.infolist())
        check_unpacked(source.name, size, limits)
        if size > _MAX_XML_BYTES or any(
            _area(archive.open(member)) > MAX_CELLS for member in archive.infolist()
        ):
            raise TooLarge(
                "workbook_too_large",
                f"{source.name} has a sheet that spans over {MAX_CELLS:,} cells, or unpacks to "
                f"over {_MAX_XML_BYTES // MIB} MiB; save the table as CSV",
            )


def _area(xml: IO[bytes]) -> int:
    """The cells from A1 to the farthest one: all are given memory, however few are filled."""
    rows = columns = cells = 0
    tail = b""
    with xml:
        while piece := xml.read(MIB):
            cells += piece.count(b"<c>") + piece.count(b"<c ")
            if places := _PLACE.findall(tail + piece):
                letters, numbers = map(set, zip(*places, strict=True))
                rows = max(rows, *(int(number[:12]) for number in numbers))
                columns = max(columns, *map(_column_number, letters))
            tail = piece[-64:]
    return max(rows * columns, rows, cells)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**at for at, letter in enumerate(letters[:8].upper()[::-1]))


@contextmanager
def _damage_reported(name: str) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        expected = (
            fastexcel.FastExcelError,
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            RuntimeError,  # an encrypted member, or an unknown compression
            ValueError,
        )
        # Each Rust extension has a panic class of its own, which cannot be imported.
        if isinstance(error, expected) or type(error).__name__ == "PanicException":
            raise unreadable(name, "an xlsx workbook", error) from None
        raise
