"""Vowpal Wabbit's decision logs, as a log with the usual columns."""

from collections.abc import Generator, Mapping
from typing import Any, Final

import polars as pl

from propensity.model.errors import InvalidInput
from propensity.tables.formats.json_table import JsonRows, as_series, parse_object
from propensity.tables.table import FAULT, LINE, Column, Table


class DsjsonTable(Table):
    format_name = "a Vowpal Wabbit log"
    # The chosen action comes first in `a` and `p`. `_label_probability` is of no use, since some
    # writers have multiplied it by 1 − pdrop and some have not.
    ROLES: Final = {
        "action": "a[0]",
        "propensity": "p[0]",
        "cost": "_label_cost",
        "event_id": "EventId",
        "drop": "pdrop",
        "unshown": "_skipLearn",
    }

    def __init__(self, rows: JsonRows) -> None:
        super().__init__(rows.text.name, list(self.ROLES.values()))
        self.roles = {role: at for at, role in enumerate(self.ROLES)}
        self._rows = rows

    @staticmethod
    def fits(rows: JsonRows) -> bool:
        return "_label_cost" in rows.keys or "_outcomes" in rows.keys

    def read(self, wanted: Mapping[str, Column]) -> Generator[pl.DataFrame]:
        for texts, lines in self._rows.batches:
            faults, cells = [], []
            for text, line in zip(texts, lines, strict=True):
                row = parse_object(text)
                faults.append(row if isinstance(row, str) else None)
                cells.append(self._cells({} if isinstance(row, str) else row, line))
            frame = pl.DataFrame({LINE: lines, FAULT: faults}, {LINE: pl.Int64, FAULT: pl.String})
            yield frame.with_columns(
                as_series(key, [row[column.position] for row in cells], column.numeric)
                for key, column in wanted.items()
            )

    def _cells(self, row: dict[str, Any], line: int) -> tuple[Any, ...]:
        if "_outcomes" in row:
            raise InvalidInput(
                "multi_slot_log",
                f"{self.name}, line {line:,}: `_outcomes` marks a multi-slot decision, which "
                "cannot be evaluated as one action; write a row for each slot, with its "
                "action, propensity and reward",
            )
        return (
            _first(row.get("a")),
            _first(row.get("p")),
            *map(row.get, ("_label_cost", "EventId", "pdrop", "_skipLearn")),
        )


def _first(items: object) -> object:
    return items[0] if isinstance(items, list) and items else None
