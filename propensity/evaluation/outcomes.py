"""Joins a table of outcomes to a log's decisions, in bounded memory.

Both tables are dealt into buckets by event id, and Polars joins one bucket at a time.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing

import polars as pl

from propensity.evaluation.findings import Counted, Findings
from propensity.evaluation.log_file import LogFile
from propensity.evaluation.options import EvaluationOptions
from propensity.evaluation.outcome_table import (
    ACTION,
    PLACE,
    REWARD,
    SLOT,
    TIME,
    OutcomeTable,
    own_reward,
)
from propensity.evaluation.rows import Rows
from propensity.evaluation.spelling import lookalike_notice, loosened, shifted_positions, tidied
from propensity.model.errors import InvalidInput, shown
from propensity.model.wording import option
from propensity.tables import columns
from propensity.tables.cells import Chunk
from propensity.tables.grouping import Buckets
from propensity.tables.reader import Reader
from propensity.tables.source import Notice, Source
from propensity.tables.table import Column

_EXAMPLES = 3
# The same for 42, 042 and 42.0, and for Ab and AB, so that such ids meet in one bucket.
_STEM = pl.col("event_id").str.to_lowercase().str.strip_chars("0.")
_CHANCE_LOOKALIKES = 0.001  # among short ids, this share may look alike and yet differ
_ENOUGH_OUTCOMES = 30  # that one of them should be at the first position


class Outcomes:
    """`bind` each file of the log, and pass all its rows through `joined`."""

    def __init__(
        self,
        sources: Sequence[Source],
        options: EvaluationOptions,
        reader: Reader,
        findings: Findings,
    ) -> None:
        self._table = OutcomeTable(sources, options, reader, findings)
        self._options, self._findings = options, findings
        self._buckets = Buckets(_STEM, reader.scratch)
        self._is_loaded = False
        self._matched = self._unmatched = self._lookalikes = 0
        self._lookalike: tuple[str, str] | None = None  # an outcome's id, and the log's
        self._examples: dict[str, list[str]] = {"outcomes": [], "log": []}
        self._positions: dict[str, set[float]] = {"outcomes": set(), "log": set()}  # the ends

    @property
    def has_reward(self) -> bool:
        return self._table.has_reward

    @property
    def metrics(self) -> dict[str, str]:
        return self._table.metrics

    def bind(self, file: LogFile) -> None:
        table = self._table
        if file.has_own_pages or file.position("event_id") is not None or not file.is_paged:
            file.want("event_id")
        else:  # a page's id serves as its event id
            file.add("event_id", Column(file.position("slate") or 0), "event_id")
        if not self._is_loaded:
            self._is_loaded = True
            for frame in table.read(file):
                self._buckets.add(frame.drop_nulls("event_id"))
                self._unmatched += frame["event_id"].null_count()
        if table.slot is not None:
            if (position := file.position(table.slot)) is None:
                raise columns.missing(file.table, table.slot, settable=True)
            file.add(SLOT, Column(position, table.slot == "position"), table.slot)
        if table.has_reward and (own := own_reward(file)) is not None:
            message = (
                f"Rewards come from {table.name}, so the log's column "
                f"{shown(file.table.columns[own])} was not used."
            )
            file.findings.note(Notice(code="ignored_columns", message=message))

        def step(chunk: Chunk, rows: Rows) -> Rows:
            ids = tidied(chunk.ids("event_id"))
            return rows.replace(event_id=ids, outcome_slot=table.slots(chunk))

        file.then(step)

    def joined(self, stream: Iterable[Rows]) -> Iterator[Rows]:
        with closing(self._buckets):
            for rows in stream:
                self._buckets.add(rows.to_frame().drop_nulls("event_id"))
            for frame in self._buckets.whole():
                if (found := self._join(frame)) is not None:
                    yield found
        self._report_unmatched()
        self._findings.note(*self._doubts())

    def _join(self, frame: pl.DataFrame) -> Rows | None:
        """`frame` has all the outcomes and all the decisions of its event ids."""
        table, keys, values = self._table, self._keys, self._table.values
        if PLACE not in frame.columns:
            empty = dict.fromkeys(values, pl.lit(None, pl.Float64))
            frame = frame.with_columns(**empty, **{PLACE: pl.lit(None, pl.Int64)})
        theirs = [PLACE, *values, *({ACTION, TIME} & set(frame.columns))]
        is_outcome = frame[PLACE].is_not_null()
        outcomes = frame.select(*keys, *theirs).filter(is_outcome)
        decisions = frame.drop(theirs).filter(~is_outcome)
        if ACTION in outcomes.columns and "action" in decisions.columns:
            self._count_other_actions(outcomes.join(decisions.select(*keys, "action"), on=keys))
        outcomes = self._combined(outcomes)
        joined = decisions.join(outcomes, on=keys, how="left", maintain_order="left")
        places = joined[PLACE].drop_nulls()
        if places.n_unique() < len(places):
            self._refuse_shared(joined.drop_nulls(PLACE).filter(pl.col(PLACE).is_duplicated()))
        self._matched += len(places)
        if len(places) < outcomes.height:
            self._count_unmatched(outcomes.filter(~pl.col(PLACE).is_in(places.implode())), joined)
        if not self._matched:
            self._keep_examples("log", decisions)
        for side, part in (("outcomes", outcomes), ("log", decisions)):
            if table.slot == "position" and len(found := part[SLOT].drop_nulls().to_numpy()):
                self._positions[side] |= {found.min(), found.max()}
        if not decisions.height:
            return None
        default = self._options.missing_reward or 0.0
        rows = Rows.from_frame(joined.drop(PLACE, "count", SLOT, *values, strict=False))
        metrics = {name: joined[key].fill_null(0.0) for name, key in table.metrics.items()}
        reward = joined[REWARD].fill_null(default) if table.has_reward else rows.reward
        return rows.replace(reward=reward, metrics={**rows.metrics, **metrics})

    @property
    def _keys(self) -> list[str]:
        return ["event_id"] if self._table.slot is None else ["event_id", SLOT]

    def _combined(self, outcomes: pl.DataFrame) -> pl.DataFrame:
        """One row for each decision. Outcomes are in the order of their lines."""
        cells, way, keys = pl.col(self._table.values), self._options.combine, self._keys
        if outcomes["event_id"].n_unique() == outcomes.height:
            return outcomes.select(*keys, cells, PLACE, count=pl.lit(1))
        if TIME in outcomes.columns:
            outcomes = outcomes.sort(TIME, PLACE, nulls_last=True)
        total = pl.when(cells.count() > 0).then(cells.sum())
        combined = {"sum": total, "max": cells.max()}.get(way or "", cells.first(ignore_nulls=True))
        grouped = outcomes.group_by(keys).agg(combined, pl.col(PLACE).first(), count=pl.len())
        if way is None and grouped.height < outcomes.height:
            first = grouped.filter(pl.col("count") > 1).bottom_k(1, by=PLACE)
            places = outcomes.join(first, on=keys, how="semi")[PLACE].sort()
            raise InvalidInput(
                "repeated_outcome",
                f"{self._table.describe(places[1])}: the event {shown(first['event_id'][0])} "
                f"also has an outcome in {self._table.describe(places[0])}; keep one, or set "
                f"{option('combine', 'first')}, {option('combine', 'sum')} or "
                f"{option('combine', 'max')}",
            )
        return grouped

    def _refuse_shared(self, decisions: pl.DataFrame) -> None:
        first = decisions.filter(pl.col(PLACE) == pl.col(PLACE).min())
        raise InvalidInput(
            "ambiguous_outcome",
            f"{self._table.describe(first[PLACE][0])}: the event "
            f"{shown(first['event_id'][0])} has {first.height:,} rows in the log, and its outcome "
            "would count for each; give both tables a `position` column, or the log one row for "
            "each event",
        )

    def _count_other_actions(self, pairs: pl.DataFrame) -> None:
        theirs, ours = (loosened(tidied(pairs[key].cast(pl.String))) for key in (ACTION, "action"))
        others = Counted(
            "outcome_of_other_action",
            f"Rows of {self._table.name} that name another action than their decision's",
            "They were counted for that decision. Remove them if they are of other items, or if "
            "the column tells kinds of event and only one kind is the reward.",
        )
        self._findings.count(others, int(((theirs != ours) & (theirs != "")).sum()))

    def _count_unmatched(self, outcomes: pl.DataFrame, joined: pl.DataFrame) -> None:
        self._unmatched += int(outcomes["count"].sum())
        self._keep_examples("outcomes", outcomes)
        stems = outcomes.select(_STEM).to_series().implode()
        bare = joined.select("event_id", PLACE).filter(pl.col(PLACE).is_null(), _STEM.is_in(stems))
        theirs, ours = (
            pl.DataFrame({"loose": loosened(ids), side: ids})
            for side, ids in (("theirs", outcomes["event_id"]), ("ours", bare["event_id"].unique()))
        )
        pairs = theirs.join(ours, on="loose").filter(pl.col("theirs") != pl.col("ours"))
        if pairs.height:
            self._lookalikes += pairs.height
            first = pairs.select("theirs", "ours").sort(pl.all()).row(0)
            self._lookalike = min(self._lookalike or first, first)

    def _keep_examples(self, side: str, part: pl.DataFrame) -> None:
        ids = {*self._examples[side], *part["event_id"].bottom_k(_EXAMPLES)}
        self._examples[side] = sorted(ids)[:_EXAMPLES]

    def _report_unmatched(self) -> None:
        name, slot = self._table.name, self._table.slot
        theirs, ours = map(columns.listed, self._examples.values())
        if self._unmatched and not self._matched and ours:
            beside = f", or the {slot}s," * (slot is not None)
            raise InvalidInput(
                "no_overlap",
                f"{name} has none of the log's events. It has {theirs or 'empty ids'} where the "
                f"log has {ours}; spell the ids{beside} alike (they are text, so 7, 7.0 and 007 "
                f"differ), or set {option('event_id')} to another column",
            )
        unmatched = Counted(
            "unmatched_outcomes",
            f"Rows of {name} that match no decision, such as {theirs or 'those with no id'}",
            "They were not used. Check that the log covers them, and that ids are spelled alike.",
        )
        self._findings.count(unmatched, self._unmatched)

    def _doubts(self) -> Iterator[Notice]:
        name = self._table.name
        if not self._matched and not self._unmatched:
            message = f"{name} has no rows, so no decision has an outcome. Check its export."
            yield Notice(code="no_outcomes", message=message, voids=True)
        if self._lookalike is not None:
            more = f", and {self._lookalikes - 1:,} more like it" * (self._lookalikes > 1)
            voids = self._lookalikes > _CHANCE_LOOKALIKES * self._matched
            yield lookalike_notice(name, "event", *self._lookalike, more=more, voids=voids)
        theirs, ours = self._positions.values()
        if theirs and ours and (min(theirs) == 0) != (min(ours) == 0):
            overhangs = min(theirs) == 0 or max(theirs) > max(ours)
            if overhangs or self._matched >= _ENOUGH_OUTCOMES:
                yield shifted_positions(name, int(min(theirs)), int(min(ours)))
