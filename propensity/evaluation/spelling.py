"""Ids that are spelled one way in a log and another way elsewhere."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from propensity.evaluation.lookup import Ids
from propensity.evaluation.rows import Mask
from propensity.model.context import FALLBACK_CONTEXT, Indices
from propensity.model.errors import InvalidInput, shown
from propensity.model.wording import option
from propensity.tables.columns import could_be, listed
from propensity.tables.source import Notice

_EXAMPLES = 3
_MOST_REMEMBERED = 1_000
_ROUNDED = r"^\d(\.\d+)?[eE]\+\d\d$"  # as in 1.23457E+17


def tidy(id_: str) -> str:
    """Without the differences that the eye cannot see."""
    return unicodedata.normalize("NFC", id_.strip()).replace("\u00a0", " ")


def tidied(ids: pl.Series) -> pl.Series:
    """As `tidy`, for many."""
    ids = ids.str.strip_chars()
    if (ids.str.len_bytes() != ids.str.len_chars()).any():
        ids = ids.str.normalize("NFC").str.replace_all("\u00a0", " ", literal=True)
    return ids


def loosened(ids: pl.Series) -> pl.Series:
    """Alike for what spreadsheets make of one id: 042, 42.0 and 4.2e1; Ab and AB."""
    text = pl.col("id").str.strip_chars().str.to_lowercase().str.replace(r"^(\d+)\.0+$", "$1")
    number = text.cast(pl.Float64, strict=False)
    # Beyond this, neighbouring integers are one float.
    loose = pl.when(number.abs() < 2**53).then(number.cast(pl.String)).otherwise(text)
    return ids.to_frame("id").select(loose).to_series()


def lookalike_notice(
    table: str, role: str, theirs: str, ours: str, *, more: str = "", voids: bool = True
) -> Notice:
    message = (
        f"{table} has the {role} {shown(theirs)} where the log has {shown(ours)}{more}. Ids are "
        "text, so these count as different. If they are the same, spell them alike."
    )
    return Notice(code="lookalike_ids", message=message, voids=voids)


def shifted_positions(table: str, theirs: int, ours: int) -> Notice:
    """With the first position in each."""
    message = (
        f"The positions in {table} start at {theirs} and the log's at {ours}, so slots may have "
        "been taken for their neighbours. Count positions alike in both. If they are alike, remove "
        "the rows at a position that only one of them has."
    )
    return Notice(code="shifted_positions", message=message, voids=True)


@dataclass(frozen=True)
class Spelling:
    """How a log's ids matched one column of a table."""

    table: str
    role: str  # `action`, or the key's name
    is_decisive: bool  # a miss changes the targets' probabilities, and not only the estimates
    ids: pl.Series  # the table's
    is_exact: Mask  # for each of those, whether the log has it letter for letter
    respelled: Mapping[str, int]  # the log's ids that match once tidied, with their places
    lookalikes: Mapping[str, int]  # those that only look like one of the table's
    absent: tuple[str, ...]  # a few of those that the table lacks

    def __add__(self, other: "Spelling") -> "Spelling":
        return replace(
            self,
            is_exact=self.is_exact | other.is_exact,
            respelled=_first({**self.respelled, **other.respelled}),
            lookalikes=_first({**self.lookalikes, **other.lookalikes}),
            absent=tuple(sorted({*self.absent, *other.absent})[:_EXAMPLES]),
        )

    def notices(self) -> Iterator[Notice]:
        is_seen = self.is_exact.copy()
        is_seen[list(self.respelled.values())] = True
        yield from self._no_overlap(is_seen)
        if self.is_decisive and could_be("position", self.role):
            seen = set(self.ids.filter(is_seen))
            if "0" in self.ids and "0" not in seen and "1" in seen:
                yield shifted_positions(self.table, 0, 1)
        spellings = Counter(self.respelled.values())
        for place in sorted(at for at in spellings if spellings[at] + self.is_exact[at] > 1)[:1]:
            ids = [self.ids[place]] * int(self.is_exact[place])
            ids += [id_ for id_, at in self.respelled.items() if at == place]
            message = (
                f"The log's {self.role} ids {listed(ids[:2])} look the same, and were taken as "
                f"one in {self.table}. If they are two, rename one."
            )
            yield Notice(code="merged_ids", message=message)
        # A log that has both spellings shows that they are two ids, unless one is a float of the
        # other: pandas writes floats in just those files that have a missing value.
        pairs = [
            (self.ids[at], id_)
            for id_, at in self.lookalikes.items()
            if not is_seen[at] or _without_zeros(id_) == _without_zeros(self.ids[at])
        ]
        if pairs:
            count = f"{len(pairs) - 1:,}" if len(self.lookalikes) < _MOST_REMEMBERED else "many"
            more = f", and {count} more like it" * (len(pairs) > 1)
            yield lookalike_notice(
                self.table, self.role, *min(pairs), more=more, voids=self.is_decisive
            )

    def _no_overlap(self, is_seen: Mask) -> Iterator[Notice]:
        theirs = self.ids.filter(self.ids != FALLBACK_CONTEXT).head(_EXAMPLES).to_list()
        if is_seen.any() or not self.absent or not theirs:
            return
        contrast = f"It has {listed(theirs)} where the log has {listed(self.absent)}"
        remedy = "spell the ids alike (they are text, so 7, 7.0 and 007 differ)"
        if theirs[0].startswith("["):
            remedy = "give each id of a list its own row"
        if self.role == "action":
            raise InvalidInput(
                "no_overlap",
                f"{self.table} has none of the log's actions. {contrast}; {remedy}, "
                f"or set {option('action')} to another column",
            )
        if self.is_decisive:
            message = (
                f"{self.table} has none of the log's {self.role} ids, so `*` answered every row. "
                f"{contrast}; {remedy}."
            )
            yield Notice(code="unmatched_keys", message=message, voids=True)


