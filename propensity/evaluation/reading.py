"""A log, in any number of files, as chunks of checked rows.

    with Log(sources, options, scratch=scratch, limits=limits) as log:
        for frame in log.frames(required=["propensity"], optional=["estimate"]):
            ...
        warnings = log.finish()  # refuses the log if it has bad rows

A frame has FILE, LINE, `reward` and each role asked for that its file has: `propensity`, `action`,
`context`, `estimate`, `eligibility`, `version`. A thinned log also has `events`, the number of
events that a row stands for. `propensity.evaluation.visits` joins such frames with stored contexts.
"""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Final, Self

import polars as pl

from propensity.evaluation.models import LogOptions
from propensity.evaluation.repeats import RepeatCounter
from propensity.model.errors import InvalidInput, shown
from propensity.model.limits import Limits
from propensity.tables import columns
from propensity.tables.bad_rows import BadRows
from propensity.tables.cells import FLOAT32_NOISE, Cells, Chunk, all_within
from propensity.tables.formats.dsjson import DsjsonTable
from propensity.tables.reader import Reader
from propensity.tables.source import Notice, Source
from propensity.tables.streams import Progress
from propensity.tables.table import Column, Table

SMALLEST_PROPENSITY: Final = 1e-100  # so that weights and their sums stay finite
_CHOSEN = ("action", "context", "propensity", "reward")
_NUMERIC = ("propensity", "reward", "estimate", "cost")
_MOST_NOTICES = 20


