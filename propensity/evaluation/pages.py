"""Brings the slots of each page together, wherever they are in the log."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import polars as pl

from propensity.evaluation.findings import Counted, Findings
from propensity.evaluation.log_file import LogFile, inapplicable
from propensity.evaluation.options import LogOptions
from propensity.evaluation.rows import Mask, Rows, given
from propensity.model.errors import InvalidInput, shown
from propensity.model.spec import MAX_SLOTS, Slate
from propensity.model.wording import option
from propensity.tables import columns
from propensity.tables.cells import Chunk, all_within
from propensity.tables.grouping import Buckets
from propensity.tables.table import Column

_WITH_A_BAD_SLOT = Counted(
    "skipped_pages",
    "Rows that were left out because their page has a bad row",
    "A page counts whole or not at all.",
)


def want_pages(file: LogFile) -> None:
    if file.has_own_pages:
        if file.options.slate not in (None, "event_id"):
            raise inapplicable("slate", f"{file.table.name} has the service's own pages")
        _want_own_pages(file)
        return
    file.want("slate")
    if (position := file.position("position")) is not None:
        file.add("slot", Column(position, numeric=True), "position")

    def step(chunk: Chunk, rows: Rows) -> Rows:
        page = chunk.ids("slate")
        _refuse_long_pages(page, file.name_of("slate"))
        return rows.replace(page=page, position=None if position is None else _whole(chunk, "slot"))

    file.then(step)


def _want_own_pages(file: LogFile) -> None:
    for key, name in (("slot", "position"), ("slots", "slots"), ("θ", "position_weight")):
        position = columns.named(file.table, name)
        assert position is not None
        file.add(key, Column(position, numeric=True), name if key == "slot" else None)

    def step(chunk: Chunk, rows: Rows) -> Rows:
        """Rows from before the experiment had a slate are pages of one."""
        weights = chunk.numbers("θ", if_empty=None).fill_null(1.0)
        chunk.reject(weights <= 0, "θ", "is not a position's weight; give a number above 0")
        return rows.replace(
            page=given(rows.event_id),
            position=_whole(chunk, "slot", optional=True).fill_null(1),
            slots=_whole(chunk, "slots", optional=True).fill_null(1),
            position_weight=weights,
        )

    file.then(step)


def _whole(chunk: Chunk, key: str, *, optional: bool = False) -> pl.Series:
    remedy = f"give a whole number from 1 to {MAX_SLOTS}"
    values = chunk.numbers(key, if_empty=None if optional else f"is empty; {remedy}", remedy=remedy)
    whole = values.cast(pl.Int32, strict=False)
    if not (all_within(values, 0, MAX_SLOTS) and (whole == values).all()):
        is_wrong = (values < 0) | (values > MAX_SLOTS) | (whole != values)
        chunk.reject(is_wrong, key, f"is not a position; {remedy}")
    return whole


def _refuse_long_pages(page: pl.Series, name: str) -> None:
    counts = page.drop_nulls().alias("page").value_counts().filter(pl.col("count") > MAX_SLOTS)
    if counts.height:
        raise InvalidInput(
            "page_too_long",
            f"over {MAX_SLOTS} rows have {shown(counts['page'].min())} in the column "
            f"{shown(name)}, and a page has at most that many; set {option('slate')} to a column "
            "with one value for each page shown",
        )


def whole_pages(
    stream: Iterable[Rows], options: LogOptions, findings: Findings, scratch: Path
) -> Iterator[Rows]:
    """Pages with a bad or unwanted slot are left out. Single decisions pass through.

    The service's pages say their size, so those that lie whole in one chunk pass at once. All
    other slots wait, on disk if they are many, until the log has ended.
    """
    with closing(Buckets("page", scratch)) as waiting:
        for rows in stream:
            if rows.page is None:
                yield rows
                continue
            is_whole = _lie_whole(rows)
            if not is_whole.all():
                waiting.add(rows.filter(~is_whole).to_frame().drop_nulls("page"))
            if is_whole.any():
                rows = rows.filter(is_whole)
                rows = rows.replace(is_first=given(rows.position).fill_null(1) == 1)
                yield _finished(rows, options, findings)
        for frame in waiting.whole():
            if frame.height:
                yield _finished(_assembled(frame, options, findings), options, findings)


def _lie_whole(rows: Rows) -> Mask:
    """The rows of pages whose slots follow each other here, from the first to the last."""
    if rows.slots is None:
        return np.zeros(len(rows), np.bool_)
    page, at = given(rows.page), np.arange(len(rows))
    position, slots = (
        cells.fill_null(0).to_numpy() for cells in (given(rows.position), rows.slots)
    )
    follows = (page == page.shift(1)).fill_null(False).to_numpy().copy()
    follows[1:] &= (position[1:] == position[:-1] + 1) & (slots[1:] == slots[:-1])
    starts = at[~follows]
    sizes = np.diff(starts, append=len(rows))
    return np.repeat((position[starts] == 1) & (slots[starts] == sizes), sizes)


def _assembled(frame: pl.DataFrame, options: LogOptions, findings: Findings) -> Rows:
    """`frame` has all the slots of its pages."""
    page, position, slots = pl.col("page"), pl.col("position"), pl.col("slots")
    for name in ("position", "slots"):
        if name not in frame.columns:
            frame = frame.with_columns(pl.lit(None, pl.Int32).alias(name))
    if frame["position"].has_nulls():  # with no positions, slots are in the order of their rows
        in_order = pl.struct("file", "line").rank("ordinal").over(page).cast(pl.Int32)
        frame = frame.with_columns(position.fill_null(in_order))
    key = page.hash()
    if frame["slots"].count():  # an event id of the service's can come again, for another page
        turn = pl.when(slots.is_not_null()).then(pl.int_range(pl.len()).over(page, position, slots))
        key = pl.struct(page, slots, turn.alias("turn")).hash()
    frame = frame.with_columns(key=key).sort("key", position, "file", "line")
    keys = frame.drop_in_place("key").to_numpy()
    is_first = np.append(True, keys[1:] != keys[:-1])
    starts = np.flatnonzero(is_first)
    sizes = np.diff(starts, append=len(keys))
    if options.slate is not None and sizes.max() > MAX_SLOTS:
        _refuse_long_pages(frame["page"], options.slate)

    rows = Rows.from_frame(frame)
    places, stated = frame["position"].to_numpy(), frame["slots"].to_numpy()
    last = np.repeat(places[starts + sizes - 1], sizes)
    found = np.repeat(sizes, sizes)
    is_out = _marked(rows.is_bad, len(rows)) | _marked(rows.is_unwanted, len(rows))
    is_sound = ~_on_any_slot(is_out, starts)
    is_repeat = ~is_first & (places == np.roll(places, 1))
    is_cut = ~np.isnan(stated.astype(float)) & ((found != stated) | (last != stated))
    is_bad = _marked(rows.is_bad, len(rows))
    for faulty, reason in (
        (is_repeat, "comes twice on its page; give each page its own id, and each slot one row"),
        (is_cut & ~is_repeat, "is on a page that lacks some of its slots; keep pages whole"),
    ):
        if (faulty := faulty & is_sound).any():
            column = findings.columns().get("position", "position")
            findings.bad_rows.add(frame.filter(faulty), column, "position", reason)
            is_bad = is_bad | faulty
    from_zero = np.repeat(places[starts] == 0, sizes)
    return rows.replace(
        is_first=pl.Series(is_first),
        position=pl.Series(places + from_zero),
        slots=pl.Series(last + from_zero),
        is_bad=pl.Series(is_bad),
    )


def _finished(rows: Rows, options: LogOptions, findings: Findings) -> Rows:
    is_first = given(rows.is_first)
    starts = np.flatnonzero(is_first.to_numpy())
    is_bad, is_unwanted = _marked(rows.is_bad, len(rows)), _marked(rows.is_unwanted, len(rows))
    spoiled = _on_any_slot(is_bad, starts)
    _refuse_split_pages(rows.filter(~spoiled), findings)
    orphans = int(np.count_nonzero(spoiled & ~is_bad & ~is_unwanted))
    findings.left_out += orphans
    findings.count(_WITH_A_BAD_SLOT, orphans)
    rows = rows.replace(is_bad=None, is_unwanted=None, page=None)
    rows = rows.filter(~spoiled & ~_on_any_slot(is_unwanted, starts))

    positions = given(rows.position).fill_null(1).to_numpy()
    weights = options.position_weights or Slate(size=MAX_SLOTS).weights
    if (longest := int(positions.max(initial=0))) > len(weights):
        raise InvalidInput(
            "too_few_position_weights",
            f"the log has position {longest}, and {option('position_weights')} has "
            f"{len(weights)} weights; give one for each position",
        )
    in_use = pl.Series(np.array(weights)[positions - 1])
    if rows.position_weight is not None and options.position_weights is None:
        in_use = rows.position_weight.fill_null(in_use)
    return rows.replace(position_weight=in_use)


def _refuse_split_pages(rows: Rows, findings: Findings) -> None:
    """What is read once for a page must be the same on all its slots."""
    for role, cells in (("by", rows.segment), ("row_weight", rows.events)):
        if cells is not None and (cells.ne_missing(cells.shift(1)) & ~given(rows.is_first)).any():
            names = findings.columns()
            role = "keep_probability" if role not in names else role
            raise inapplicable(role, f"{shown(names[role])} differs between the slots of a page")


def _marked(marks: pl.Series | None, rows: int) -> Mask:
    return np.zeros(rows, np.bool_) if marks is None else marks.fill_null(False).to_numpy()


def _on_any_slot(marks: Mask, starts: np.ndarray) -> Mask:
    if not marks.any():
        return marks
    return np.repeat(np.logical_or.reduceat(marks, starts), np.diff(starts, append=len(marks)))
