"""The sources of a target's probabilities, and the two that read them from the log's columns."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import polars as pl

from propensity.evaluation.click_models import Weighing
from propensity.evaluation.findings import Counted
from propensity.evaluation.layout import DEFAULT_TARGET, target_columns
from propensity.evaluation.log_file import LogFile
from propensity.evaluation.propensities import arms_of
from propensity.evaluation.rows import Rows, TargetCells, given, numbers
from propensity.evaluation.spelling import loosened, tidied
from propensity.evaluation.unseen import UnseenActions
from propensity.evaluation.uploads import Upload
from propensity.model.errors import shown
from propensity.model.wording import option
from propensity.tables import columns
from propensity.tables.cells import Chunk, all_within
from propensity.tables.source import Notice
from propensity.tables.table import Column

_MOST_SPECS = 1_000


class TargetSource(ABC):
    """Gives rows their `targets`: as they are read, or in `fill` once their pages are whole."""

    gives_way: ClassVar[bool] = False  # to another source that has a target of the same name

    @abstractmethod
    def bind(self, file: LogFile, earlier: Collection[str]) -> list[str]:
        """Asks the file for what it needs, and names its targets. `earlier` have a source."""

    def fill(self, stream: Iterable[Rows]) -> Iterable[Rows]:
        """The same rows, in any order."""
        return stream


@dataclass(frozen=True)
class LoggedUnder:
    """That a target came from a column, and the digests of the specs that it was logged under."""

    digests: frozenset[str] = frozenset()

    def __add__(self, other: "LoggedUnder") -> "LoggedUnder":
        return LoggedUnder(frozenset(sorted(self.digests | other.digests)[:_MOST_SPECS]))

    def notices(self) -> Iterator[Notice]:
        return iter(())  # it takes the stored specs to tell whether they differ


class ColumnTargets(TargetSource):
    """`target_<name>` holds a target's probability of the logged action."""

    def __init__(self, weighing: Weighing, target_action: str | None) -> None:
        self._weighing, self._target_action = weighing, target_action

    def bind(self, file: LogFile, earlier: Collection[str]) -> list[str]:
        table = file.table
        found = target_columns(
            table, but=columns.named(table, self._target_action) if self._target_action else None
        )
        for name, position in found.items():
            file.add(f"target:{name}", Column(position, True), f"target_{name}")
            file.findings.add_evidence("logged", LoggedUnder(), name)
            for part in self._parts(file):
                at = columns.named(table, f"{part}_{name}")
                if at is not None and (part != "direct" or file.want("estimate", required=False)):
                    column = Column(at, True, lists=part == "placements")
                    file.add(f"{part}:{name}", column, f"{part}_{name}")

        def step(chunk: Chunk, rows: Rows) -> Rows:
            return rows.with_targets({name: _cells(file, chunk, rows, name) for name in found})

        file.then(step)
        return list(found)

    def _parts(self, file: LogFile) -> list[str]:
        if not file.is_paged:
            return ["direct", "uncovered"]
        exposure = "placements" if self._weighing.reads_placements else "exposure"
        needed = {"exposure": exposure, "position": "unplaced", "none": "page_weight"}
        return ["direct", "uncovered", needed[self._weighing.model or "position"]]


def _cells(file: LogFile, chunk: Chunk, rows: Rows, name: str) -> TargetCells:
    remedy = "give a probability from 0 to 1, or rename the column if it is not a target's"
    is_so_named = any(columns.could_be("action", part) for part in (name, name.split("_")[-1]))
    if is_so_named and not file.is_own:
        setting = option("target_action", file.name_of(f"target:{name}"))
        remedy = f"if it is the action that the target takes, set {setting}; otherwise {remedy}"
        message = (
            f"The column {shown(file.name_of(f'target:{name}'))} was read as a target's "
            f"probability of the logged action. If it is the action itself, set {setting}."
        )
        if _could_be_actions(chunk.parse(f"target:{name}"), rows.action):
            file.findings.note(Notice(code="target_is_an_action", message=message, voids=True))
    probability = chunk.probabilities(f"target:{name}", optional=file.is_own, remedy=remedy)
    found = {}
    if file.wants(key := f"direct:{name}"):
        found["direct"] = chunk.numbers(key, if_empty=None, may_be_missing=True)
        found["estimate"] = given(rows.estimate)
    for part in ("uncovered", "unplaced"):
        if file.wants(key := f"{part}:{name}"):
            found[part] = chunk.probabilities(key, optional=True)
    for part in ("exposure", "page_weight"):
        if file.wants(key := f"{part}:{name}"):
            found[part] = chunk.numbers(key, if_empty=None if file.is_own else "is empty; give it")
            if not all_within(found[part], 0, float("inf")):
                chunk.reject(found[part] < 0, key, "is below 0; correct it")
    if file.wants(key := f"placements:{name}"):
        found["placements"] = chunk.lists(key, optional=file.is_own)
    if rows.version is not None:
        versions = rows.version.filter(probability.is_not_null()).unique()
        digests = versions.str.splitn("-", 2).struct[0].unique().bottom_k(_MOST_SPECS)
        file.findings.add_evidence("logged", LoggedUnder(frozenset(digests)), name)
    return TargetCells(probability, **found)


def _could_be_actions(cells: pl.Series, actions: pl.Series | None) -> bool:
    """A deterministic target's probabilities are 0 and 1 too, but few logs have those actions."""
    if not cells.drop_nulls().is_in([0.0, 1.0]).all():
        return False
    return actions is None or bool(arms_of(actions).count())


class ActionTarget(TargetSource):
    """A column holds the action that a deterministic target takes."""

    def __init__(self, column: str, estimates: Upload | None) -> None:
        self._column, self._estimates = column, estimates

    def bind(self, file: LogFile, earlier: Collection[str]) -> list[str]:
        file.want("action")
        position = columns.find(file.table, "target_action", self._column)
        assert position is not None
        file.add("target_action", Column(position), "target_action")
        file.then(lambda chunk, rows: self._step(file, chunk, rows))
        return [DEFAULT_TARGET]

    def _step(self, file: LogFile, chunk: Chunk, rows: Rows) -> Rows:
        logged, taken = tidied(given(rows.action)), tidied(chunk.ids("target_action"))
        is_same = logged == taken
        cells = TargetCells(is_same.cast(pl.Float64))
        if (upload := self._estimates) is not None:
            groups = given(rows.estimate_group).to_numpy()
            estimate, direct = (
                numbers(upload.lookup.estimates(groups, upload.actions.places(actions)))
                for actions in (logged, taken)
            )
            cells = TargetCells(cells.probability, estimate, direct)

        lookalikes = Counted(
            "lookalike_ids",
            f"Rows whose action and {shown(self._column)} differ only as 7 and 7.0 or a and A do",
            "Ids are text, so these count as different. If they are the same, spell them alike.",
            voids=True,
        )
        is_near = ~is_same & (loosened(logged) == loosened(taken))
        file.findings.count(lookalikes, int(chunk.kept_of(is_near).sum()))
        counts = chunk.kept_of(taken).alias("action").value_counts()
        weights = chunk.kept_of(cells.probability / rows.propensity).to_numpy()
        mass = counts["count"].cast(pl.Float64).to_numpy()
        unseen = UnseenActions.of(counts["action"], mass, chunk.kept_of(logged), weights)
        file.findings.add_evidence("unseen", unseen, DEFAULT_TARGET)
        return rows.with_targets({DEFAULT_TARGET: cells})