class Log:
    def __init__(
        self,
        sources: Sequence[Source],
        options: LogOptions,
        *,
        scratch: Path,
        limits: Limits,
        progress: Progress | None = None,
    ) -> None:
        self.options = options
        self.chosen: dict[str, str] = {
            role: name for role in _CHOSEN if (name := getattr(options, role)) is not None
        }
        self.reader = Reader(
            options, scratch=scratch, limits=limits, chosen_names=self.chosen.values()
        )
        self.bad_rows = BadRows(sources)
        self.columns: dict[str, str] = {}  # those used, by role
        self.notices: list[Notice] = []
        self.rows_read = 0  # good or bad
        self.never_shown = 0
        self.filled_rewards = 0
        self.is_own = True  # the service wrote every file so far
        self.repeats = RepeatCounter(scratch)
        self._sources = sources
        self._progress = progress or (lambda _: None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.repeats.close()

    @property
    def skipped(self) -> int:
        return self.bad_rows.count + self.never_shown

    def frames(
        self, required: Iterable[str] = (), optional: Iterable[str] = ()
    ) -> Iterator[pl.DataFrame]:
        roles = dict.fromkeys(optional, False) | dict.fromkeys(required, True)
        for file in self.files():
            for role, is_required in roles.items():
                file.want(role, required=is_required)
            for chunk, cells in file.chunks():
                yield chunk.kept(cells)

    def files(self) -> Iterator["LogFile"]:
        """For a caller that picks columns by what each file has."""
        for first_file, table in self.reader.open_each(self._sources, self._progress):
            file = LogFile(self, table, first_file)
            self.is_own &= file.is_own
            yield file
            self.note(*table.notices)

    def note(self, *notices: Notice) -> None:
        for notice in notices:
            if notice not in self.notices and len(self.notices) < _MOST_NOTICES:
                self.notices.append(notice)

    def refuse_bad_rows(self) -> None:
        if self.options.bad_rows == "refuse":
            self.bad_rows.refuse_any("correct the log, or set bad_rows=skip to go without")
        if self.skipped == self.rows_read:
            self.bad_rows.refuse_any("no other row is left to use")

    def finish(self) -> list[Notice]:
        """After the last frame: refuse the log, or else say what was done to it."""
        self.refuse_bad_rows()
        bad = self.bad_rows
        if not self.rows_read and not self.is_own:
            name = self._sources[0].name if len(self._sources) == 1 else "the log"
            raise InvalidInput("empty_file", f"{name} has no rows; send at least one")
        found = {
            "skipped_rows": bad.count
            and f"Bad rows were skipped: {bad.count:,} of {self.rows_read:,}. Unless they are like "
            f"the others this biases the result, so correct them. First: {bad.describe()[0]}.",
            "never_shown": self.never_shown
            and f"Decisions that were never shown (_skipLearn) were left out: "
            f"{self.never_shown:,}. If they were shown, activate their events and export again.",
            "missing_rewards": self.filled_rewards
            and f"Rows without a reward were given {self.options.missing_reward:g}: "
            f"{self.filled_rewards:,}. Leave out any whose reward may still arrive.",
            "repeated_event_ids": (repeats := self.repeats.count())
            and f"Rows that repeat an earlier event id: {repeats:,}. Each counts as a decision of "
            "its own, so intervals may be too narrow. Check for a file given twice, a retry "
            "logged twice, or a join that multiplied rows.",
        }
        return self.notices + [Notice(code=code, message=m) for code, m in found.items() if m]


class LogFile:
    """One table of a log: first say which columns are wanted, then read its chunks."""

    def __init__(self, log: Log, table: Table, first_file: int) -> None:
        self.table = table
        self.wanted: dict[str, Column] = {}
        self._log, self._first_file = log, first_file
        names = set(table.columns)
        self.is_own = {"event_id", "version"} <= names and (
            "eligibility" in names or any(name.startswith("uncovered_") for name in names)
        )
        if isinstance(table, DsjsonTable):
            self.want("cost")
            for key in ("drop", "unshown"):
                self.add(key, Column(table.columns.index(table.ROLES[key]), numeric=True))
        else:
            self.want("reward")
        self.want("event_id", required=False)
        for at in columns.candidates(table, "row_count"):
            message = (
                f"The column {shown(table.columns[at])} was not used: each row counts as one "
                "decision. If a row stands for several, give each a row of its own."
            )
            log.note(Notice(code="aggregated_rows", message=message))

    def position(self, role: str) -> int | None:
        if isinstance(self.table, DsjsonTable):
            name = self.table.ROLES.get(role)
            return None if name is None else self.table.columns.index(name)
        if role in ("eligibility", "version"):
            return columns.named(self.table, role)
        return columns.find(self.table, role, self._log.chosen.get(role), settable=role in _CHOSEN)

    def want(self, role: str, *, required: bool = True) -> bool:
        """Whether the file has the role's column."""
        if (position := self.position(role)) is None:
            if required:
                raise columns.missing(self.table, role, settable=role in _CHOSEN)
            return False
        self.add(role, Column(position, role in _NUMERIC), "reward" if role == "cost" else role)
        return True

    def add(self, key: str, column: Column, role: str | None = None) -> None:
        """A column that the caller checks itself; with a `role`, it is reported as used."""
        self.wanted[key] = column
        if role is not None:
            self._log.columns.setdefault(role, self.table.columns[column.position])

    def chunks(self) -> Iterator[tuple[Chunk, dict[str, pl.Series]]]:
        """Each chunk with its roles' cells, for more checks and then `chunk.kept(cells)`."""
        log = self._log
        for chunk in Cells(
            log.reader,
            self.table,
            self.wanted,
            log.bad_rows,
            first_file=self._first_file,
            exported=self.is_own,
        ):
            log.rows_read += chunk.raw.height
            yield chunk, self._check(chunk)

    def _check(self, chunk: Chunk) -> dict[str, pl.Series]:
        cells = self._check_thinning(chunk) if "drop" in self.wanted else {}
        if "propensity" in self.wanted:
            cells["propensity"] = _propensities(chunk)
        cells["reward"] = self._rewards(chunk)
        if "action" in self.wanted:
            cells["action"] = chunk.ids("action")
        if "context" in self.wanted:
            cells["context"] = chunk.ids("context", optional=self.is_own)
        if "estimate" in self.wanted:
            cells["estimate"] = chunk.numbers("estimate", if_empty=None, may_be_missing=True)
        for key in ("eligibility", "version"):
            if key in self.wanted:
                cells[key] = chunk.raw[key].cast(pl.String).str.strip_chars().fill_null("")
        if "event_id" in self.wanted:
            self._log.repeats.add(chunk.kept_of(chunk.text("event_id")))
        return cells

    def _check_thinning(self, chunk: Chunk) -> dict[str, pl.Series]:
        unshown = chunk.drop(chunk.numbers("unshown", booleans=True, if_empty=None) != 0)
        self._log.never_shown += 0 if unshown is None else unshown.height
        drop = chunk.numbers("drop", if_empty=None).fill_null(0.0)
        reason = "is not a share of events dropped; give a number from 0 to below 1"
        chunk.reject((drop < 0) | (drop >= 1), "drop", reason)
        return {"events": 1 / (1 - drop)}

    def _rewards(self, chunk: Chunk) -> pl.Series:
        key = "cost" if "cost" in self.wanted else "reward"
        default = self._log.options.missing_reward
        if_empty = "holds no reward; if that means none was earned, set missing_reward=0"
        rewards = chunk.numbers(
            key, booleans=True, if_empty=if_empty if default is None else None, may_be_missing=True
        )
        if key == "cost":
            rewards = 0.0 - rewards
        if default is None or not rewards.has_nulls():
            return rewards
        self._log.filled_rewards += chunk.kept_of(rewards).null_count()
        return rewards.fill_null(default)


def _propensities(chunk: Chunk) -> pl.Series:
    remedy = "give the probability with which the action was drawn, above 0 and at most 1"
    numbers = chunk.numbers("propensity", if_empty=f"is empty; {remedy}", remedy=remedy)
    if all_within(numbers, SMALLEST_PROPENSITY, 1):
        return numbers
    outside = (numbers <= 0) | (numbers > 1 + FLOAT32_NOISE)
    chunk.reject(outside, "propensity", f"is not a propensity; {remedy}")
    too_small = f"is under {SMALLEST_PROPENSITY:g}, too small to have been drawn; correct it"
    chunk.reject(numbers < SMALLEST_PROPENSITY, "propensity", too_small)
    return numbers.clip(upper_bound=1.0)
