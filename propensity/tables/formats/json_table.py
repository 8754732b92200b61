"""JSON objects as rows, with their keys as columns."""

import json
from collections.abc import Generator, Iterator, Mapping, Sequence, Set
from itertools import chain
from operator import attrgetter
from types import NoneType
from typing import Any

import msgspec
import polars as pl

from propensity.model.errors import InvalidInput, TooLarge, shown
from propensity.tables.columns import plain
from propensity.tables.formats.json_records import Records, split_records
from propensity.tables.source import Notice
from propensity.tables.table import (
    FAULT,
    LINE,
    MAX_COLUMNS,
    Column,
    Table,
    check_width,
    rows_per_chunk,
)
from propensity.tables.text import Text

_AS_RECORDS = (
    "Send an array with an object for each row, or one object a line; "
    "in pandas, to_json(orient='records')"
)
_NOT_JSON = (ValueError, RecursionError, msgspec.MsgspecError)


class JsonRows:
    """A file's records, and the keys of those in its first MiB."""

    def __init__(self, text: Text) -> None:
        self.text = text
        batches = split_records(text)
        try:
            first = next((batch for batch in batches if batch.texts), Records([], []))
        except TooLarge as problem:
            if problem.code != "row_too_long":
                raise
            raise TooLarge(problem.code, f"{problem.detail}. {_AS_RECORDS}") from None
        self.batches: Iterator[Records] = chain([first], batches)
        self.keys: dict[str, None] = {}
        for record in first.texts:
            if isinstance(row := parse_object(record), dict):
                self.keys.update(dict.fromkeys(row))
                check_width(text.name, len(self.keys))
        if not first.texts:
            raise InvalidInput("empty_file", f"{text.name} has no rows; send at least one")
        if not self.keys:
            row = parse_object(first.texts[0])
            reason = row if isinstance(row, str) else "is an empty object; give it its fields"
            raise InvalidInput("unreadable_file", f"{text.name}, line {first.lines[0]}: {reason}")
        self._only_row = parse_object(first.texts[0]) if len(first.texts) == 1 else None

    def refuse_a_table_in_one_object(self, known: Set[str]) -> None:
        """Such as {"data": [...]}, or what pandas writes by default."""
        if not isinstance(row := self._only_row, dict):
            return
        flat = [key for key, value in row.items() if not isinstance(value, dict | list)]
        if len(flat) < len(row) and known.isdisjoint(map(plain, flat)):
            detail = f"{self.text.name} is one JSON object with the table inside it. {_AS_RECORDS}"
            raise InvalidInput("unsupported_format", detail)


class JsonTable(Table):
    def __init__(self, rows: JsonRows, known: Set[str]) -> None:
        rows.refuse_a_table_in_one_object(known)
        super().__init__(rows.text.name, [key.strip() for key in rows.keys])
        self._rows = rows
        self._keys = list(rows.keys)
        self._seen = set(rows.keys)

    @property
    def encoding_is_assumed(self) -> bool:
        return self._rows.text.encoding_is_assumed

    def read(self, wanted: Mapping[str, Column]) -> Generator[pl.DataFrame]:
        size = rows_per_chunk(len(self._keys))
        positions = {column.position for column in wanted.values()}
        decoder = self._decoder(positions)
        for texts, lines in self._rows.batches:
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
                    as_series(key, cells[column.position], column.numeric)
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
        rows = [parse_object(text) for text in records.texts]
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


def parse_object(text: bytes) -> dict[str, Any] | str:
    """The record, or else why it is none."""
    try:
        try:
            row = msgspec.json.decode(text)
        except msgspec.MsgspecError:
            row = json.loads(text)  # Python writes NaN and Infinity, which JSON lacks
            msgspec.json.encode(row)  # fails on half a surrogate pair, as Polars would
    except RecursionError:
        return "is nested too deeply; flatten it"
    except _NOT_JSON:
        return "is not valid JSON in UTF-8; correct it, or send it again if it was cut off"
    return row if isinstance(row, dict) else "is not a JSON object; give each row as one"


def as_series(name: str, values: list[Any], numeric: bool) -> pl.Series:
    kinds = set(map(type, values)) - {NoneType}
    if numeric and kinds <= {int, float}:
        try:
            return pl.Series(name, values, pl.Float64)
        except (OverflowError, TypeError):
            pass
    return pl.Series(name, values if kinds <= {str} else map(_as_text, values), pl.String)


def _as_text(value: object) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value)
    try:
        return msgspec.json.encode(value).decode()
    except RecursionError:
        return "…"
