"""A log, in any number of files, as a stream of checked rows.

log = LogReader(sources, options, scratch=scratch, limits=limits)
for rows in log.rows(lambda file: file.want("propensity")):
    ...
warnings = log.finish()  # refuses the log if it has bad rows
"""

from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from propensity.evaluation.event_ids import EventIdCollector, EventIds
from propensity.evaluation.findings import Counted, Findings
from propensity.evaluation.log_file import SETTABLE, LogFile, inapplicable
from propensity.evaluation.options import EvaluationOptions, LogOptions
from propensity.evaluation.outcomes import Outcomes
from propensity.evaluation.pages import want_pages, whole_pages
from propensity.evaluation.propensities import read_propensities
from propensity.evaluation.rewards import want_rewards, want_thinning
from propensity.evaluation.rows import Rows, given
from propensity.model.limits import Limits
from propensity.model.wording import option
from propensity.tables.bad_rows import BadRows
from propensity.tables.cells import Chunk
from propensity.tables.reader import Reader
from propensity.tables.source import Notice, Source
from propensity.tables.streams import Progress

Stretch = tuple[datetime, datetime]  # of decisions, from the first time to before the second

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_IN_AN_OUTAGE = Counted(
    "outages_skipped",
    "Rows that were left out because an outage may have turned their rewards away",
    "The result is that of the rest of the period.",
)


