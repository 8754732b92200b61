"""Columns that a file does not list: those in its path, and fields inside cells of JSON text."""

import json
import re
from collections.abc import Generator, Iterable, Mapping
from contextlib import closing
from urllib.parse import unquote

import polars as pl

from propensity.tables.columns import plain
from propensity.tables.formats.json_table import as_series, field_of
from propensity.tables.table import Column, Table

_PARTITION = re.compile(r"([^\W\d][\w .-]*)=(.*)")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def extended(table: Table, chosen_names: Iterable[str]) -> Table:
    """The table with its partition columns, and with those of the names that lead into a cell."""
    present = set(map(plain, table.columns))
    constants = {
        name: value for name, value in _partition(table.name).items() if plain(name) not in present
    }
    fields = {
        name: field
        for name in chosen_names
        if plain(name) not in present and (field := _field(table, name))
    }
    return _Extended(table, constants, fields) if constants or fields else table


def _partition(path: str) -> dict[str, str | None]:
    """Folders such as `position=1`, as Hive, Spark and Arrow name them."""
    matches = map(_PARTITION.fullmatch, re.split(r"[/\\]", path)[:-1])
    return {m[1]: None if m[2] in ("", _HIVE_NULL) else unquote(m[2]) for m in matches if m}


def _field(table: Table, name: str) -> tuple[int, list[str]] | None:
    """The column with the longest name that starts `name`, and the keys that follow it."""
    starts = [at for at, column in enumerate(table.columns) if name.startswith(f"{column}.")]
    if not starts:
        return None
    at = max(starts, key=lambda at: len(table.columns[at]))
    return at, name[len(table.columns[at]) + 1 :].split(".")


class _Extended(Table):
    def __init__(
        self,
        table: Table,
        constants: Mapping[str, str | None],
        fields: Mapping[str, tuple[int, list[str]]],
    ) -> None:
        super().__init__(table.name, [*table.columns, *constants], list(fields))
        self.inner |= table.inner
        self.roles, self.notices, self.format_name = table.roles, table.notices, table.format_name
        self.spreadsheet, self.local_numbers = table.spreadsheet, table.local_numbers
        self._table = table
        self._constants = dict(enumerate(constants.values(), len(table.columns)))
        self._fields = dict(enumerate(fields.values(), len(table.columns) + len(constants)))

    @property
    def encoding_is_assumed(self) -> bool:
        return self._table.encoding_is_assumed

    def read(self, wanted: Mapping[str, Column]) -> Generator[pl.DataFrame]:
        stored = {
            key: Column(self._fields[at][0], lists=True) if at in self._fields else column
            for key, column in wanted.items()
            if (at := column.position) not in self._constants
        }
        # A format needs a column to count its rows by.
        with closing(self._table.read(stored or {"any": Column(0, lists=True)})) as frames:
            for frame in frames:
                yield frame.with_columns(
                    self._cells(frame, key, column)
                    for key, column in wanted.items()
                    if column.position >= len(self._table.columns)
                )

    def _cells(self, frame: pl.DataFrame, key: str, column: Column) -> pl.Series | pl.Expr:
        if column.position in self._constants:
            return pl.lit(self._constants[column.position], pl.String).alias(key)
        path = self._fields[column.position][1]
        values = [field_of(_parsed(cell), path) for cell in frame[key].cast(pl.String)]
        return as_series(key, values, column.numeric)


def _parsed(cell: str | None) -> object:
    try:
        return cell and json.loads(cell)
    except (ValueError, RecursionError):
        return None
