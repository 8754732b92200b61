"""What reading a log finds beside its totals. Findings merge with `+`, in any order."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from operator import add
from typing import Any, NamedTuple, Protocol, Self, TypeVar

from propensity.evaluation.event_ids import EventIds
from propensity.evaluation.options import LogOptions
from propensity.model.errors import InvalidInput, shown
from propensity.model.wording import option
from propensity.tables import columns
from propensity.tables.bad_rows import BadRows
from propensity.tables.source import Notice

_MOST_NOTICES = 20

Key = TypeVar("Key")
Value = TypeVar("Value")


class Counted(NamedTuple):
    """A warning that reads `<what>: <count>. <advice>`."""

    code: str
    what: str
    advice: str
    voids: bool = False


class Evidence(Protocol):
    """What only the whole log can settle."""

    def __add__(self, other: Self) -> Self: ...

    def notices(self) -> Iterator[Notice]:
        """May refuse the log instead."""


class Use(NamedTuple):
    """The first file that took a column for a role."""

    order: int
    file: str


@dataclass
class Findings:
    """One pass over some files fills its own. `+` changes neither side."""

    rows_read: int = 0  # good or bad
    rows_kept: int = 0  # good, and within the period and the segment
    left_out: int = 0  # never shown, in an outage, or on a page with a bad row
    bad_rows: BadRows = field(default_factory=BadRows)
    event_ids: EventIds = field(default_factory=EventIds)
    foreign_files: set[str] = field(default_factory=set)  # those that the service did not write
    notices: set[tuple[str, str, bool]] = field(default_factory=set)
    counts: Counter[Counted] = field(default_factory=Counter)
    # By the target that it is about, or "" for the log, and by what it is.
    evidence: dict[tuple[str, str], Any] = field(default_factory=dict)
    uses: dict[tuple[str, str], Use] = field(default_factory=dict)  # by role and column
    passed_over: set[tuple[str, str]] = field(default_factory=set)  # a role and a plain name

    def __add__(self, other: "Findings") -> "Findings":
        return Findings(
            self.rows_read + other.rows_read,
            self.rows_kept + other.rows_kept,
            self.left_out + other.left_out,
            self.bad_rows + other.bad_rows,
            self.event_ids + other.event_ids,
            self.foreign_files | other.foreign_files,
            self.notices | other.notices,
            self.counts + other.counts,
            merged(self.evidence, other.evidence, add),
            merged(self.uses, other.uses, min),
            self.passed_over | other.passed_over,
        )

    @property
    def skipped(self) -> int:
        return self.bad_rows.count + self.left_out

    def note(self, *notices: Notice) -> None:
        self.notices.update((notice.code, notice.message, notice.voids) for notice in notices)

    def count(self, warning: Counted, rows: int) -> None:
        if rows:
            self.counts[warning] += rows

    def add_evidence(self, topic: str, evidence: Evidence, target: str = "") -> None:
        known = self.evidence.get((target, topic))
        self.evidence[target, topic] = evidence if known is None else known + evidence

    def columns(self) -> dict[str, str]:
        """For each role, the first file's column."""
        found: dict[str, str] = {}
        for role, column in sorted(self.uses, key=lambda key: (self.uses[key], key)):
            found.setdefault(role, column)
        return found

    def refuse_disagreement(self) -> None:
        """Files may name a role differently, unless the names show that they mean other things."""
        for role in ("reward", "action", "context", "propensity", "unit"):
            uses = sorted((use, name) for (of, name), use in self.uses.items() if of == role)
            names = {columns.plain(name) for _, name in uses}
            has_both = any((role, name) in self.passed_over for name in names)
            if len(names) > 1 and (has_both or columns.differ_in_meaning(names)):
                found = " and ".join(f"{shown(name)} in {use.file}" for use, name in uses[:5])
                raise InvalidInput(
                    "files_disagree",
                    f"the log's files give the {role} different meanings: {found}. Give the "
                    f"right column one name in every file, and set {option(role)} to it",
                )

    def finish(self, options: LogOptions) -> list[Notice]:
        """Refuse the log, or else say what was done to it."""
        self.refuse_disagreement()
        bad = self.bad_rows
        if options.bad_rows == "refuse":
            bad.refuse_any(f"correct the log, or set {option('bad_rows', 'skip')} to go without")
        if not self.rows_kept:
            bad.refuse_any("no other row is left to use")
        if not self.rows_read and self.foreign_files:
            name = min(self.foreign_files) if len(self.foreign_files) == 1 else "the log"
            raise InvalidInput("empty_file", f"{name} has no rows; send at least one")
        noted = sorted(self.notices, key=lambda notice: (not notice[2], notice))[:_MOST_NOTICES]
        return [
            *(Notice(code=code, message=message, voids=voids) for code, message, voids in noted),
            *self.notices_on(""),
            *self._counted(),
        ]

    def notices_on(self, target: str) -> Iterator[Notice]:
        for key in sorted(key for key in self.evidence if key[0] == target):
            yield from self.evidence[key].notices()

    def _counted(self) -> Iterator[Notice]:
        if self.bad_rows.count:
            yield Notice(
                code="skipped_rows",
                message=f"Bad rows were skipped: {self.bad_rows.count:,} of {self.rows_read:,}. "
                "Unless they are like the others this biases the result, so correct them. "
                f"First: {self.bad_rows.describe()[0]}.",
            )
        repeats = Counted(
            "repeated_event_ids",
            "Rows that repeat an earlier event id"
            + ", about" * (not self.event_ids.sample.is_exact),
            "Each counts as a decision of its own, so intervals may be too narrow. Check for a "
            "file given twice, a retry logged twice, or a join that multiplied rows. If they are "
            f"the slots of a page, set {option('slate')} to that column.",
        )
        counts = self.counts + Counter({repeats: self.event_ids.repeats()})
        for (code, what, advice, voids), count in sorted(counts.items()):
            yield Notice(code=code, message=f"{what}: {count:,}. {advice}", voids=voids)


def merged(
    one: Mapping[Key, Value], other: Mapping[Key, Value], combine: Callable[[Value, Value], Value]
) -> dict[Key, Value]:
    return {**one, **other, **{key: combine(one[key], other[key]) for key in one if key in other}}
