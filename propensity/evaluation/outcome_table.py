"""Reads a table of outcomes: which decision each row is of, and what it earned."""

from collections.abc import Iterator, Sequence
from typing import Final

import polars as pl

from propensity.evaluation.findings import Counted, Findings, Use
from propensity.evaluation.log_file import LogFile
from propensity.evaluation.options import EvaluationOptions
from propensity.evaluation.rewards import cost_taken_as_reward, refuse_above
from propensity.evaluation.spelling import tidied
from propensity.model.errors import shown
from propensity.tables import columns
from propensity.tables.bad_rows import BadRows
from propensity.tables.cells import Cells, Chunk
from propensity.tables.reader import Reader
from propensity.tables.source import Notice, Source
from propensity.tables.table import FILE, LINE, Column, Table

SLOT: Final = "outcome_slot"
PLACE: Final = "outcome place"  # one number for an outcome's file and line
REWARD: Final = "outcome reward"
ACTION: Final = "outcome action"  # where both tables name one, and it is not what joins them
TIME: Final = "outcome time"  # where it tells which outcome came first
_LINES_A_FILE = 1 << 40
_DESCRIPTIVE = ("time", "user", "context", "action", "position")


class OutcomeTable:
    """Its columns depend on the log's, so the public fields are set by `read`."""

    def __init__(
        self,
        sources: Sequence[Source],
        options: EvaluationOptions,
        reader: Reader,
        findings: Findings,
    ) -> None:
        self.name = sources[0].name
        self.has_reward = False
        self.metrics: dict[str, str] = {}  # those that the table holds, each with its key here
        self.slot: str | None = None  # the role that tells an event's rows apart
        self._sources, self._options, self._reader = sources, options, reader
        self._findings = findings

    @property
    def values(self) -> list[str]:
        return [REWARD] * self.has_reward + list(self.metrics.values())

    def read(self, file: LogFile) -> Iterator[pl.DataFrame]:
        """Frames of `event_id`, PLACE and `values`, and perhaps SLOT, ACTION and TIME."""
        bad_rows, layouts = BadRows(self._sources), set()
        place = pl.col(FILE).cast(pl.Int64) * _LINES_A_FILE + pl.col(LINE)
        for order, table in self._reader.open_each(self._sources, lambda _: None):
            wanted = self._columns(table, file)
            layouts.add((self.slot, self.has_reward, *self.metrics, *(set(wanted) & {REWARD})))
            if len(layouts) > 1:
                fault = f"lacks columns of {self.name} or has others; give all its parts the same"
                raise columns.column_problem("files_disagree", table, "outcomes", fault)
            for chunk in Cells(self._reader, table, wanted, bad_rows, first_file=order):
                frame = chunk.kept(self._cells(chunk)).with_columns(place.alias(PLACE))
                for key in set(self.values).intersection(wanted):
                    self._count_empty(frame[key], table.columns[wanted[key].position])
                yield frame.drop(FILE, LINE)
            self._findings.note(*table.notices)
        bad_rows.refuse_any()  # skipping one would pass for a decision that earned nothing

    def slots(self, chunk: Chunk) -> pl.Series | None:
        """Of either table."""
        if self.slot == "position":
            return chunk.numbers(SLOT, remedy="give the slot's position")
        return tidied(chunk.ids(SLOT)) if self.slot == "action" else None

    def describe(self, place: int) -> str:
        file, line = divmod(place, _LINES_A_FILE)
        return f"{self._sources[file].name}, line {line:,}"

    def _columns(self, table: Table, file: LogFile) -> dict[str, Column]:
        def position_of(role: str, in_log: int | None) -> int | None:
            """The table may call a column as the log does, or by a usual name."""
            if in_log is None:
                return None
            position = columns.named(table, file.table.columns[in_log])
            return columns.find(table, role) if position is None else position

        in_log = columns.named(file.table, file.name_of("event_id"))
        if (event_id := position_of("event_id", in_log)) is None:
            raise columns.missing(table, "event_id", settable=True)
        wanted = {"event_id": Column(event_id)}
        self.slot, self.metrics = None, {}
        for role in ("position", "action") if file.is_paged else ("position",):
            if (at := position_of(role, file.sole(role))) is not None:
                self.slot, wanted[SLOT] = role, Column(at, role == "position")
                break
        actions = columns.candidates(table, "action")
        if self.slot != "action" and len(actions) == 1 and file.sole("action") is not None:
            wanted[ACTION] = Column(actions[0], lists=True)
        if (
            self._options.combine == "first"
            and len(times := columns.candidates(table, "time")) == 1
        ):
            wanted[TIME] = Column(times[0], times=True)
        for name in self._options.metrics or ():
            if (at := columns.named(table, name)) is not None:
                self.metrics[name] = f"outcome metric {len(self.metrics)}"
                wanted[self.metrics[name]] = Column(at, numeric=True)
        if (at := self._reward_position(table, file, wanted)) is not None:
            wanted[REWARD] = Column(at, numeric=True)
            # Before the log's own files, and so that parts with other meanings are refused.
            self._findings.uses.setdefault(("reward", table.columns[at]), Use(-1, table.name))
            if self._options.cost is None:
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
        if self.metrics and not others and own_reward(file) is not None:
            return None
        self.has_reward = True
        if found:
            return others[0] if len(others) == 1 else columns.find(table, "reward", settable=True)
        used = {column.position for column in taken.values()}
        for at, name in columns.outer_columns(table):
            is_descriptive = any(columns.could_be(role, name) for role in _DESCRIPTIVE)
            if not (at in used or columns.is_index(name) or is_descriptive):
                raise columns.missing(table, "reward", settable=True)
        message = f"{self.name} has no reward column, so each of its rows was taken to earn 1."
        self._findings.note(Notice(code="outcomes_counted", message=message))
        return None

    def _cells(self, chunk: Chunk) -> dict[str, pl.Series]:
        cells = {"event_id": tidied(chunk.ids("event_id", optional=True))}
        if (slots := self.slots(chunk)) is not None:
            cells[SLOT] = slots
        if ACTION in chunk.raw.columns:
            cells[ACTION] = chunk.text(ACTION)
        if TIME in chunk.raw.columns:
            cells[TIME] = chunk.times(TIME, optional=True)
        for key in set(self.values).intersection(chunk.raw.columns):
            cells[key] = chunk.numbers(key, booleans=True, if_empty=None, may_be_missing=True)
        if REWARD in cells:
            if self._options.cost is not None:
                cells[REWARD] = 0.0 - cells[REWARD]
            refuse_above(chunk, REWARD, cells[REWARD], self._options.reward_max)
        elif self.has_reward:
            cells[REWARD] = pl.repeat(1.0, chunk.raw.height, eager=True)
        return cells

    def _count_empty(self, values: pl.Series, column: str) -> None:
        empty = Counted(
            "missing_rewards",
            f"Rows of {self.name} with no number in {shown(column)}",
            "They count as no outcome. Fill in any whose number was lost.",
        )
        self._findings.count(empty, values.null_count())


def own_reward(file: LogFile) -> int | None:
    """The column that would give the log's rewards if there were no outcomes."""
    return file.table.roles.get("cost", next(iter(columns.candidates(file.table, "reward")), None))
