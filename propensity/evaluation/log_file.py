"""One table of a log: first say what is wanted of it, then read it as checked rows."""

from collections.abc import Callable, Iterator
from typing import Final

import polars as pl

from propensity.evaluation.findings import Counted, Findings, Use
from propensity.evaluation.options import LogOptions
from propensity.evaluation.rows import Rows, nulls
from propensity.model.context import FALLBACK_CONTEXT
from propensity.model.errors import InvalidInput
from propensity.model.stored import StoredExperiment
from propensity.model.wording import option
from propensity.tables import columns
from propensity.tables.cells import Cells, Chunk
from propensity.tables.reader import Reader
from propensity.tables.source import Notice
from propensity.tables.table import FILE, LINE, Column, Table

# Each of these roles has an option of its name, which says its column.
SETTABLE: Final = (
    *("action", "context", "propensity", "reward", "cost", "row_weight", "keep_probability"),
    *("event_id", "time", "slate", "position"),
)
_FOUND_BY_EXACT_NAME = ("eligibility", "version", "placements", "exposure")
_NUMERIC = ("propensity", "reward", "estimate", "cost", "placements", "exposure")
_FIXED_BY_FORMAT = (
    *("action", "propensity", "propensity_scale"),
    *("row_weight", "keep_probability", "slate"),
)

# Adds checked cells to a chunk's rows, and rejects through the chunk those that are bad.
Step = Callable[[Chunk, Rows], Rows]


