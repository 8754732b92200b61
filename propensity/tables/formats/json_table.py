"""JSON objects as rows, with their keys as columns."""

import json
from collections.abc import Generator, Iterator, Mapping, Sequence, Set
from decimal import Decimal
from itertools import chain
from math import isfinite
from operator import attrgetter
from types import NoneType
from typing import Any

import msgspec
import polars as pl

from propensity.model.errors import InvalidInput, TooLarge, shown
from propensity.tables.columns import plain
from propensity.tables.formats.json_lines import QuickLines, gathered
from propensity.tables.formats.json_records import Lines, Records, split_records
from propensity.tables.parallel import ahead
from propensity.tables.source import Notice
from propensity.tables.table import (
    FAULT,
    LINE,
    MAX_COLUMNS,
    MAX_INNER_COLUMNS,
    Column,
    EmptyFile,
    Table,
    check_width,
    joined,
    rows_per_chunk,
)
from propensity.tables.text import Text, encoding_remedy

_AS_RECORDS = (
    "Send an array with an object for each row, or one object a line; "
    "in pandas, to_json(orient='records')"
)
_DEEPEST = 8
_WIDEST_QUICK = 64  # Polars gives memory to every key of every row, however few rows have it
_NOT_JSON = (ValueError, RecursionError, msgspec.MsgspecError)


class JsonRows:
    """A file's records, and the keys of those in its first MiB."""

    def __init__(self, text: Text) -> None:
        self.text = text
        batches = split_records(text)
        try:
            first = next((found for b in batches if (found := b.split()).texts), Records([], []))
        except TooLarge as problem:
            if problem.code != "row_too_long":
                raise
            raise TooLarge(problem.code, f"{problem.detail}. {_AS_RECORDS}") from None
        self.batches: Iterator[Records | Lines] = chain([first], batches)
        self.keys: dict[str, None] = {}
        inner: dict[tuple[str, ...], None] = {}
        for record in first.texts:
            if isinstance(row := self.parse(record), dict):
                self.keys.update(dict.fromkeys(row))
                check_width(text.name, len(self.keys))
                if len(inner) < MAX_INNER_COLUMNS and record.count(b"{") > 1:
                    inner.update(dict.fromkeys(_inner_fields(row)))
        self.inner = list(inner)[:MAX_INNER_COLUMNS]  # the paths to fields inside objects
        if not first.texts:
            raise EmptyFile("empty_file", f"{text.name} has no rows; send at least one")
        if not self.keys:
            row = self.parse(first.texts[0])
            reason = row if isinstance(row, str) else "is an empty object; give it its fields"
            raise InvalidInput("unreadable_file", f"{text.name}, line {first.lines[0]}: {reason}")
        self._only_row = self.parse(first.texts[0]) if len(first.texts) == 1 else None

    def parse(self, record: bytes) -> dict[str, Any] | str:
        """The record, or else why it is none."""
        try:
            try:
                row = msgspec.json.decode(record)
            except msgspec.MsgspecError:
                row = json.loads(record)  # Python writes NaN and Infinity, which JSON lacks
                msgspec.json.encode(row)  # fails on half a surrogate pair, as Polars would
        except RecursionError:
            return "is nested too deeply; flatten it"
        except _NOT_JSON:
            # In Shift JIS, GBK and Big5, the second byte of a character can be a backslash.
            if self.text.encoding_is_assumed and not record.isascii():
                return f"is not valid JSON, and the file is not UTF-8; {encoding_remedy()}"
            return "is not valid JSON; correct it, or send it again if it was cut off"
        return row if isinstance(row, dict) else "is not a JSON object; give each row as one"

    def refuse_a_table_in_one_object(self, known: Set[str]) -> None:
        """Such as {"data": [...]}, or what pandas writes by default."""
        if not isinstance(row := self._only_row, dict):
            return
        flat = [key for key, value in row.items() if not isinstance(value, dict | list)]
        if len(flat) < len(row) and known.isdisjoint(
            map(plain, [*flat, *map(".".join, self.inner)])
        ):
            detail = f"{self.text.name} is one JSON object with the table inside it. {_AS_RECORDS}"
            raise InvalidInput("unsupported_format", detail)


