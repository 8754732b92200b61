"""Ids of one table that were probably meant as the same, or as a whole number."""

from collections.abc import Iterator

import polars as pl

from propensity.model.errors import shown
from propensity.tables.source import Notice
from propensity.tables.table import Table

_MOST_COMPARED = 500_000
_FLOAT = r"^-?\d+\.0+$|^\d(\.\d+)?[eE]\+\d+$"  # as pandas, R and Excel rewrite a whole number


class NearMisses:
    def __init__(self) -> None:
        self._ids = pl.Series("id", dtype=pl.String)
        self._float: str | None = None

    def add(self, ids: pl.Series) -> None:
        ids = ids.drop_nulls().unique()
        self._float = self._float or ids.filter(ids.str.contains(_FLOAT)).sort().first()  # type: ignore[assignment]
        if len(self._ids) < _MOST_COMPARED:
            self._ids.append(ids + "")  # a copy, so that the chunk's memory is freed
            if self._ids.n_chunks() > 4:
                self._ids = self._ids.unique().rechunk()

    def notices(self, table: Table, role: str) -> Iterator[Notice]:
        text = pl.col("id").str.strip_chars().str.normalize().str.to_lowercase()
        number = text.cast(pl.Float64, strict=False) + 0.0
        # Beyond 2⁵³, neighbouring integers are one float.
        loose = pl.when(number.abs() < 2**53).then(number.cast(pl.String)).otherwise(text)
        alike = self._ids.unique().to_frame().with_columns(loose=loose)
        twins = alike.filter(pl.col("loose").is_duplicated()).sort("loose", "id")["id"]
        if len(twins):
            message = (
                f"{table.name} has the {role}s {shown(twins[0])} and {shown(twins[1])}. Ids are "
                "text, so these were stored as two. If they are one, spell them alike and load "
                "the table again."
            )
        elif self._float is not None:
            message = (
                f"{table.name} has the {role} {shown(self._float)}. Ids are text, so a request "
                "that gives it as a whole number will not match it. If it is one, write it "
                "without decimals and load the table again."
            )
        else:
            return
        yield Notice(code="lookalike_ids", message=message)