class LogReader:
    def __init__(
        self,
        sources: Sequence[Source],
        options: LogOptions,
        *,
        scratch: Path,
        limits: Limits,
        progress: Progress | None = None,
        largest: float | None = None,
        outages: Sequence[Stretch] = (),
        is_part: bool = False,
    ) -> None:
        """A reward or an estimate beyond ±`largest` makes its row bad.

        `is_part` says that the log has other files, which are read elsewhere.
        """
        self.is_part = is_part
        self.page_ids = EventIds()  # of a part's pages, once each, if a column groups them
        self.options = options
        self.reader = Reader(options, scratch=scratch, limits=limits, chosen_names=_named(options))
        self.findings = Findings(bad_rows=BadRows(sources))
        self.is_served = all(source.is_internal for source in sources)  # the service's log itself
        self._sources, self._largest = sources, largest
        self._progress = progress or (lambda _: None)
        self._outages = outages if options.outages == "skip" else ()
        if options.outages == "skip" and not self.is_served:
            why = f"only the service's log knows them, and a file takes {option('since')}"
            raise inapplicable("outages", why)

    @property
    def is_own(self) -> bool:
        """Whether the service wrote every file so far."""
        return not self.findings.foreign_files

    def rows(
        self, needs: Callable[[LogFile], object], outcomes: Outcomes | None = None
    ) -> Iterator[Rows]:
        """`needs` says what is wanted of each file beside its rewards. Pages come whole."""
        findings, scratch = self.findings, self.reader.scratch
        event_ids = EventIdCollector(scratch, samples=self.is_served)
        stream = self._read(needs, outcomes)
        if outcomes is not None:
            stream = outcomes.joined(stream)
        if self.is_part and self.options.slate is not None:
            stream = self._noting_pages(stream)
        for rows in whole_pages(stream, self.options, findings, scratch):
            rows = _without_marked(rows)
            findings.rows_kept += len(rows)
            if (ids := rows.event_id) is not None:
                event_ids.add(ids if rows.is_first is None else ids.filter(rows.is_first))
            if len(rows):
                yield rows
        findings.event_ids = event_ids.collected()

    def finish(self) -> list[Notice]:
        """After the last rows: refuse the log, or else say what was done to it."""
        return self.findings.finish(self.options)

    def _read(
        self, needs: Callable[[LogFile], object], outcomes: Outcomes | None
    ) -> Iterator[Rows]:
        options = self.options
        reward_max = options.reward_max if isinstance(options, EvaluationOptions) else None
        for order, table in self.reader.open_each(self._sources, self._progress):
            file = LogFile(table, order, options, self.reader, self.findings)
            if not file.is_own:
                self.findings.foreign_files.add(table.name)
            file.then(partial(_propensities_if_wanted, file))
            if outcomes is not None:
                outcomes.bind(file)
            if outcomes is None or not outcomes.has_reward:
                want_rewards(file, reward_max)
            file.want("event_id", required=False)
            self._want_period(file)
            if file.is_paged:
                want_pages(file)
            needs(file)
            want_thinning(file)
            self._check_options(file, has_outcomes=outcomes is not None)
            if self._largest is not None:
                file.then(partial(_refuse_huge, file, self._largest))
            self.findings.refuse_disagreement()
            yield from file.rows(marked=file.is_paged or outcomes is not None)

    def _noting_pages(self, stream: Iterator[Rows]) -> Iterator[Rows]:
        found = []
        for rows in stream:
            found.append(given(rows.page).drop_nulls().hash().unique())
            yield rows
        self.page_ids = EventIds.of_distinct(found)

    def _check_options(self, file: LogFile, *, has_outcomes: bool) -> None:
        options = self.options
        for role in SETTABLE:
            is_elsewhere = has_outcomes and role in ("reward", "cost")
            if getattr(options, role) is not None and not is_elsewhere:
                file.position(role)  # refuses a column that is not there
        if options.propensity_scale == "treated":
            file.want("action")
        elif file.wants("propensity"):
            file.want_as_label("action")
        if not file.is_paged and not file.is_own:
            why = f"{file.table.name} has no pages unless {option('slate')} names their column"
            if options.position_weights is not None:
                raise inapplicable("position_weights", why)
            if options.position is not None and not has_outcomes:
                raise inapplicable("position", why)

    def _want_period(self, file: LogFile) -> None:
        since, until = self.options.since, self.options.until
        if since is None and until is None and not self._outages:
            return
        file.want("time")
        low, high = _micros(since or datetime.min), _micros(until or datetime.max)

        def is_outside(chunk: Chunk) -> pl.Series:
            times = chunk.times("time").to_physical()
            return (times < low) | (times >= high)

        def is_in_an_outage(chunk: Chunk) -> pl.Series:
            times = chunk.times("time").to_physical().fill_null(0).to_numpy()
            starts, ends = np.sort([list(map(_micros, pair)) for pair in self._outages], axis=0).T
            return pl.Series(
                starts.searchsorted(times, "right") > ends.searchsorted(times, "right")
            )

        file.leave_out(is_outside)
        if self._outages:
            file.leave_out(is_in_an_outage, _IN_AN_OUTAGE)


def _named(options: LogOptions) -> list[str]:
    """The columns that the user has named."""
    names = [getattr(options, role, None) for role in (*SETTABLE, "unit", "by", "target_action")]
    return [name for name in (*names, *(getattr(options, "metrics", None) or ())) if name]


def _micros(time: datetime) -> int:
    return (time.replace(tzinfo=time.tzinfo or UTC) - _EPOCH) // timedelta(microseconds=1)


def _propensities_if_wanted(file: LogFile, chunk: Chunk, rows: Rows) -> Rows:
    return read_propensities(file, chunk, rows) if file.wants("propensity") else rows


def _refuse_huge(file: LogFile, largest: float, chunk: Chunk, rows: Rows) -> Rows:
    reason = f"is beyond ±{largest:g}; correct it, or use a larger unit"
    chunk.reject(rows.reward.abs() > largest, "cost" if file.wants("cost") else "reward", reason)
    if rows.estimate is not None:
        chunk.reject(rows.estimate.abs() > largest, "estimate", reason)
    return rows


def _without_marked(rows: Rows) -> Rows:
    if rows.is_bad is None or rows.is_unwanted is None:
        return rows
    is_out = (rows.is_bad | rows.is_unwanted).fill_null(False)
    return rows.replace(is_bad=None, is_unwanted=None).filter(~is_out)
