"""Reads a log's propensities, in whichever form its column holds them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Final

import numpy as np
import polars as pl

from propensity.evaluation.log_file import LogFile, inapplicable
from propensity.evaluation.rows import Rows, given
from propensity.model.context import Floats
from propensity.model.errors import shown
from propensity.model.wording import option
from propensity.tables import columns
from propensity.tables.cells import FLOAT32_NOISE, Chunk, all_within
from propensity.tables.source import Notice

SMALLEST_PROPENSITY: Final = 1e-100  # so that weights and their sums stay finite
_KEY = "propensity"
_REMEDY = "give the probability with which the action was drawn, above 0 and at most 1"
_ARMS = {"0": 0, "0.0": 0, "false": 0, "1": 1, "1.0": 1, "true": 1}


def read_propensities(file: LogFile, chunk: Chunk, rows: Rows) -> Rows:
    scale = file.options.propensity_scale
    if chunk.holds_lists(_KEY):
        if scale in ("inverse", "treated"):
            raise inapplicable("propensity_scale", f"{shown(file.name_of(_KEY))} holds lists")
        values = _from_lists(file, chunk, rows)
    else:
        values = chunk.numbers(_KEY, if_empty=f"is empty; {_REMEDY}", remedy=_REMEDY)
        values = _rescaled(chunk, rows, values, scale) if scale else values
    values = checked(chunk, _KEY, values, with_hints=scale is None)
    if scale is None and not file.is_own and rows.action is not None:
        _weigh_treated_reading(file, chunk, rows.action, values)
    return rows.replace(propensity=values)


def checked(chunk: Chunk, key: str, values: pl.Series, *, with_hints: bool = False) -> pl.Series:
    if all_within(values, SMALLEST_PROPENSITY, 1):
        return values
    for outside, form, scale in (
        (values < 0, "logarithms", "log"),
        (values > 1 + FLOAT32_NOISE, "1 over that, and no percentages", "inverse"),
    ):
        hint = f", or if the column holds {form}, set {option('propensity_scale', scale)}"
        chunk.reject(outside, key, f"is not a propensity; {_REMEDY}{hint * with_hints}")
    chunk.reject(values == 0, key, f"is not a propensity; {_REMEDY}")
    too_small = f"is under {SMALLEST_PROPENSITY:g}, too small to have been drawn; correct it"
    chunk.reject(values < SMALLEST_PROPENSITY, key, too_small)
    return values.clip(upper_bound=1.0)


def _rescaled(chunk: Chunk, rows: Rows, values: pl.Series, scale: str) -> pl.Series:
    setting = option("propensity_scale", scale)
    if scale == "log":
        reason = f"is above 0, so it is no logarithm of a probability; check {setting}"
        chunk.reject(values > FLOAT32_NOISE, _KEY, reason)
        return values.exp()
    if scale == "inverse":
        reason = f"is below 1, so it is not 1 over a probability; check {setting}"
        chunk.reject(values < 1 - FLOAT32_NOISE, _KEY, reason)
        return 1 / values
    arms = arms_of(given(rows.action))
    chunk.reject(arms.is_null(), "action", f"is neither 0 nor 1, as {setting} needs; correct it")
    outside = (values < 0) | (values > 1)
    chunk.reject(outside, _KEY, "is not a probability of action 1; give one from 0 to 1")
    return values.zip_with((arms == 1).fill_null(True), 1 - values)


def _from_lists(file: LogFile, chunk: Chunk, rows: Rows) -> pl.Series:
    if rows.action is None:
        raise columns.missing(file.table, "action", settable=True)
    lists = chunk.lists(_KEY)
    if file.options.propensity_scale == "log":
        lists = lists.list.eval(pl.element().exp())
    reason = "does not sum to 1; give every action's probability, or the logged action's alone"
    chunk.reject((lists.list.sum() - 1).abs() > 0.011, _KEY, reason)  # 0.33 thrice will do
    places = rows.action.cast(pl.String).cast(pl.UInt32, strict=False)
    values = lists.list.get(places, null_on_oob=True)
    reason = (
        f"is no place in the list {shown(file.name_of(_KEY))}, which counts from 0; "
        "number all actions so, or give the logged action's probability alone"
    )
    chunk.reject(values.is_null(), "action", reason)
    return values


def arms_of(actions: pl.Series) -> pl.Series:
    """0 or 1, and null for any other action."""
    return actions.cast(pl.String).str.to_lowercase().replace_strict(_ARMS, default=None)


@dataclass(frozen=True)
class TreatedReading:
    """Whether the column is better read as the probability of action 1, on every row.

    If p is the logged action's probability, 1/p summed over the rows of action 0 is about the
    number of rows. If p is that of action 1, the same holds for 1/(1 − p).
    """

    column: str
    is_so_named: bool  # as studies of a treatment name their columns
    sums: Floats  # for each of the two readings, over all rows: Σ (x − 1) and Σ (x − 1)²

    def __add__(self, other: "TreatedReading") -> "TreatedReading":
        column, is_so_named = min(self.column, other.column), self.is_so_named or other.is_so_named
        return TreatedReading(column, is_so_named, self.sums + other.sums)

    def notices(self) -> Iterator[Notice]:
        as_logged, as_treated = np.abs(self.sums[:, 0]) / np.sqrt(self.sums[:, 1] + 1)
        if self.is_so_named:
            fits = as_logged > 0.5 and as_treated < as_logged / 3
        else:
            fits = as_logged > 4 and as_treated < 3
        if fits or (as_logged > 8 and as_treated < as_logged / 4):
            yield Notice(
                code="treated_propensity",
                message=f"The actions are 0 and 1, and the column {shown(self.column)} fits them "
                "better as the probability of action 1 than as that of the logged action. If it "
                f"is that on every row, set {option('propensity_scale', 'treated')}.",
                voids=bool(as_logged > 4),
            )


def _weigh_treated_reading(
    file: LogFile, chunk: Chunk, actions: pl.Series, values: pl.Series
) -> None:
    first = actions.head(20).drop_nulls().to_list()
    if any(str(action).lower() not in _ARMS for action in first):
        return
    arms, values = chunk.kept_of(arms_of(actions)), chunk.kept_of(values)
    if arms.has_nulls() or not len(arms):
        return
    is_untreated, p = (arms == 0).to_numpy(), values.to_numpy()
    gaps = is_untreated / np.stack([p, np.maximum(1 - p, 1e-9)]) - 1
    sums = np.stack([gaps.sum(axis=1), (gaps**2).sum(axis=1)], axis=1)
    names = [columns.plain(file.name_of(key)) for key in ("action", _KEY)]
    is_so_named = names[0].startswith("treat") and names[1] in ("propensityscore", "pscore")
    reading = TreatedReading(file.name_of(_KEY), is_so_named, sums)
    file.findings.add_evidence("treated", reading)