class LogFile:
    def __init__(
        self, table: Table, order: int, options: LogOptions, reader: Reader, findings: Findings
    ) -> None:
        """`order` is the place of the table's first file among the log's."""
        self.table, self.options, self.findings = table, options, findings
        names = set(table.columns)
        # The service wrote it: it is in the archive, or an export.
        self.is_own = {"event_id", "version"} <= names and (
            "eligibility" in names or any(name.startswith("uncovered_") for name in names)
        )
        self.has_own_pages = self.is_own and {"position", "slots", "position_weight"} <= names
        self.is_paged = self.has_own_pages or options.slate is not None
        self._order, self._reader = order, reader
        self._wanted: dict[str, Column] = {}
        self._labels: set[str] = set()
        self._filters: list[tuple[Callable[[Chunk], pl.Series], Counted | None]] = []
        self._steps: list[Step] = []
        self.refuse_if_fixed(*_FIXED_BY_FORMAT)
        given = [name.strip() for name in (options.header or "").split(",")]
        if options.header is not None and table.columns[: len(given)] != given:
            message = (
                f"{option('header')} was not used for the log, which has names of its own. To "
                f"choose among those, set {option('action')}, {option('reward')} and so on."
            )
            findings.note(Notice(code="header_unused", message=message))

    def refuse_if_fixed(self, *option_names: str) -> None:
        """Some formats say themselves what their columns mean."""
        table = self.table
        for name in option_names if table.roles else ():
            if getattr(self.options, name) is not None:
                raise inapplicable(name, f"{table.name} is {table.format_name}, which settles that")

    def position(self, role: str) -> int | None:
        chosen = getattr(self.options, role) if role in SETTABLE else None
        if chosen is None and role in self.table.roles:
            return self.table.roles[role]
        if role in _FOUND_BY_EXACT_NAME:
            return columns.named(self.table, role)
        return columns.find(self.table, role, chosen, settable=role in SETTABLE)

    def sole(self, role: str) -> int | None:
        """As `position`, for a role that can be done without: None if several columns claim it."""
        if role in SETTABLE and getattr(self.options, role) is not None:
            return self.position(role)
        return None if len(columns.candidates(self.table, role)) > 1 else self.position(role)

    def want(self, role: str, *, required: bool = True) -> bool:
        """Whether the file has the role's column."""
        if (position := self.position(role)) is None:
            if required:
                raise columns.missing(self.table, role, settable=role in SETTABLE)
            return False
        lists = role in ("propensity", "placements", "eligibility")
        column = Column(position, role in _NUMERIC, lists=lists, times=role == "time")
        self.add(role, column, "reward" if role == "cost" else role)
        self._labels.discard(role)
        return True

    def want_as_label(self, role: str) -> None:
        """The action or the context, if the file has it, for a check that makes no row bad."""
        if role not in self._wanted and (position := self.sole(role)) is not None:
            self.add(role, Column(position, lists=True))
            self._labels.add(role)

    def want_stored_context(self, stored: StoredExperiment) -> None:
        """Only an experiment that has nothing but `*` can do without a context column."""
        self.want("action")
        if not self.want("context", required=False):
            self.want("context", required=set(stored.shares()) != {FALLBACK_CONTEXT})

    def wants(self, key: str) -> bool:
        return key in self._wanted

    def name_of(self, key: str) -> str:
        return self.table.columns[self._wanted[key].position]

    def add(self, key: str, column: Column, role: str | None = None) -> None:
        """A column for a step of the caller's. With a `role`, it is reported as used."""
        self._wanted[key] = column
        if role is not None:
            self.report(role, column.position)

    def report(self, role: str, position: int) -> None:
        used = self.table.columns[position]
        self.findings.uses.setdefault((role, used), Use(self._order, self.table.name))
        for at, name in columns.outer_columns(self.table):
            if at != position and columns.could_be("user" if role == "unit" else role, name):
                self.findings.passed_over.add((role, columns.plain(name)))

    def leave_out(self, mask: Callable[[Chunk], pl.Series], warning: Counted | None = None) -> None:
        """Such rows are not checked further. With a warning, they count as skipped."""
        self._filters.append((mask, warning))

    def then(self, step: Step) -> None:
        self._steps.append(step)

    def rows(self, *, marked: bool) -> Iterator[Rows]:
        """With `marked`, rows that are bad or unwanted stay, and are marked so."""
        findings = self.findings
        for chunk in Cells(
            self._reader,
            self.table,
            self._wanted,
            findings.bad_rows,
            first_file=self._order,
            exported=self.is_own,
        ):
            findings.rows_read += chunk.raw.height
            unwanted = self._unwanted(chunk)
            rows = self._roles(chunk)
            for step in self._steps:
                rows = step(chunk, rows)
            if (is_out := chunk.dropped) is None:
                yield rows
            elif marked:
                unwanted = is_out & False if unwanted is None else unwanted
                yield rows.replace(is_unwanted=unwanted, is_bad=is_out & ~unwanted)
            else:
                yield rows.filter(~is_out)
        findings.note(*self.table.notices)

    def _unwanted(self, chunk: Chunk) -> pl.Series | None:
        unwanted = None
        for mask_of, warning in self._filters:
            mask = mask_of(chunk).fill_null(False)
            unwanted = mask if unwanted is None else unwanted | mask
            if (dropped := chunk.drop(mask)) is not None and warning is not None:
                self.findings.left_out += dropped.height
                self.findings.count(warning, dropped.height)
        return unwanted

    def _roles(self, chunk: Chunk) -> Rows:
        def read(role: str, check: Callable[[str], pl.Series]) -> pl.Series | None:
            if role not in self._wanted:
                return None
            return _labels(chunk, role) if role in self._labels else check(role)

        def text(key: str) -> pl.Series:
            return chunk.raw[key].cast(pl.String).str.strip_chars().fill_null("")

        def estimates(key: str) -> pl.Series:
            return chunk.numbers(key, if_empty=None, may_be_missing=True)

        unread = nulls(chunk.raw.height)
        return Rows(
            file=chunk.raw[FILE],
            line=chunk.raw[LINE],
            reward=unread,
            propensity=unread,
            event_id=read("event_id", chunk.text),
            action=read("action", chunk.ids),
            context=read("context", lambda key: chunk.ids(key, optional=self.is_own)),
            estimate=read("estimate", estimates),
            eligibility=read("eligibility", text),
            version=read("version", text),
            placements=read("placements", lambda key: chunk.lists(key, optional=self.is_own)),
        )


def _labels(chunk: Chunk, key: str) -> pl.Series:
    """Cells that only tell rows apart. Nothing is rejected, and integers stay integers."""
    cells = chunk.raw[key]
    return cells if cells.dtype.is_integer() or cells.dtype == pl.String else chunk.text(key)


def inapplicable(name: str, why: str) -> InvalidInput:
    return InvalidInput("inapplicable_option", f"{option(name)} cannot apply: {why}; leave it out")
