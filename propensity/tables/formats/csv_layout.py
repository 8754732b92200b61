"""Finds a delimited file's separator and columns, and where its rows start."""

import csv
import re
from collections.abc import Set
from itertools import islice
from typing import NamedTuple

from propensity.model.errors import InvalidInput
from propensity.model.limits import MIB
from propensity.model.wording import option
from propensity.tables.columns import NUMBER
from propensity.tables.formats.csv_rows import lines_of
from propensity.tables.header import HEADER_SEARCH_ROWS, Header, find_header
from propensity.tables.table import EmptyFile, row_too_long
from propensity.tables.text import Text

_SEPARATORS = ",;\t|\x01"  # the last is Hive's
_HEADER_BYTES = MIB
_SPACED_BY_R = re.compile(r'"[^"]*"( "[^"]*")+\s*')


class CsvLayout(NamedTuple):
    separator: str
    columns: list[str]
    header_lines: int  # down to the header's last
    offset: int  # of the first row, in bytes


def find_layout(text: Text, known: Set[str], given_header: str | None) -> CsvLayout:
    start = text.start[:_HEADER_BYTES].decode(errors="ignore")
    lines = list(islice(lines_of(start), HEADER_SEARCH_ROWS))
    is_spaced = lines and _SPACED_BY_R.fullmatch(lines[0])
    separators = " " if is_spaced else [s for s in _SEPARATORS if s in "".join(lines)] or ","
    rows = {s: [_cells(line, s) for line in lines] for s in separators}
    headers = {s: header for s in rows if (header := find_header(rows[s], known))}
    if not headers:
        raise EmptyFile("empty_file", f"{text.name} is empty; send a header and rows")
    separator = max(headers, key=lambda s: (headers[s].known, headers[s].width))
    if given_header is not None and _is_data(headers[separator]):
        return _without_header(text.name, rows, given_header)
    if b"\n" not in text.start and len(text.start) < _HEADER_BYTES:
        raise InvalidInput(
            "empty_file",
            f"{text.name} is one line, so it has no rows; send a header and rows "
            "(with curl, use --data-binary: -d drops line breaks)",
        )
    row = headers[separator].row
    # A spreadsheet's header cell may hold a line break.
    reader = csv.reader(lines[row:], delimiter=separator, skipinitialspace=True)
    columns = [name.strip().lstrip("\ufeff") for name in next(reader)]
    end = row + reader.line_num
    if (offset := len("".join(lines[:end]).encode())) > _HEADER_BYTES - 4:
        raise row_too_long(text.name, _HEADER_BYTES)
    if _has_row_names(lines[row:], rows[separator][row:], separator):
        columns.insert(0, "")
    return CsvLayout(separator, columns, end, offset)


def _is_data(header: Header) -> bool:
    """An option applies to every file of a request, and those with a header keep theirs."""
    return not header.known or any(map(NUMBER.fullmatch, header.names))


def _without_header(name: str, rows: dict[str, list[list[str]]], header: str) -> CsvLayout:
    columns = [column.strip() for column in header.split(",")]
    fitting = {s: sum(len(row) == len(columns) for row in rows[s]) for s in rows}
    separator = max(fitting, key=fitting.__getitem__)
    if not fitting[separator]:
        width = max(len(next(filter(None, cells), [])) for cells in rows.values())
        raise InvalidInput(
            "wrong_header",
            f"{name} has {width:,} cells in its first row, but {option('header')} names "
            f"{len(columns):,}; name every column, in order",
        )
    return CsvLayout(separator, columns, 0, 0)


def _has_row_names(lines: list[str], rows: list[list[str]], separator: str) -> bool:
    """R's write.table quotes every name, and gives its column of row names none."""
    header, *body = rows[:10]
    return (
        bool(body)
        and lines[0].strip() == separator.join(f'"{name}"' for name in header)
        and all(line.startswith('"') for line in lines[:10])
        and all(len(row) == len(header) + 1 and row[-1] for row in body)
        and len({row[0] for row in body}) == len(body)
    )


def _cells(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
