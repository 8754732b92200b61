"""Turns a table's raw cells into ids and numbers, and sets aside the rows where that fails."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Final

import numpy as np
import polars as pl

from propensity.model.errors import InvalidInput, shown
from propensity.model.wording import limit, option
from propensity.tables.bad_rows import BadRows
from propensity.tables.lists import are_lists, parse_lists
from propensity.tables.log_format import unescape_formulas
from propensity.tables.numbers import NumberFormat, decimal_remedy
from propensity.tables.reader import Reader
from propensity.tables.source import Notice
from propensity.tables.table import FAULT, FILE, LINE, Column, Table
from propensity.tables.text import encoding_remedy
from propensity.tables.times import TimeFormat, is_ambiguous_date

# A probability of 1 that has been through float32 may come out this much above it.
FLOAT32_NOISE: Final = 1e-6
_NO_VALUE = ["", "na", "n/a", "#n/a", "nan", "null", "none", "\\n", "\\\\n"]
# As Postgres, MySQL and Hive, Snowflake, SQL Server, and Databricks write a null in text.
_NULL_MARKERS = ["\\N", "\\\\N", "NULL", "null"]
_DAY_NUMBERS = (36_526, 73_051)  # the years 2000 to 2099, as a spreadsheet counts days


class Chunk:
    """Rows under check. A row counts as bad once, for the first fault found in it."""

    def __init__(self, cells: "Cells", raw: pl.DataFrame) -> None:
        self.raw = raw
        self._cells = cells
        self._dropped: pl.Series | None = None
        if FAULT in raw.columns and (rows := self.drop(raw[FAULT].is_not_null())) is not None:
            cells.bad_rows.add(rows, None, None, pl.col(FAULT))

    @property
    def dropped(self) -> pl.Series | None:
        """Which rows are out, if any is."""
        return self._dropped

    def drop(self, mask: pl.Series) -> pl.DataFrame | None:
        """Leave rows out, and return those of them that were still in, if any."""
        if not mask.any():
            return None
        mask = mask.fill_null(False)
        fresh = mask if self._dropped is None else mask & ~self._dropped
        self._dropped = mask if self._dropped is None else mask | self._dropped
        return self.raw.filter(fresh)

    def reject(self, mask: pl.Series, key: str, reason: str) -> None:
        if (rows := self.drop(mask)) is not None:
            self._cells.bad_rows.add(rows, self._cells.name_of(key), key, reason)

    def kept_of(self, cells: pl.Series) -> pl.Series:
        return cells if self._dropped is None else cells.filter(~self._dropped)

    def kept(self, columns: Mapping[str, pl.Series]) -> pl.DataFrame:
        """The rows still in, with FILE and LINE."""
        frame = pl.DataFrame({FILE: self.raw[FILE], LINE: self.raw[LINE], **columns})
        return frame if self._dropped is None else frame.filter(~self._dropped)

    def is_empty(self, key: str) -> pl.Series:
        cells = self.raw[key]
        if cells.dtype == pl.String:
            return (cells.str.strip_chars() == "").fill_null(True)
        return cells.is_null()

    def is_null(self, key: str) -> pl.Series:
        """Empty, or as a database writes a null."""
        if self.raw[key].dtype != pl.String:
            return self.raw[key].is_null()
        return self.is_empty(key) | self.raw[key].is_in(_NULL_MARKERS)

    def has_no_value(self, key: str) -> pl.Series:
        """Empty, or one of the ways in which tools write that a number is missing."""
        cells = self.raw[key]
        if cells.dtype == pl.String:
            return cells.str.strip_chars().str.to_lowercase().is_in(_NO_VALUE).fill_null(True)
        return cells.is_nan().fill_null(True) if cells.dtype.is_float() else cells.is_null()

    def parse(self, key: str, *, booleans: bool = False) -> pl.Series:
        """Floats, with null for whatever is no number. Nothing is rejected."""
        return self._cells.number_format.parse(self.raw[key], booleans=booleans)

    def numbers(
        self,
        key: str,
        *,
        booleans: bool = False,
        if_empty: str | None = "is empty; fill it in",
        may_be_missing: bool = False,
        remedy: str | None = None,
    ) -> pl.Series:
        """Finite floats. With `if_empty` None an empty cell is null, not bad.

        With `may_be_missing`, NaN, NA and the like count as empty.
        """
        numbers = self.parse(key, booleans=booleans)
        if all_within(numbers, -sys.float_info.max, sys.float_info.max):
            return numbers
        empty = self.has_no_value(key) if may_be_missing else self.is_null(key)
        if remedy is None:
            remedy = "give one such as 0.5, with no unit or brackets"
            remedy += ", or leave the cell empty" * (if_empty is None)
        if if_empty is not None:
            self.reject(empty, key, if_empty)
        if (unread := numbers.is_null() & ~empty).any():
            self.reject(
                unread & NumberFormat.is_ambiguous(self.raw[key]),
                key,
                f"could have a decimal mark or a thousands mark; {decimal_remedy()}",
            )
            self.reject(unread, key, f"is not a number; {remedy}")
        self.reject(~numbers.is_finite() & ~empty, key, f"is not a finite number; {remedy}")
        return numbers.fill_nan(None)

    def probabilities(
        self, key: str, *, optional: bool = False, remedy: str = "give a probability from 0 to 1"
    ) -> pl.Series:
        if_empty = None if optional else "is empty; give the probability, or 0"
        numbers = self.numbers(key, booleans=True, if_empty=if_empty, remedy=remedy)
        if all_within(numbers, 0, 1):
            return numbers
        outside = (numbers < 0) | (numbers > 1 + FLOAT32_NOISE)
        self.reject(outside, key, f"is not a probability; {remedy}")
        return numbers.clip(upper_bound=1.0)

    def holds_lists(self, key: str) -> bool:
        return are_lists(self.raw[key])

    def lists(self, key: str, *, optional: bool = False) -> pl.Series:
        """Lists of finite floats, with null for an empty or a rejected cell."""
        lists = parse_lists(self.raw[key])
        if lists.has_nulls():
            empty = self.has_no_value(key)
            remedy = "give a list of numbers such as [0.25, 0.75]"
            if not optional:
                self.reject(empty, key, f"is empty; {remedy}")
            self.reject(lists.is_null() & ~empty, key, f"is not a list of numbers; {remedy}")
        return lists

    def parse_times(self, key: str) -> pl.Series:
        """Times in UTC, with null and a warning for whatever is none. Nothing is rejected."""
        times = self._cells.time_format.parse(self.raw[key])
        if times.has_nulls() and (unread := times.is_null() & ~self.has_no_value(key)).any():
            self._cells.note_unread_time(key, self.raw[key].filter(unread)[0])
        return times

    def times(self, key: str, *, optional: bool = False) -> pl.Series:
        times = self._cells.time_format.parse(self.raw[key])
        if not times.has_nulls():
            return times
        empty = self.has_no_value(key)
        unread = times.is_null() & ~empty
        if (unclear := self.raw.filter(unread & is_ambiguous_date(self.raw[key]))).height:
            self._cells.time_format.refuse_ambiguous(
                self._cells.place_of(key, unclear[LINE][0]), unclear[key][0]
            )
        remedy = "give one such as 2026-01-31T09:30:00Z, or the seconds since 1970"
        if not optional:
            self.reject(empty, key, f"is empty, but its time is needed; {remedy}")
        is_serial = self.parse(key).is_between(*_DAY_NUMBERS) if unread.any() else unread
        reason = "looks like a spreadsheet's number for a day; format the column as dates"
        self.reject(unread & is_serial, key, reason)
        self.reject(unread, key, f"is not a time; {remedy}")
        return times

    def text(self, key: str) -> pl.Series:
        """Cells as text, with null for a database's null marker. Nothing is rejected."""
        return self._cells.without_null_markers(_as_text(self.raw[key]))

    def ids(self, key: str, *, optional: bool = False) -> pl.Series:
        ids = self._cells.spelled(key, self.text(key))
        most = self._cells.max_id_length
        if all_within(ids.str.len_bytes(), 1, most):
            return ids
        ids = ids.set((ids == "").fill_null(False), None)
        if not optional:
            self.reject(self.is_empty(key) & ids.is_null(), key, "is empty; give an id")
            self.reject(ids.is_null(), key, "marks a missing value; give an id")
        reason = f"is over {most:,} characters; shorten it, or raise {limit('max_id_length')}"
        self.reject(ids.str.len_chars() > most, key, reason)
        return ids


