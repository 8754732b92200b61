"""Joins a table of outcomes to a log's decisions, in bounded memory."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing

import polars as pl

from propensity.evaluation.findings import Counted, Findings, Use
from propensity.evaluation.log_file import LogFile
from propensity.evaluation.options import EvaluationOptions
from propensity.evaluation.rewards import cost_taken_as_reward, refuse_above
from propensity.evaluation.rows import Rows
from propensity.evaluation.spelling import tidied
from propensity.model.errors import InvalidInput, shown
from propensity.model.wording import option
from propensity.tables import columns
from propensity.tables.bad_rows import BadRows
from propensity.tables.cells import Cells, Chunk
from propensity.tables.grouping import Buckets
from propensity.tables.reader import Reader
from propensity.tables.source import Notice, Source
from propensity.tables.table import FILE, LINE, Column, Table

_KEYS = ["event_id", "outcome_slot"]
_LINE = "outcome line"
_REWARD = "outcome reward"
_EXAMPLES = 3
_LINES_A_FILE = 1 << 40  # so that one number tells an outcome's file and line


class Outcomes:
    """`bind` each file of the log, and pass all its rows through `joined`."""

    def __init__(
        self,
        sources: Sequence[Source],
        options: EvaluationOptions,
        reader: Reader,
        findings: Findings,
    ) -> None:
        self.has_reward = False
        self.metrics: dict[str, str] = {}  # those that the table holds, each with its key here
        self._name = sources[0].name
        self._sources, self._options, self._reader = sources, options, reader
        self._findings = findings
        self._buckets = Buckets("event_id", reader.scratch)
        self._is_loaded = False
        self._slot: str | None = None  # the role that tells an event's rows apart
        self._unmatched = self._matched = 0
        self._examples: dict[str, list[str]] = {"outcomes": [], "log": []}

    def bind(self, file: LogFile) -> None:
        if file.has_own_pages or file.position("event_id") is not None or not file.is_paged:
            file.want("event_id")
        else:  # a page's id serves as its event id
            file.add("event_id", Column(file.position("slate") or 0), "event_id")
        if not self._is_loaded:
            self._load(file)
        if self._slot is not None:
            if (position := file.position(self._slot)) is None:
                raise columns.missing(file.table, self._slot, settable=True)
            file.add("outcome slot", Column(position, self._slot == "position"), self._slot)
        if self.has_reward and (own := columns.candidates(file.table, "reward")):
            message = (
                f"Rewards come from {self._name}, so the log's column "
                f"{shown(file.table.columns[own[0]])} was not used."
            )
            file.findings.note(Notice(code="ignored_columns", message=message))

        def step(chunk: Chunk, rows: Rows) -> Rows:
            ids = tidied(chunk.ids("event_id"))
            return rows.replace(event_id=ids, outcome_slot=self._slots(chunk))

        file.then(step)

    def joined(self, stream: Iterable[Rows]) -> Iterator[Rows]:
        with closing(self._buckets):
            for rows in stream:
                self._buckets.add(rows.to_frame().drop_nulls("event_id"))
            for frame in self._buckets.whole():
                if (rows := self._join(frame)) is not None:
                    yield rows
        name, (theirs, ours) = self._name, map(columns.listed, self._examples.values())
        if self._unmatched and not self._matched and ours:
            beside = f", or the {self._slot}s," * (self._slot is not None)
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

    def _load(self, file: LogFile) -> None:
        self._is_loaded = True
        bad_rows, layouts = BadRows(self._sources), set()
        line = pl.col(FILE).cast(pl.Int64) * _LINES_A_FILE + pl.col(LINE)
        for order, table in self._reader.open_each(self._sources, lambda _: None):
            wanted = self._columns(table, file)
            layouts.add((self._slot, self.has_reward, *self.metrics, *wanted))
            if len(layouts) > 1:
                fault = f"lacks columns of {self._name} or has others; give all its parts the same"
                raise columns.column_problem("files_disagree", table, "outcomes", fault)
            for chunk in Cells(self._reader, table, wanted, bad_rows, first_file=order):
                frame = chunk.kept(self._cells(chunk)).with_columns(line.alias(_LINE))
                self._buckets.add(frame.drop(FILE, LINE).drop_nulls("event_id"))
                self._unmatched += frame["event_id"].null_count()
            self._findings.note(*table.notices)
        bad_rows.refuse_any()  # skipping one would pass for a decision that earned nothing

    def _place(self, line: int) -> str:
        file, line = divmod(line, _LINES_A_FILE)
        return f"{self._sources[file].name}, line {line:,}"

    def _columns(self, table: Table, file: LogFile) -> dict[str, Column]:
        options = self._options

        def position_of(role: str, log_name: str | None) -> int | None:
            """The table may call a column as the log does, or by a usual name."""
            position = None if log_name is None else columns.named(table, log_name)
            return columns.find(table, role) if position is None else position

        if (event_id := position_of("event_id", file.name_of("event_id"))) is None:
            raise columns.missing(table, "event_id", settable=True)
        wanted = {"event_id": Column(event_id)}
        self._slot, self.metrics = None, {}
        for role in ("position", "action") if file.is_paged else ("position",):
            in_log = file.sole(role)
            at = None if in_log is None else position_of(role, file.table.columns[in_log])
            if at is not None:
                self._slot, wanted["outcome slot"] = role, Column(at, role == "position")
                break
        for name in options.metrics or ():
            if (at := columns.named(table, name)) is not None:
                self.metrics[name] = f"outcome metric {len(self.metrics)}"
                wanted[self.metrics[name]] = Column(at, numeric=True)
        if (at := self._reward_position(table, file, wanted)) is not None:
            wanted[_REWARD] = Column(at, numeric=True)
            self._findings.uses["reward", table.columns[at]] = Use(-1, table.name)
            if options.cost is None:
                self._findings.note(*cost_taken_as_reward(table.columns[at]))
        return wanted

    def _reward_position(self, table: Table, file: LogFile, taken: dict[str, Column]) -> int | None:
        """Sets `has_reward`. With none in either table, each outcome is a reward of 1."""
        if (chosen := self._options.cost or self._options.reward) is not None:
            position = columns.named(table, chosen)
            if position is None and not (
                self.metrics and columns.named(file.table, chosen) is not None
            ):
                columns.find(table, "reward", chosen)  # refuses
            self.has_reward = position is not None
            return position
        metrics = {taken[key].position for key in self.metrics.values()}
        found = columns.candidates(table, "reward")
        others = [at for at in found if at not in metrics]
        if self.metrics and not others and columns.candidates(file.table, "reward"):
            return None
        self.has_reward = True
        if found:
            return others[0] if len(others) == 1 else columns.find(table, "reward", settable=True)
        known = ("time", "user", "context", "action", "position")
        used = {column.position for column in taken.values()}
        for at, name in columns.outer_columns(table):
            if not (
                at in used
                or columns.is_index(name)
                or any(columns.could_be(r, name) for r in known)
            ):
                raise columns.missing(table, "reward", settable=True)
        message = f"{table.name} has no reward column, so each of its rows was taken to earn 1."
        self._findings.note(Notice(code="outcomes_counted", message=message))
        return None

    def _cells(self, chunk: Chunk) -> dict[str, pl.Series]:
        cells = {"event_id": tidied(chunk.ids("event_id", optional=True))}
        cells["outcome_slot"] = self._slots(chunk)
        for key in {_REWARD, *self.metrics.values()}.intersection(chunk.raw.columns):
            cells[key] = chunk.numbers(key, booleans=True, if_empty=None, may_be_missing=True)
        if _REWARD in cells:
            if self._options.cost is not None:
                cells[_REWARD] = 0.0 - cells[_REWARD]
            refuse_above(chunk, _REWARD, cells[_REWARD], self._options.reward_max)
        elif self.has_reward:
            cells[_REWARD] = pl.repeat(1.0, chunk.raw.height, eager=True)
        return cells

    def _slots(self, chunk: Chunk) -> pl.Series:
        if self._slot == "position":
            return chunk.numbers("outcome slot", remedy="give the slot's position")
        if self._slot == "action":
            return tidied(chunk.ids("outcome slot"))
        return pl.repeat(0, chunk.raw.height, dtype=pl.UInt8, eager=True)

    def _join(self, frame: pl.DataFrame) -> Rows | None:
        """`frame` has all the outcomes and all the decisions of its event ids."""
        values = [_REWARD] * self.has_reward + list(self.metrics.values())
        if _LINE not in frame.columns:
            empty = dict.fromkeys(values, pl.lit(None, pl.Float64))
            frame = frame.with_columns(**empty, **{_LINE: pl.lit(None, pl.Int64)})
        is_outcome = frame[_LINE].is_not_null()
        outcomes = frame.select(*_KEYS, _LINE, *values).filter(is_outcome)
        outcomes = self._combined(outcomes, values)
        decisions = frame.drop(_LINE, *values).filter(~is_outcome)
        joined = decisions.join(outcomes, on=_KEYS, how="left", maintain_order="left")
        lines = joined[_LINE].drop_nulls()
        if lines.n_unique() < len(lines):
            self._refuse_shared(joined.drop_nulls(_LINE).filter(pl.col(_LINE).is_duplicated()))
        unmatched = outcomes.filter(~pl.col(_LINE).is_in(lines.implode()))
        self._matched += len(lines)
        self._unmatched += int(unmatched["count"].sum())
        for side, part in (("outcomes", unmatched), ("log", decisions)):
            ids = {*self._examples[side], *part["event_id"].bottom_k(_EXAMPLES)}
            self._examples[side] = sorted(ids)[:_EXAMPLES]
        if not decisions.height:
            return None
        default = self._options.missing_reward or 0.0
        rows = Rows.from_frame(joined.drop(_LINE, "count", "outcome_slot", *values))
        metrics = {name: joined[key].fill_null(0.0) for name, key in self.metrics.items()}
        reward = joined[_REWARD].fill_null(default) if self.has_reward else rows.reward
        return rows.replace(reward=reward, metrics={**rows.metrics, **metrics})

    def _combined(self, outcomes: pl.DataFrame, values: list[str]) -> pl.DataFrame:
        """One row for each decision. Outcomes are in the order of their lines."""
        cells, way = pl.col(values), self._options.combine
        total = pl.when(cells.count() > 0).then(cells.sum())
        combined = {"sum": total, "max": cells.max()}.get(way or "", cells.first(ignore_nulls=True))
        grouped = outcomes.group_by(_KEYS).agg(combined, pl.col(_LINE).first(), count=pl.len())
        if way is None and grouped.height < outcomes.height:
            first = grouped.filter(pl.col("count") > 1).bottom_k(1, by=_LINE)
            lines = outcomes.join(first, on=_KEYS, how="semi")[_LINE].sort()
            raise InvalidInput(
                "repeated_outcome",
                f"{self._place(lines[1])}: the event {shown(first['event_id'][0])} "
                f"also has an outcome in {self._place(lines[0])}; keep one, or set "
                f"{option('combine', 'first')}, {option('combine', 'sum')} or "
                f"{option('combine', 'max')}",
            )
        return grouped

    def _refuse_shared(self, decisions: pl.DataFrame) -> None:
        first = decisions.filter(pl.col(_LINE) == pl.col(_LINE).min())
        raise InvalidInput(
            "ambiguous_outcome",
            f"{self._place(first[_LINE][0])}: the event "
            f"{shown(first['event_id'][0])} has {first.height:,} rows in the log, and its outcome "
            "would count for each; give both tables a `position` column, or the log one row for "
            "each event",
        )