class Matcher:
    """Finds a log's ids among a table's. A misspelt one would pass for one that was left out."""

    def __init__(self, table: str, role: str, ids: Ids, *, is_decisive: bool) -> None:
        self.ids = ids
        self.spelling = Spelling(
            table, role, is_decisive, ids.texts, np.zeros(len(ids), np.bool_), {}, {}, ()
        )
        self._known_absent = pl.Series(dtype=pl.String)

    def places(self, ids: pl.Series) -> Indices:
        """−1 for an id that the table lacks. What the eye cannot see does not count."""
        places = self.ids.places(ids)
        if places.min(initial=0) >= 0:
            self.spelling.is_exact[places] = True
            return places
        is_missed = places < 0
        self.spelling.is_exact[places[~is_missed]] = True
        missed = ids.filter(is_missed).unique().drop_nulls()
        missed = missed.filter(~missed.is_in(self._known_absent.implode()))
        if not len(missed):
            return places
        is_found = (found := self.ids.places(tidied(missed))) >= 0
        absent = missed.filter(~is_found)
        if len(self._known_absent) < 10 * _MOST_REMEMBERED:
            self._known_absent = pl.concat([self._known_absent, absent], rechunk=True)
        self.spelling += replace(
            self.spelling,
            respelled=_sample(missed, found),
            lookalikes=_sample(absent, self.lookalikes(absent)),
            absent=tuple(absent.bottom_k(_EXAMPLES)),
        )
        return (
            np.where(is_missed, self.ids.places(tidied(ids)), places) if is_found.any() else places
        )

    def lookalikes(self, ids: pl.Series) -> Indices:
        """For each id, the place of one in the table that looks like it, or −1."""
        places = self._loose.find(loosened(ids))
        if (is_rounded := ids.str.contains(_ROUNDED).fill_null(False).to_numpy()).any():
            places = np.where((places < 0) & is_rounded, self._rounded.find(_rounded(ids)), places)
        return places

    @cached_property
    def _loose(self) -> "_Forms":
        return _Forms(loosened(self.ids.texts))

    @cached_property
    def _rounded(self) -> "_Forms":
        return _Forms(_rounded(self.ids.texts))


class _Forms:
    """Another form of each of a table's ids, which several may share."""

    def __init__(self, forms: pl.Series) -> None:
        self._ids = Ids(forms)
        self._originals = np.full(len(self._ids) + 1, -1, np.intp)  # the last answers the place −1
        self._originals[self._ids.places(forms)] = np.arange(len(forms))

    def find(self, forms: pl.Series) -> Indices:
        """The place of an id that has each form, or −1."""
        return self._originals[self._ids.places(forms)]


def _rounded(ids: pl.Series) -> pl.Series:
    """To the six digits that a spreadsheet saves of a long number."""
    return ids.cast(pl.Float64, strict=False).round_sig_figs(6).cast(pl.String).fill_null("")


def _sample(ids: pl.Series, places: Indices) -> dict[str, int]:
    found = pl.DataFrame({"id": ids, "place": places}).filter(places >= 0)
    return dict(found.bottom_k(_MOST_REMEMBERED, by="id").iter_rows())


def _first(places: Mapping[str, int]) -> dict[str, int]:
    return dict(sorted(places.items())[:_MOST_REMEMBERED])


def _without_zeros(id_: str) -> str:
    return re.sub(r"\.0+$", "", id_)
