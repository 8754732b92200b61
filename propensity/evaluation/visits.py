"""Joins a log's rows with an experiment's stored contexts, fetching each about once.

    for batch in batches(log.frames(["action", "context"], ["eligibility"]), log, stored):
        for visit in batch.visits():
            rewards = batch.frame["reward"].to_numpy()[visit.rows]

A row whose context or eligible actions cannot be known is in no visit, and is a bad row of the log.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Final, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from propensity.evaluation.reading import Log
from propensity.evaluation.spelling import tidy
from propensity.model.context import FALLBACK_CONTEXT, Indices
from propensity.model.eligibility import ALL, INLINE, UNRECORDED, Eligibility
from propensity.model.errors import shown
from propensity.model.limits import MIB
from propensity.model.stored import StoredContext, StoredExperiment
from propensity.tables.grouping import buckets, gathered
from propensity.tables.source import Notice
from propensity.tables.streams import Progress

# A frame may have this column. Where it is true, a row that cannot be joined is not a bad row.
DISPENSABLE: Final = "dispensable"

_BATCH_BYTES = 8 * MIB  # a batch takes several times this while it is worked on
_SO = "so its eligible actions cannot be known; log with the target in the spec"
_UNKNOWABLE = {
    INLINE: f"says that the request brought its own actions, which are not kept, {_SO}",
    UNRECORDED: f"says that the request's lists were too long to keep, {_SO}",
}
_NOT_ELIGIBILITY = 'is no eligibility; give all, or JSON such as {"exclude": ["a"]}'
_UNRESTRICTED = Notice(
    code="eligibility_assumed",
    message="The log has no `eligibility` column, so every stored action was taken as eligible in "
    "every row. If requests excluded some, add that column, or a column for each target.",
)


class Visit(NamedTuple):
    """The rows that had the same stored context and the same eligible actions."""

    stored: StoredContext  # `*` for a context that is not stored
    eligible: Indices | None  # positions in the context's actions; None for all, never empty
    rows: Indices  # in the batch's frame
    positions: Indices  # of each row's action among the eligible ones; −1 if it is not one


class Batch:
    def __init__(self, frame: pl.DataFrame, log: Log, stored: StoredExperiment) -> None:
        self.frame = frame
        self.kept = np.ones(frame.height, np.bool_)  # complete once the visits have ended
        self._log, self._stored = log, stored
        self._actions: list[str] = frame["action"].to_list()
        self._eligibilities, self._codes = factorized(frame["eligibility"])
        self._rejected: defaultdict[tuple[str, str], list[Indices]] = defaultdict(list)

    def visits(self) -> Iterator[Visit]:
        ids, codes = factorized(self.frame["context"].fill_null(FALLBACK_CONTEXT))
        order = np.argsort(codes, kind="stable")
        starts = np.searchsorted(codes[order], np.arange(len(ids) + 1))
        unstored = np.ones(len(ids), np.bool_)
        for stored in self._stored.contexts([id_ for id_ in ids if id_ != FALLBACK_CONTEXT]):
            at = bisect_left(ids, stored.id)
            unstored[at] = False
            yield from self._visits_to(stored, order[starts[at] : starts[at + 1]])
        for stored, at in self._respelled(ids, unstored):
            unstored[at] = False
            yield from self._visits_to(stored, order[starts[at] : starts[at + 1]])
        if len(rest := np.flatnonzero(unstored[codes])):
            if fallback := next(self._stored.contexts([FALLBACK_CONTEXT]), None):
                yield from self._visits_to(fallback, rest)
            else:
                self._reject_unstored(rest)
        self._report()

    def reject(self, rows: Indices, role: str, reason: str) -> None:
        """Make bad rows of some, for the cell of the role `context` or `eligibility`."""
        self._rejected[role, reason].append(rows)

    def _respelled(
        self, ids: list[str], unstored: NDArray[np.bool_]
    ) -> Iterator[tuple[StoredContext, int]]:
        """The unstored ids that are stored once tidied. The service's own logs are exact."""
        if self._log.is_own:
            return
        places = defaultdict(list)
        for at in np.flatnonzero(unstored).tolist():
            if (tidied := tidy(ids[at])) != ids[at]:
                places[tidied].append(at)
        for stored in self._stored.contexts(list(places)):
            for at in places[stored.id]:
                yield stored, at

    def _visits_to(self, stored: StoredContext, context_rows: Indices) -> Iterator[Visit]:
        actions = stored.context.actions
        for code, rows in split_by(self._codes, context_rows):
            text = self._eligibilities[code]
            eligible = None
            if text != ALL:
                if (eligibility := Eligibility.from_text(text)) is None:
                    self.reject(rows, "eligibility", _UNKNOWABLE.get(text, _NOT_ELIGIBILITY))
                    continue
                if not len(eligible := eligibility.indices(actions)):
                    reason = "leaves none of the context's stored actions; store the ones it had"
                    self.reject(rows, "eligibility", reason)
                    continue
            positions = _positions(actions, [self._actions[row] for row in rows.tolist()])
            if not self._log.is_own and (absent := positions < 0).any():
                tidied = [tidy(self._actions[row]) for row in rows[absent].tolist()]
                positions[absent] = _positions(actions, tidied)
            if eligible is not None:
                among = np.minimum(eligible.searchsorted(positions), len(eligible) - 1)
                positions = np.where(eligible[among] == positions, among, -1)
            yield Visit(stored, eligible, rows, positions)

    def _reject_unstored(self, rows: Indices) -> None:
        for text, reason in _UNKNOWABLE.items():
            if text in self._eligibilities:
                is_so = self._codes[rows] == self._eligibilities.index(text)
                self.reject(rows[is_so], "eligibility", reason)
                rows = rows[~is_so]
        reason = f"is not a context of experiment {shown(self._stored.name)}; store it, or `*`"
        self.reject(rows, "context", reason)

    def _report(self) -> None:
        needed = np.ones_like(self.kept)
        if DISPENSABLE in self.frame.columns:
            needed = ~self.frame[DISPENSABLE].to_numpy()
        for (role, reason), parts in self._rejected.items():
            rows = np.concatenate(parts)
            rows = rows[needed[rows]]
            self.kept[rows] = False
            name = self._log.columns.get(role, role)
            self._log.bad_rows.add(self.frame[rows], name, role, reason)


