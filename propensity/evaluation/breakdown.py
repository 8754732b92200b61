"""Reads what an evaluation is split or grouped by: units, segments, days and further metrics."""

from collections.abc import Collection
from datetime import date
from typing import Final

import numpy as np
import polars as pl

from propensity.evaluation.log_file import LogFile, inapplicable
from propensity.evaluation.options import EvaluationOptions
from propensity.evaluation.result import MISSING
from propensity.evaluation.rewards import earned
from propensity.evaluation.rows import Rows, nulls
from propensity.model.errors import InvalidInput, shown
from propensity.model.wording import option
from propensity.tables import columns
from propensity.tables.cells import Chunk
from propensity.tables.table import Column

DAY: Final = "day"
_MICROS_A_DAY = 86_400_000_000
_MOST_GROUPINGS = 20
_NO_GROUPING = ("action", "propensity", "reward", "estimate", "event_id", "time", "user", "cost")


def want_unit(file: LogFile, chosen: str | None, default: str) -> None:
    """`default` is `user`, `context` or `row`. Only a `chosen` column must be there."""
    name = chosen or default
    if name == "row":
        return
    position = columns.named(file.table, name) if chosen else None
    if position is None and name == "user":
        position = next(iter(columns.candidates(file.table, "user")), None)
    elif position is None and name == "context":
        position = file.position("context")
    elif position is None:
        position = columns.named(file.table, f"attribute_{name}")
    if position is None:
        if chosen and not file.is_own:
            columns.find(file.table, "unit", chosen)  # refuses
        file.want_as_label("context")
        return
    file.add("unit", Column(position, lists=True), "unit")
    # R writes a missing user as NA. In another column, such as a country, that may be a value.
    is_user = position in columns.candidates(file.table, "user")
    has_na = is_user and file.table.spreadsheet and not file.is_own

    def step(chunk: Chunk, rows: Rows) -> Rows:
        if (units := chunk.raw["unit"]).dtype.is_integer():
            return rows.replace(unit=units)
        units = chunk.text("unit")
        if file.table.spreadsheet:
            units = units.str.strip_chars()
        is_empty = (units == "") | (units == "NA") if has_na else units == ""
        if is_empty.any():
            units = units.set(is_empty.fill_null(False), None)
        return rows.replace(unit=units)

    file.then(step)


def want_segments(file: LogFile, options: EvaluationOptions, *, is_served: bool) -> None:
    """The service's own log always gives its days, from which its pace is known."""
    if options.by == DAY:
        file.want("time")
        file.then(lambda chunk, rows: rows.replace(day=_days(chunk.times("time"))))
        if options.segment is not None:
            day = _day(options.segment)
            file.leave_out(lambda chunk: _days(chunk.times("time")) != day)
        return
    if (options.days or is_served) and (position := file.sole("time")) is not None:
        file.add("time", Column(position, times=True), "time" if options.days else None)
        file.then(lambda chunk, rows: rows.replace(day=_days(chunk.parse_times("time"))))
    if options.by is not None:
        _want_column(file, options.by, options.segment)


def _want_column(file: LogFile, name: str, only: str | None) -> None:
    position = columns.named(file.table, f"attribute_{name}") if file.is_own else None
    if position is None:
        position = columns.named(file.table, name)
    if position is None and not file.is_own:
        columns.find(file.table, "segments", name)  # refuses
    if position is not None:
        file.want_as_label("action")
        for role in ("action", "reward", "cost", "propensity"):
            if file.wants(role) and file.name_of(role) == file.table.columns[position]:
                why = f"{shown(name)} is the {role}, and a segment must be known before the draw"
                raise inapplicable("by", why)
        file.add("by", Column(position), "by")

    def values(chunk: Chunk) -> pl.Series:
        if position is None:  # the service logged these rows without the attribute
            return nulls(chunk.raw.height).cast(pl.String)
        return chunk.ids("by", optional=True)

    if only is not None:
        file.leave_out(lambda chunk: values(chunk).fill_null(MISSING) != only)
    file.then(lambda chunk, rows: rows.replace(segment=values(chunk)))


def want_metrics(file: LogFile, names: Collection[str] | None, elsewhere: Collection[str]) -> None:
    """Without `names`, those that the service logged. `elsewhere` are not the log's to give."""
    logged = columns.prefixed(file.table, "metric") if file.is_own else {}
    found = {}
    for name in logged if names is None else names:
        if name in elsewhere:
            continue
        position = logged.get(name, columns.named(file.table, name))
        if position is None and not file.is_own:
            position = columns.find(file.table, "metric", name)
        if position is not None:
            file.add(f"metric:{name}", Column(position, numeric=True), f"metric_{name}")
            found[name] = position in logged.values()

    def read(chunk: Chunk, name: str) -> pl.Series:
        if found[name]:  # the service leaves it empty until its window has closed
            return chunk.numbers(f"metric:{name}", if_empty=None)
        return earned(file, chunk, f"metric:{name}")

    if found:
        file.then(lambda chunk, rows: rows.replace(metrics={n: read(chunk, n) for n in found}))


def groupings(file: LogFile) -> list[str]:
    """Names that `by` could take."""
    names = [name for _, name in columns.outer_columns(file.table)]
    if file.is_own:
        found = [n.removeprefix("attribute_") for n in names if n.startswith("attribute_")]
    else:
        used = {name for role, name in file.findings.uses if role not in ("by", "context")}
        found = [
            name
            for name in names
            if name not in used
            and not columns.is_index(name)
            and not any(columns.could_be(role, name) for role in _NO_GROUPING)
        ][:_MOST_GROUPINGS]
    return found + [DAY] * (file.sole("time") is not None)


def _days(times: pl.Series) -> pl.Series:
    micros = times.to_physical()
    if micros.has_nulls():
        return (micros // _MICROS_A_DAY).cast(pl.Int32)
    return pl.Series((micros.to_numpy() // _MICROS_A_DAY).astype(np.int32))  # thrice as fast


def _day(text: str) -> int:
    try:
        return (date.fromisoformat(text) - date(1970, 1, 1)).days
    except ValueError:
        detail = f"{option('segment')} is {shown(text)}, which is no day; write it as 2026-05-01"
        raise InvalidInput("invalid_request", detail) from None
