"""Counts the rows that cannot be used, and keeps the first few to show."""

from collections.abc import Sequence
from typing import Any, Final, NamedTuple

import polars as pl

from propensity.model.errors import InvalidInput, shown
from propensity.tables.source import Source
from propensity.tables.table import FILE, LINE

LISTED: Final = 20
# Rows of the service's log are told by this column, since no user can look up their lines.
EVENT_ID: Final = "event_id"
_VALUE_CHARACTERS = 100


class _Fault(NamedTuple):
    order: tuple[int, str, int, str]  # the file's place and name, the line, and the event id
    event_id: str | None
    column: str | None
    value: str | None
    reason: str

    def sentence(self) -> str:
        _, file, line, _ = self.order
        place = f"{file}, " + (
            f"event {shown(self.event_id)}" if self.event_id else f"line {line:,}"
        )
        if self.column is None:
            return f"{place}: the row {self.reason}"
        cell = "the cell" if self.value is None else shown(self.value)
        return f"{place}, column {shown(self.column)}: {cell} {self.reason}"

    def item(self) -> dict[str, Any]:
        _, file, line, _ = self.order
        place = {"line": None, "event_id": self.event_id} if self.event_id else {"line": line}
        cell = {"column": self.column, "value": self.value}
        return {"file": file, **place, **cell, "reason": self.reason}


class BadRows:
    def __init__(self, files: Sequence[Source] = ()) -> None:
        self.count = 0
        self._files = [(file.name, file.is_internal) for file in files]
        self._first: list[_Fault] = []

    def add(
        self, rows: pl.DataFrame, column: str | None, value: str | None, reason: str | pl.Expr
    ) -> None:
        """Count `rows`, which have FILE and LINE, and under `value` the cell at fault.

        `column` is the file's name for that cell's column. The reason follows the value in a
        sentence, and ends with the remedy.
        """
        self.count += rows.height
        first = rows.bottom_k(LISTED, by=[FILE, LINE]).select(
            FILE,
            LINE,
            id=pl.col(EVENT_ID) if EVENT_ID in rows.columns else pl.lit(None),
            value=pl.lit(None) if value is None else pl.col(value),
            reason=pl.lit(reason) if isinstance(reason, str) else reason,
        )
        faults = []
        for file, line, id_, cell, why in first.rows():
            name, is_internal = self._files[file]
            id_ = id_ if is_internal else None
            faults.append(_Fault((file, name, line, id_ or ""), id_, column, _text(cell), why))
        self._keep(faults)

    def absorb(self, other: "BadRows") -> None:
        self.count += other.count
        self._keep(other._first)

    def __add__(self, other: "BadRows") -> "BadRows":
        both = BadRows()
        both.absorb(self)
        both.absorb(other)
        return both

    def describe(self, most: int = LISTED) -> list[str]:
        return [fault.sentence() for fault in self._first[:most]]

    def refuse_any(self, remedy: str = "") -> None:
        if not self.count:
            return
        lines = self.describe()
        if self.count > len(lines):
            lines.append(f"and {self.count - len(lines):,} more")
        title = f"{self.count:,} bad {'row' if self.count == 1 else 'rows'}"
        raise InvalidInput(
            "bad_rows",
            "\n".join([f"{title}{f' ({remedy})' if remedy else ''}:", *lines]),
            {"bad_rows": [fault.item() for fault in self._first], "count": self.count},
        )

    def _keep(self, faults: list[_Fault]) -> None:
        self._first = sorted(self._first + faults, key=lambda fault: fault.order)[:LISTED]


def _text(cell: object) -> str | None:
    if cell is None:
        return None
    if isinstance(cell, bool):
        return str(cell).lower()  # as it is matched when it is an id
    text = str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
    return text[:_VALUE_CHARACTERS] if text.strip() else None