class JsonTable(Table):
    def __init__(self, rows: JsonRows, known: Set[str]) -> None:
        rows.refuse_a_table_in_one_object(known)
        inner = list(map(".".join, rows.inner))
        super().__init__(rows.text.name, [key.strip() for key in rows.keys], inner)
        self._rows = rows
        self._keys = list(rows.keys)
        self._paths = [(key,) for key in rows.keys] + rows.inner
        self._seen = set(rows.keys)

    @property
    def encoding_is_assumed(self) -> bool:
        return self._rows.text.encoding_is_assumed

    def read(self, wanted: Mapping[str, Column]) -> Generator[pl.DataFrame]:
        return joined(self._frames(wanted), rows_per_chunk(len(wanted)))

    def _frames(self, wanted: Mapping[str, Column]) -> Generator[pl.DataFrame]:
        size = rows_per_chunk(len(self._keys))
        paths = {key: self._paths[column.position] for key, column in wanted.items()}
        outer = {key: self._keys.index(path[0]) for key, path in paths.items()}
        positions = set(outer.values())
        decoder = self._decoder(positions)
        is_flat = not self.inner and len(self._keys) <= _WIDEST_QUICK
        quickly = QuickLines(self._keys, wanted).parse if is_flat else lambda _: None
        batches = gathered(self._rows.batches, size) if is_flat else self._rows.batches
        for batch, parsed in ahead(quickly, batches):
            if parsed is not None:
                yield parsed
                continue
            texts, lines = batch.split()
            for start in range(0, len(texts), size):
                part = Records(texts[start : start + size], lines[start : start + size])
                frame = pl.DataFrame({LINE: part.lines}, {LINE: pl.Int64})
                if (cells := _regular_cells(decoder, part.texts, positions)) is None:
                    rows = self._parse_each(part)
                    faults = [row if isinstance(row, str) else None for row in rows]
                    frame = frame.with_columns(pl.Series(FAULT, faults, pl.String))
                    objects = [row if isinstance(row, dict) else {} for row in rows]
                    cells = {at: [row.get(self._keys[at]) for row in objects] for at in positions}
                yield frame.with_columns(
                    as_series(key, _inside(cells[outer[key]], paths[key][1:]), column.numeric)
                    for key, column in wanted.items()
                )

    def _decoder(self, positions: set[int]) -> msgspec.json.Decoder[Any] | None:
        """A fast parser for rows with the known keys, if msgspec can spell them all."""
        fields = [
            (f"f{at}", Any if at in positions else msgspec.Raw, None)
            for at in range(len(self._keys))
        ]
        names = {f"f{at}": key for at, key in enumerate(self._keys)}
        try:
            row = msgspec.defstruct(
                "Row", fields, rename=names, forbid_unknown_fields=True, gc=False
            )
        except ValueError:
            return None
        return msgspec.json.Decoder(row)

    def _parse_each(self, records: Records) -> list[dict[str, Any] | str]:
        rows = [self._rows.parse(text) for text in records.texts]
        for row, line in zip(rows, records.lines, strict=True):
            if isinstance(row, dict) and not self._seen.issuperset(row):
                self._report_late_keys(sorted(row.keys() - self._seen), line)
        return rows

    def _report_late_keys(self, keys: Sequence[str], line: int) -> None:
        if len(self._seen) < MAX_COLUMNS:
            self._seen.update(keys)
        if len(self.notices) < 5:
            message = (
                f"{self.name}, line {line:,}: the key {shown(keys[0])} was not read, because the "
                "columns are taken from the first MiB. If it matters, give it in the first row, "
                "as null if need be."
            )
            self.notices.append(Notice(code="late_column", message=message))


def _regular_cells(
    decoder: msgspec.json.Decoder[Any] | None, texts: list[bytes], positions: set[int]
) -> dict[int, list[Any]] | None:
    if decoder is None:
        return None
    try:
        rows = list(map(decoder.decode, texts))
    except _NOT_JSON:
        return None
    return {at: list(map(attrgetter(f"f{at}"), rows)) for at in positions}


def _inside(cells: list[Any], path: Sequence[str]) -> list[Any]:
    return [field_of(cell, path) for cell in cells] if path else cells


def _inner_fields(row: dict[str, Any], path: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    for key, value in row.items():
        if isinstance(value, dict) and len(path) < _DEEPEST:
            yield from _inner_fields(value, (*path, key))
        elif path:
            yield (*path, key)


def field_of(value: object, path: Sequence[str]) -> Any:
    """What the keys lead to, or None. In an array, a key is an index from 0."""
    for key in path:
        if isinstance(value, dict):
            value = value.get(key)
        elif isinstance(value, list) and key.isdecimal() and int(key) < len(value):
            value = value[int(key)]
        else:
            return None
    return value


def as_series(name: str, values: list[Any], numeric: bool) -> pl.Series:
    kinds = set(map(type, values)) - {NoneType}
    if numeric and kinds <= {int, float}:
        try:
            return pl.Series(name, values, pl.Float64)
        except (OverflowError, TypeError):
            pass
    return pl.Series(name, values if kinds <= {str} else map(_as_text, values), pl.String)


def _as_text(value: object) -> str | None:
    """A whole number of any type is its decimal text. A list or an object is its JSON."""
    if hasattr(value, "tolist"):  # NumPy's numbers and arrays, in a frame
        value = value.tolist()
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, float | Decimal) and isfinite(value) and value == int(value):
        return str(int(value))
    if not isinstance(value, bool | dict | list | tuple):
        return str(value)
    try:
        return msgspec.json.encode(value, enc_hook=_as_text).decode()
    except RecursionError:
        return "…"
