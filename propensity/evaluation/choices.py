"""Matches a log's rows with an experiment's stored contexts, fetching each about once.

for batch in batches(log.rows(needs), log, stored):
    for group in batch.choices():
        rewards = batch.rows.reward.to_numpy()[group.rows]
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from propensity.evaluation.log_reader import LogReader
from propensity.evaluation.lookup import Ids
from propensity.evaluation.rows import Mask, Rows, given, page_of_each
from propensity.evaluation.spelling import Matcher, lookalike_notice, tidy
from propensity.evaluation.uploads import fallback_rows
from propensity.model.context import FALLBACK_CONTEXT, Indices
from propensity.model.eligibility import ALL, INLINE, UNRECORDED, Eligibility
from propensity.model.errors import shown
from propensity.model.stored import StoredContext, StoredExperiment
from propensity.tables.grouping import Buckets
from propensity.tables.source import Notice
from propensity.tables.streams import Progress

# What becomes of a row whose context or eligible actions cannot be known: it is a bad row, or it
# is left in no group, or it is left so in the service's own logs and bad in others.
Unknowable = Literal["bad", "leave", "own"]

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
_SEARCHES_FOR_LOOKALIKES = 20


class ChoiceRows(NamedTuple):
    """The rows that had the same stored context and the same eligible actions."""

    stored: StoredContext  # `*` for a context that is not stored
    eligible: Indices | None  # positions in the context's actions; None for all, never empty
    rows: Indices  # in the batch, ascending; pages are whole
    positions: Indices  # of each row's action among the eligible ones; −1 if it is not one


class Batches:
    """Add rows, and then take them back, with those of one context together."""

    def __init__(self, log: LogReader, stored: StoredExperiment, *, assume_eligible: bool = False):
        self.log, self.stored = log, stored
        self.name = f"experiment {shown(stored.name)}"
        self.searches = 0
        self._assume_eligible = assume_eligible
        self._buckets = Buckets("context", log.reader.scratch)

    def add(self, rows: Rows) -> None:
        """They need `action`. Without `context` they go to `*`."""
        if not len(rows):
            return
        if rows.eligibility is None and not self._assume_eligible:
            self.log.findings.note(_UNRESTRICTED)
        frame = rows.to_frame()
        for name, default in (("context", FALLBACK_CONTEXT), ("eligibility", ALL)):
            cells = pl.col(name).cast(pl.String) if name in frame.columns else pl.lit(default)
            frame = frame.with_columns(cells.fill_null(default).alias(name))
        if (pages := rows.pages()) is not None:
            firsts = pl.Series(pages.starts[page_of_each(pages)])
            frame = frame.with_columns(pl.col("context", "eligibility").gather(firsts))
        self._buckets.add(frame)

    def each(self, unknowable: Unknowable, progress: Progress) -> Iterator["Batch"]:
        leaves = unknowable == "leave" or (unknowable == "own" and self.log.is_own)
        with closing(self._buckets):
            for frame in self._buckets.pieces(progress):
                yield Batch(Rows.from_frame(frame), self, np.full(frame.height, leaves))
        if "contexts" in vars(self):
            self.log.findings.add_evidence("spelling of contexts", self.contexts.spelling)

    @cached_property
    def contexts(self) -> Matcher:
        ids = Ids(pl.Series(list(self.stored.shares()), dtype=pl.String))
        return Matcher(self.name, "context", ids, is_decisive=True)


def batches(
    stream: Iterable[Rows],
    log: LogReader,
    stored: StoredExperiment,
    progress: Progress = lambda _: None,
    *,
    unknowable: Unknowable = "bad",
    assume_eligible: bool = False,
) -> Iterator["Batch"]:
    """With `assume_eligible`, rows without an eligibility bring no warning."""
    found = Batches(log, stored, assume_eligible=assume_eligible)
    for rows in stream:
        found.add(rows)
    yield from found.each(unknowable, progress)


class Batch:
    def __init__(self, rows: Rows, source: Batches, may_be_left: Mask) -> None:
        self.rows = rows
        self.may_be_left = may_be_left  # in no group, and yet not bad
        # These two are complete once `choices` has ended.
        self.kept = np.ones(len(rows), np.bool_)
        self.matched = np.zeros(len(rows), np.bool_)
        self._source, self._log = source, source.log
        self._actions: list[str] = given(rows.action).cast(pl.String).to_list()
        self._eligibilities, self._codes = factorized(given(rows.eligibility))
        self._rejected: defaultdict[tuple[str, str], list[Indices]] = defaultdict(list)

    def choices(self) -> Iterator[ChoiceRows]:
        source, contexts = self._source, given(self.rows.context)
        if not self._log.is_own and (contexts != FALLBACK_CONTEXT).any():
            # The service's own logs are exact. Others may have padding, or nearly the right id.
            places = source.contexts.places(contexts)
            texts = pl.concat([source.contexts.ids.texts, pl.Series([""])])
            contexts = texts.gather(places).zip_with(pl.Series(places >= 0), contexts)
        ids, codes = factorized(contexts)
        order = np.argsort(codes, kind="stable")
        starts = np.searchsorted(codes[order], np.arange(len(ids) + 1))
        unstored = np.ones(len(ids), np.bool_)
        for stored in source.stored.contexts([id_ for id_ in ids if id_ != FALLBACK_CONTEXT]):
            at = bisect_left(ids, stored.id)
            unstored[at] = False
            yield from self._choices_in(stored, order[starts[at] : starts[at + 1]])
        if len(rest := np.flatnonzero(unstored[codes])):
            if fallback := next(source.stored.contexts([FALLBACK_CONTEXT]), None):
                yield from self._choices_in(fallback, rest)
                self._count_fallbacks(contexts.gather(rest))
            else:
                self._reject_unstored(rest)
        self._report()

    def reject(self, rows: Indices, role: str, reason: str) -> None:
        """Make bad rows of some, for the cell of the role `context` or `eligibility`."""
        self._rejected[role, reason].append(rows)

    def _count_fallbacks(self, contexts: pl.Series) -> None:
        rows = 0 if self._log.is_own else int((contexts != FALLBACK_CONTEXT).sum())
        if rows and len(self._source.contexts.ids) > 1:
            self._log.findings.count(fallback_rows(self._source.name, "context"), rows)

    def _choices_in(self, stored: StoredContext, context_rows: Indices) -> Iterator[ChoiceRows]:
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
                positions[absent] = found = _positions(actions, tidied)
                self._look_for_lookalikes(actions, pl.Series(tidied).filter(found < 0))
            if eligible is not None:
                among = np.minimum(eligible.searchsorted(positions), len(eligible) - 1)
                positions = np.where(eligible[among] == positions, among, -1)
            self.matched[rows] = True
            yield ChoiceRows(stored, eligible, rows, positions)

    def _look_for_lookalikes(self, actions: Sequence[str], unknown: pl.Series) -> None:
        source = self._source
        if not len(unknown) or source.searches >= _SEARCHES_FOR_LOOKALIKES:
            return
        source.searches += 1
        ids, unknown = Ids(pl.Series(list(actions))), unknown.unique().sort()
        places = Matcher(source.name, "action", ids, is_decisive=True).lookalikes(unknown)
        for at in np.flatnonzero(places >= 0)[:1].tolist():
            source.searches = _SEARCHES_FOR_LOOKALIKES
            theirs = ids.texts[int(places[at])]
            self._log.findings.note(lookalike_notice(source.name, "action", theirs, unknown[at]))

    def _reject_unstored(self, rows: Indices) -> None:
        for text, reason in _UNKNOWABLE.items():
            if text in self._eligibilities:
                is_so = self._codes[rows] == self._eligibilities.index(text)
                self.reject(rows[is_so], "eligibility", reason)
                rows = rows[~is_so]
        remedy = "store it, or `*`; ids are text, so 7, 7.0 and 007 differ"
        self.reject(rows, "context", f"is not a context of {self._source.name}; {remedy}")

    def _report(self) -> None:
        findings = self._log.findings
        for (role, reason), parts in self._rejected.items():
            rows = np.concatenate(parts)
            self.matched[rows] = False
            if len(rows := rows[~self.may_be_left[rows]]):
                self.kept[rows] = False
                findings.rows_kept -= len(rows)
                name = findings.columns().get(role, role)
                findings.bad_rows.add(self.rows.to_frame()[rows], name, role, reason)


def factorized(texts: pl.Series) -> tuple[list[str], Indices]:
    """The distinct texts in order, and each row's place among them. None may be null."""
    ids = Ids(texts)
    return ids.texts.to_list(), ids.places(texts)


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