def batches(
    frames: Iterable[pl.DataFrame],
    log: Log,
    stored: StoredExperiment,
    progress: Progress = lambda _: None,
) -> Iterator[Batch]:
    """`frames` need `action`. Without `context` all rows go to `*`. Rows change their order."""

    def completed(frame: pl.DataFrame) -> pl.DataFrame:
        if "eligibility" not in frame.columns:
            log.note(_UNRESTRICTED)
            frame = frame.with_columns(eligibility=pl.lit(ALL))
        if "context" not in frame.columns:
            frame = frame.with_columns(context=pl.lit(None, pl.String))
        return frame

    filled = (completed(frame) for frame in frames if frame.height)
    grouped = chain.from_iterable(buckets(filled, "context", log.reader.scratch, progress))
    for frame in gathered(grouped, _BATCH_BYTES):
        yield Batch(frame, log, stored)


def factorized(texts: pl.Series) -> tuple[list[str], Indices]:
    """The distinct texts in order, and each row's place among them. None may be null."""
    distinct = texts.unique().sort()
    codes = texts.replace_strict(distinct, pl.int_range(len(distinct), eager=True))
    return distinct.to_list(), codes.to_numpy()


def split_by(codes: Indices, rows: Indices) -> Iterator[tuple[int, Indices]]:
    """Each code among some rows, with the rows that have it."""
    found = codes[rows]
    if (found == found[0]).all():
        yield int(found[0]), rows
        return
    order = np.argsort(found, kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(found[order])) + 1):
        yield int(found[part[0]]), rows[part]


def _positions(actions: Sequence[str], logged: list[str]) -> Indices:
    count = len(actions)
    found = [
        at if (at := bisect_left(actions, id_)) < count and actions[at] == id_ else -1
        for id_ in logged
    ]
    return np.array(found, dtype=np.intp)