class Cells:
    """One pass over some of a table's columns."""

    def __init__(
        self,
        reader: Reader,
        table: Table,
        wanted: Mapping[str, Column],
        bad_rows: BadRows,
        *,
        first_file: int = 0,
        exported: bool = False,
    ) -> None:
        """`exported` says that the service wrote the table: ids are exact, but for escapes."""
        self.bad_rows = bad_rows
        self.max_id_length = reader.limits.max_id_length
        self.number_format = NumberFormat(reader.options.decimal, local=table.local_numbers)
        self.time_format = TimeFormat(reader.options.date_order)
        self._table, self._wanted = table, wanted
        self._first_file, self._exported = first_file, exported

    def __iter__(self) -> Iterator[Chunk]:
        numeric = [key for key, column in self._wanted.items() if column.numeric]
        with closing(self._table.read(self._wanted)) as frames:
            for raw in frames:
                if raw.height:
                    files = np.full(raw.height, self._first_file, np.uint32)
                    if FILE in raw.columns:
                        files += raw.drop_in_place(FILE).to_numpy()
                    self.number_format.learn(raw[key] for key in numeric if not are_lists(raw[key]))
                    yield Chunk(self, raw.hstack([pl.Series(FILE, files)]))

    def name_of(self, key: str) -> str:
        return self._table.columns[self._wanted[key].position]

    def place_of(self, key: str, line: int) -> str:
        return f"{self._table.name}, line {line:,}, column {shown(self.name_of(key))}"

    def note_unread_time(self, key: str, cell: object) -> None:
        if all(notice.code != "unread_times" for notice in self._table.notices):
            message = (
                f"{self._table.name}, column {shown(self.name_of(key))}: {shown(cell)} is no time, "
                "or could have the day or the month first. Such rows count in the result, and on "
                f"no day. Set {option('date_order')}, or {option('time')} to another column."
            )
            self._table.notices.append(Notice(code="unread_times", message=message))

    def without_null_markers(self, cells: pl.Series) -> pl.Series:
        """Formats that have a null of their own, and the service's exports, need no marker."""
        if not self._table.spreadsheet or self._exported:
            return cells
        if all_within(cells.str.len_bytes(), 5, float("inf")):  # longer than any marker
            return cells
        is_marker = cells.is_in(_NULL_MARKERS)
        return cells.set(is_marker.fill_null(False), None) if is_marker.any() else cells

    def spelled(self, key: str, ids: pl.Series) -> pl.Series:
        """Ids as their owner meant them."""
        if self._table.encoding_is_assumed:
            self._check_code_page(key, ids)
        if not self._table.spreadsheet:
            return ids
        if self._exported:
            return ids.to_frame("id").select(unescape_formulas(pl.col("id"))).to_series()
        return ids.str.strip_chars()

    def _check_code_page(self, key: str, ids: pl.Series) -> None:
        """Western words have an accent here and there; other scripts, misread, have only those."""
        place = f"{self._table.name} is not UTF-8, and column {shown(self.name_of(key))}"
        remedy = encoding_remedy()
        if len(garbled := ids.filter(ids.str.contains(r"[^\x00-\x7f]{3}"))):
            raise InvalidInput(
                "ambiguous_encoding",
                f"{place} reads {shown(garbled[0])} in Windows-1252; {remedy}",
            )
        notices = self._table.notices
        accented = ids.filter(ids.str.len_bytes() > ids.str.len_chars())
        if len(accented) and all(notice.code != "assumed_encoding" for notice in notices):
            message = (
                f"{place} was read as Windows-1252, which gives {shown(accented[0])}. "
                f"If that is wrong, {remedy}."
            )
            notices.append(Notice(code="assumed_encoding", message=message))


def all_within(numbers: pl.Series, low: float, high: float) -> bool:
    """False also for a null or a NaN. NumPy answers at once, where Polars would queue a query."""
    values = numbers.to_numpy()
    return bool(low <= values.min() and values.max() <= high)


def _as_text(cells: pl.Series) -> pl.Series:
    if not cells.dtype.is_float():
        return cells.cast(pl.String)
    # pandas turns integers into floats as soon as one is missing.
    cells = cells.fill_nan(None)
    whole = cells.cast(pl.Int128, strict=False)
    is_whole = (whole == cells).fill_null(False)
    return whole.cast(pl.String).zip_with(is_whole, cells.cast(pl.String))
