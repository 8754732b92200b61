"""Ids that are spelled one way in a log and another way elsewhere."""

import unicodedata
from collections.abc import Iterator

import numpy as np
import polars as pl

from propensity.evaluation.lookup import Hashes, hashed, locate
from propensity.model.errors import shown
from propensity.tables.columns import listed
from propensity.tables.source import Notice

_EXAMPLES = 3
_MOST_REMEMBERED = 100_000


def tidy(id_: str) -> str:
    """Without the differences that the eye cannot see, which `hashed` ignores too."""
    return unicodedata.normalize("NFC", id_.strip()).replace("\u00a0", " ")


class ActionMatch:
    """Compares a log's actions with a table's. A misspelt one would pass for one left out."""

    def __init__(self, table: str, actions: pl.Series) -> None:
        self._table = table
        self._hashes, firsts = np.unique(hashed([actions], len(actions)), return_index=True)
        self._actions = actions.gather(firsts)
        self._spellings: dict[int, str] = {}  # for an action of the table, the log's spelling
        self._merged: tuple[str, str] | None = None
        loose = _loosely_hashed(self._actions)
        self._loose_order = np.argsort(loose)
        self._loose = loose[self._loose_order]
        self._twins: dict[int, str] = {}  # for an action of the table, its look-alike in the log
        self._compared = np.zeros(0, np.uint64)
        self._examples: list[str] = []

    def add(self, actions: pl.Series, hashes: Hashes) -> None:
        """Some rows of the log."""
        exact = actions.hash()
        distinct = exact.arg_unique().to_numpy()
        distinct = distinct[locate(self._compared, exact.to_numpy()[distinct]) < 0]
        if not len(distinct):
            return
        actions, hashes = actions.gather(distinct), hashes[distinct]
        if len(self._compared) < _MOST_REMEMBERED:
            self._compared = np.union1d(self._compared, exact.to_numpy()[distinct])
        self._examples = self._examples or _examples(actions)
        places = locate(self._hashes, hashes)
        for at, action in zip(
            places[places >= 0].tolist(), actions.filter(places >= 0), strict=True
        ):
            if (first := self._spellings.setdefault(at, action)) != action:
                self._merged = self._merged or (first, action)
        absent = actions.filter(places < 0).drop_nulls()
        twins = locate(self._loose, _loosely_hashed(absent))
        found = self._loose_order[twins[twins >= 0]].tolist()
        self._twins.update(zip(found, absent.filter(twins >= 0), strict=True))

    def no_overlap(self) -> str | None:
        if self._spellings or not self._examples:
            return None
        return (
            f"{self._table} has none of the log's actions. It has "
            f"{listed(_examples(self._actions))} where the log has {listed(self._examples)}; "
            "spell the ids alike (they are text, so 7, 7.0 and 007 differ), "
            "or set action= to another column"
        )

    def notices(self) -> Iterator[Notice]:
        if self._merged:
            message = (
                f"The log's actions {listed(self._merged)} look the same, and were taken as one "
                f"in {self._table}. If they are two, rename one."
            )
            yield Notice(code="merged_ids", message=message)
        # A log that has both spellings shows that they are two actions.
        pairs = sorted(
            (self._actions[at], twin)
            for at, twin in self._twins.items()
            if at not in self._spellings
        )
        if not pairs:
            return
        more = f", and {len(pairs) - 1:,} more like it" * (len(pairs) > 1)
        message = (
            f"{self._table} has the action {shown(pairs[0][0])} where the log has "
            f"{shown(pairs[0][1])}{more}. Ids are text, so these count as different actions. "
            "If they are the same, spell them alike."
        )
        yield Notice(code="lookalike_ids", message=message)


def _examples(actions: pl.Series) -> list[str]:
    return actions.drop_nulls().bottom_k(_EXAMPLES).sort().to_list()


def _loosely_hashed(ids: pl.Series) -> Hashes:
    """Alike for what spreadsheets make of one id: 042, 42.0 and 4.2e1; Ab and AB."""
    text = pl.col("id").str.strip_chars().str.to_lowercase()
    number = text.cast(pl.Float64, strict=False)
    # Beyond this, neighbouring integers are one float.
    loose = pl.when(number.abs() < 2**53).then(number.cast(pl.String)).otherwise(text)
    return ids.to_frame("id").select(loose.hash()).to_series().to_numpy()
