"""Counts the rows that cannot be used, and keeps the first few to show."""

from collections.abc import Sequence
from typing import Any, Final

import polars as pl

from propensity.model.errors import InvalidInput, shown
from propensity.tables.source import Source
from propensity.tables.table import FILE, LINE

LISTED: Final = 20
_VALUE_CHARACTERS = 100


class BadRows:
    def __init__(self, files: Sequence[Source]) -> None:
        self.count = 0
        self._files = files
        self._first: list[tuple[int, int, str | None, str | None, str]] = []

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
            value=pl.lit(None) if value is None else pl.col(value),
            reason=pl.lit(reason) if isinstance(reason, str) else reason,
        )
        self._keep(
            [(file, line, column, _text(cell), why) for file, line, cell, why in first.rows()]
        )

    def absorb(self, other: "BadRows") -> None:
        self.count += other.count
        self._keep(other._first)

    def describe(self, most: int = LISTED) -> list[str]:
        lines = []
        for file, line, column, value, reason in self._first[:most]:
            place = _place(self._files[file], line)
            if column is None:
                lines.append(f"{place}: the row {reason}")
            else:
                cell = "the cell" if value is None else shown(value)
                lines.append(f"{place}, column {shown(column)}: {cell} {reason}")
        return lines

    def refuse_any(self, remedy: str = "") -> None:
        if not self.count:
            return
        lines = self.describe()
        if self.count > len(lines):
            lines.append(f"and {self.count - len(lines):,} more")
        title = f"{self.count:,} bad {'row' if self.count == 1 else 'rows'}"
        listed: list[dict[str, Any]] = [
            {
                "file": self._files[file].name,
                **_identity(self._files[file], line),
                "column": column,
                "value": cell,
                "reason": why,
            }
            for file, line, column, cell, why in self._first
        ]
        raise InvalidInput(
            "bad_rows",
            "\n".join([f"{title}{f' ({remedy})' if remedy else ''}:", *lines]),
            {"bad_rows": listed, "count": self.count},
        )

    def _keep(self, rows: list[tuple[int, int, str | None, str | None, str]]) -> None:
        self._first = sorted(self._first + rows, key=lambda row: row[:2])[:LISTED]


def _identity(source: Source, line: int) -> dict[str, Any]:
    if not source.is_internal:
        return {"line": line}
    rows = pl.scan_parquet(source.path, glob=False, hive_partitioning=False)
    return {"line": None, "event_id": rows.select("event_id").slice(line - 1, 1).collect().item()}


def _place(source: Source, line: int) -> str:
    event_id = _identity(source, line).get("event_id")
    return f"{source.name}, " + (f"event {shown(event_id)}" if event_id else f"line {line:,}")


def _text(cell: object) -> str | None:
    if cell is None:
        return None
    if isinstance(cell, bool):
        return str(cell).lower()  # as it is matched when it is an id
    text = str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
    return text[:_VALUE_CHARACTERS] if text.strip() else None
