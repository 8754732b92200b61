"""Joining outcomes to their decisions, with memory that does not grow with the log.

An outcome belongs to the latest decision of its event id that was made at or before it. It counts
if it came within that decision's window for its metric, and once for each slot and reward id.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Final, NamedTuple

import numpy as np
import polars as pl

from app.store.archive.files import KEY, TIME_US, File, gathered, span
from propensity.tables.formats.archive import NO_LIMITS, VALUES_SCHEMA, read_log
from propensity.tables.log_format import closes_us
from propensity.tables.table import LINE

ROWS_AT_ONCE: Final = 500_000
_TIME: Final = pl.Datetime("us", "UTC")
_OF_A_DECISION: Final = (*KEY, "position", "action", "metric_window", "metric_combine")


class Join(NamedTuple):
    """A file of decisions whose metrics are wanted. Times are in µs, and ends are exclusive."""

    file: File
    outcomes_end_us: int  # no outcome from then on is needed
    # Outcomes with no decision are counted with the file in whose stretch of time they came.
    strays_us: tuple[int, int]


class Joined(NamedTuple):
    values: pl.DataFrame  # of VALUES_SCHEMA
    unmatched: int


def join(
    tasks: Sequence[Join],
    decisions: Sequence[File],
    outcomes: Sequence[File],
    window_us: int,
    scratch: Path,
) -> Iterator[Joined]:
    """A result for each task. `decisions` reach the longest window beyond the tasks, both ways."""
    first_us = min(task.file.part.first_us for task in tasks)
    end_us = max(task.outcomes_end_us for task in tasks)
    files = [file for file in outcomes if file.part.overlaps(first_us, end_us - 1)]
    chunks = _of_interest(chain.from_iterable(map(File.chunks, files)), tasks) if files else ()
    strays = np.zeros(len(tasks), np.int64)
    stretches = np.array([task.strays_us for task in tasks])
    spilled: list[tuple[Path, int, int]] = []
    for chunk in gathered(chunks, ROWS_AT_ONCE):
        chunk = with_decision_times(chunk, decisions, window_us)
        alone = chunk.filter(pl.col("decision_time").is_null()).select(TIME_US.sort()).to_series()
        strays += np.diff(np.searchsorted(alone.to_numpy(), stretches))[:, 0].clip(0)
        # From here on `time` is the decision's, so that the two sides share their key.
        owned = chunk.rename({"time": "came", "decision_time": "time"}).drop_nulls("time")
        if owned.height:
            spilled.append((scratch / f"outcomes-{len(spilled)}.parquet", *span(owned)))
            owned.sort("time").write_parquet(spilled[-1][0], row_group_size=20_000)
    for task, count in zip(tasks, strays, strict=True):
        part = task.file.part
        paths = [path for path, *times in spilled if part.overlaps(*times)]
        values, unmatched = _values(task.file, paths)
        yield Joined(values, unmatched + int(count))
    for path, *_ in spilled:
        path.unlink()


def with_decision_times(
    outcomes: pl.DataFrame, decisions: Sequence[File], window_us: int
) -> pl.DataFrame:
    """Fill in `decision_time` where it is null, from the decisions of the last `window_us`."""
    is_known = pl.col("decision_time").is_not_null()
    unknown = outcomes.filter(~is_known).sort("time")
    if unknown.is_empty():
        return outcomes
    first_us, last_us = span(unknown)
    files = [file for file in decisions if file.part.overlaps(first_us - window_us, last_us)]
    ids = unknown.select("event_id").unique()
    for keys in gathered(chain.from_iterable(file.chunks(KEY) for file in files), ROWS_AT_ONCE):
        if (found := keys.join(ids, on="event_id", how="semi")).height:
            latest = unknown.select(KEY).join_asof(
                found.sort("time").with_columns(found=pl.col("time")),
                on="time",
                by="event_id",
                tolerance=f"{window_us}us",
                check_sortedness=False,
            )["found"]
            unknown = unknown.with_columns(decision_time=pl.max_horizontal("decision_time", latest))
    return pl.concat([outcomes.filter(is_known), unknown])


def _of_interest(chunks: Iterable[pl.DataFrame], tasks: Sequence[Join]) -> Iterator[pl.DataFrame]:
    """When only a few files are new, most of a long window's outcomes need no search."""
    if sum(task.file.part.size for task in tasks) > 4 * ROWS_AT_ONCE:
        yield from chunks
        return
    ids = pl.concat(
        chunk.unique() for task in tasks for chunk in task.file.chunks(["event_id"])
    ).to_series()
    start_us, end_us = min(t.strays_us[0] for t in tasks), max(t.strays_us[1] for t in tasks)
    may_be_stray = TIME_US.is_between(start_us, end_us) & pl.col("decision_time").is_null()
    for chunk in gathered(chunks, ROWS_AT_ONCE):
        yield chunk.filter(may_be_stray | pl.col("event_id").is_in(ids.implode()))


def _values(file: File, spilled: list[Path]) -> tuple[pl.DataFrame, int]:
    """The file's values, and how many outcomes of its decisions were late or fit no slot."""
    none = pl.DataFrame(schema=VALUES_SCHEMA), 0
    if not spilled:
        return none
    first, last = (pl.lit(us).cast(_TIME) for us in (file.part.first_us, file.part.last_us))
    scan = pl.scan_parquet(spilled, glob=False, hive_partitioning=False)
    outcomes = (
        scan.filter(pl.col("time").is_between(first, last)).collect().with_row_index("number")
    )
    if outcomes.is_empty():
        return none
    columns = {name: pl.col(name) for name in _OF_A_DECISION}
    fitting, met = [], []
    for rows in read_log([file.source], columns, NO_LIMITS):
        pairs = outcomes.join(rows, on=KEY, suffix="_logged")
        met.append(pairs["number"].unique())
        rule = pl.col("metric_combine").map.get(pl.col("metric"))
        fitting.append(
            pairs.filter(_fits()).select(LINE, "metric", "came", "value", "reward_id", combine=rule)
        )
    counted = pl.concat(fitting)
    once = counted.sort("came").unique(
        [LINE, "metric", "reward_id"], keep="first", maintain_order=True
    )
    value, rule = pl.col("value"), pl.col("combine").first()
    combined = (
        pl.when(rule == "sum").then(value.sum()).when(rule == "max").then(value.max())
    ).otherwise(value.first())
    values = once.group_by(LINE, "metric").agg(value=combined).sort(LINE, "metric")
    return values.cast(VALUES_SCHEMA), pl.concat(met).n_unique() - counted.height


def _fits() -> pl.Expr:
    """Whether an outcome names this row's slot and came in time. It fits one row at most."""
    position, action = pl.col("position"), pl.col("action")
    return (
        (position.is_null() | (position == pl.col("position_logged").fill_null(1)))
        & (action.is_null() | (action == pl.col("action_logged")))
        & (position.is_not_null() | action.is_not_null() | pl.col("position_logged").is_null())
        & (pl.col("came").dt.epoch("us") < closes_us(pl.col("metric")))
    )
