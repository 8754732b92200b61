"""From some of a log's files to a small value that merges with that of the others."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path

from propensity.evaluation import breakdown
from propensity.evaluation.click_models import Weighing
from propensity.evaluation.event_ids import EventIdCollector, EventIds
from propensity.evaluation.findings import Findings, merged
from propensity.evaluation.log_file import LogFile, inapplicable
from propensity.evaluation.log_reader import LogReader, Stretch
from propensity.evaluation.options import ClickModel, EvaluationOptions
from propensity.evaluation.outcomes import Outcomes
from propensity.evaluation.rows import Rows
from propensity.evaluation.stored_targets import StoredTargets
from propensity.evaluation.table_targets import TableTargets
from propensity.evaluation.targets import ActionTarget, ColumnTargets, TargetSource
from propensity.evaluation.totals import Totals
from propensity.evaluation.uploads import Upload
from propensity.model.errors import InvalidInput, shown
from propensity.model.limits import Limits
from propensity.model.stored import StoredExperiment
from propensity.model.wording import option
from propensity.stats.rows import NO_DAY, CheckedRows
from propensity.tables import columns
from propensity.tables.parallel import ahead
from propensity.tables.source import Source
from propensity.tables.streams import Progress

Tables = Source | Sequence[Source] | None  # a table may come in parts


@dataclass(frozen=True)
class Reduction:
    """Merges with `+` in any order, and pickles. `Reduction()` is that of no files."""

    totals: Totals = field(default_factory=Totals)
    findings: Findings = field(default_factory=Findings)
    targets: dict[str, int] = field(default_factory=dict)  # each with its place in the answer
    metrics: frozenset[str] = frozenset()
    groupings: frozenset[str] = frozenset()
    click_models: frozenset[ClickModel] = frozenset()
    estimates: tuple[str, float, float] | None = None  # the table's name, least and largest
    is_served: bool = True  # all of it is the service's log, and no part came as a user's file
    used_contexts: bool = False  # so that it may change with the stored contexts
    page_ids: EventIds = field(default_factory=EventIds)  # a repeat is a page in two parts

    def __add__(self, other: "Reduction") -> "Reduction":
        return Reduction(
            self.totals + other.totals,
            self.findings + other.findings,
            merged(self.targets, other.targets, min),
            self.metrics | other.metrics,
            self.groupings | other.groupings,
            self.click_models | other.click_models,
            self.estimates or other.estimates,
            self.is_served and other.is_served,
            self.used_contexts or other.used_contexts,
            self.page_ids + other.page_ids,
        )


def merge(parts: Iterable[Reduction], scratch: Path) -> Reduction:
    """Their sum, with the ids on disk, so that memory does not grow with the parts."""
    total, events, pages = Reduction(), EventIdCollector(scratch), EventIdCollector(scratch)
    for part in parts:
        events.absorb(part.findings.event_ids)
        pages.absorb(part.page_ids)
        findings = replace(part.findings, event_ids=EventIds())
        total += replace(part, findings=findings, page_ids=EventIds())
    findings = replace(total.findings, event_ids=events.collected())
    return replace(total, findings=findings, page_ids=pages.collected())


def reduce_log(
    logs: Sequence[Source],
    options: EvaluationOptions,
    *,
    target: Tables = None,
    estimates: Tables = None,
    outcomes: Tables = None,
    stored: StoredExperiment | None = None,
    scratch: Path,
    limits: Limits,
    progress: Progress | None = None,
    outages: Sequence[Stretch] = (),
    is_part: bool = False,
) -> Reduction:
    """`scratch` is a folder for temporary files. `progress` is told the share done, from 0 to 1.

    `is_part` says that the result will be merged with that of the log's other files.
    """
    report, reading = progress or (lambda _: None), 1.0 if stored is None else 0.5
    log = LogReader(
        logs,
        options,
        scratch=scratch,
        limits=limits,
        progress=lambda done: report(reading * done),
        outages=outages,
        is_part=is_part,
    )
    tables = _parts(target), _parts(estimates), _parts(outcomes)
    run = _Pass(log, options, stored, *tables, lambda done: report(reading + (1 - reading) * done))
    return run.reduction(is_one_file=len(logs) == 1 and not is_part)


def baseline_of(options: EvaluationOptions, stored: StoredExperiment | None) -> str | None:
    return options.baseline or (stored.spec.baseline if stored else None)


def check_baseline(baseline: str | None, names: Sequence[str]) -> None:
    if baseline is not None and baseline not in names:
        remedy = f"use one of {columns.listed(names)}" if names else "add it to the experiment"
        raise InvalidInput(
            "unknown_baseline", f"baseline {shown(baseline)} is not a target; {remedy}"
        )


def _parts(table: Tables) -> Sequence[Source]:
    return [table] if isinstance(table, Source) else table or []


class _Pass:
    """Binds each file to all that reads it, and turns its rows into totals."""

    def __init__(
        self,
        log: LogReader,
        options: EvaluationOptions,
        stored: StoredExperiment | None,
        target: Sequence[Source],
        estimates: Sequence[Source],
        outcomes: Sequence[Source],
        progress: Progress,
    ) -> None:
        if options.target_policy is not None and not target:
            raise inapplicable("target_policy", "there is no target table with scores")
        if options.combine is not None and not outcomes:
            raise inapplicable("combine", "there is no table of outcomes")
        self._log, self._options, self._stored, self._progress = log, options, stored, progress
        self._target_files, self._estimate_files = target, estimates
        self._outcomes = Outcomes(outcomes, options, log.reader, log.findings) if outcomes else None
        has_tables = bool(target or options.target_action or (stored and stored.spec.targets))
        self._weighing = Weighing(options, log.findings, has_tables=has_tables)
        self._sources: list[TargetSource] = []
        self._estimates: Upload | None = None
        self._names: dict[str, None] = {}
        self._metrics: set[str] = set()
        self._groupings: set[str] = set()

    def reduction(self, *, is_one_file: bool) -> Reduction:
        log, baseline = self._log, baseline_of(self._options, self._stored)
        rest = log.rows(self._bind, self._outcomes)
        first = next(rest, None)  # the sources of targets are made from the first file
        if is_one_file and not log.is_own:  # no other file can bring the baseline, so fail early
            check_baseline(baseline, list(self._names))
        stream: Iterable[Rows] = () if first is None else chain([first], rest)
        for source in self._sources:
            stream = source.fill(stream)
        totals = Totals()
        summing = ahead(partial(Totals.of, baseline=baseline), map(self._checked, stream))
        for rows, part in summing:
            self._metrics.update(rows.metrics)
            totals += part
        estimates = None
        if upload := self._estimates:
            upload.report_spelling()
            values = upload.lookup.values["estimate"]
            estimates = upload.name, float(values.min()), float(values.max())
        return Reduction(
            totals,
            log.findings,
            {name: at for at, name in enumerate(self._names)},
            frozenset(self._metrics),
            frozenset(self._groupings),
            frozenset(filter(None, [self._weighing.model])),
            estimates,
            log.is_served,
            any(isinstance(s, StoredTargets) and s.used_contexts for s in self._sources),
            log.page_ids,
        )

    def _bind(self, file: LogFile) -> None:
        options, stored = self._options, self._stored
        file.want("propensity")
        self._weighing.bind(file)
        self._sources = self._sources or self._make_sources(file)
        if (upload := self._estimates) and len(self._sources) > 1:
            if upload.layout.position is not None and self._weighing.model == "exposure":
                why = f"{upload.name} is keyed by position, where this model has one estimate"
                raise inapplicable("click_model", f"{why} for each action")
            upload.bind(file)
        names: list[str] = []
        for source in self._sources:
            found = source.bind(file, names)
            for name in () if source.gives_way else set(found) & set(names):
                raise InvalidInput(
                    "ambiguous_target",
                    f"the target {shown(name)} is given twice, by a column of {file.table.name}, "
                    f"a target table or {option('target_action')}; rename or remove one",
                )
            names += found
        self._names.update(dict.fromkeys(names))
        if not self._names and not file.is_own:
            raise columns.column_problem(
                "no_target",
                file.table,
                "target",
                "comes with no target; add a column target_<name> with the target's probability "
                "of each logged action, upload a target table, or name an experiment with targets",
            )
        breakdown.want_unit(file, options.unit, stored.spec.unit if stored else "user")
        breakdown.want_segments(file, options, is_served=self._log.is_served)
        breakdown.want_metrics(
            file, options.metrics, self._outcomes.metrics if self._outcomes else ()
        )
        self._groupings.update(breakdown.groupings(file))

    def _make_sources(self, file: LogFile) -> list[TargetSource]:
        log, options, weighing = self._log, self._options, self._weighing
        sources: list[TargetSource] = []
        table = None
        uploaded: list[str] = []
        if self._target_files:
            policy = options.target_policy
            table = Upload(self._target_files, log, file, is_target=True, policy=policy)
            uploaded += table.lookup.values
        if self._estimate_files:
            self._estimates = Upload(self._estimate_files, log, file, is_target=False)
        estimates = self._estimates
        if table:
            sources.append(TableTargets(table, estimates, policy, weighing, log.findings))
        if options.target_action is not None:
            sources.append(ActionTarget(options.target_action, estimates))
        sources.append(ColumnTargets(weighing, options.target_action))
        if stored := self._stored:
            sources.append(
                StoredTargets(stored, log, weighing, table, estimates, uploaded, self._progress)
            )
        return sources

    def _checked(self, rows: Rows) -> CheckedRows:
        pages = rows.pages()
        unit = self._options.unit or (self._stored.spec.unit if self._stored else None)
        return CheckedRows(
            rewards=rows.reward.to_numpy(),
            propensities=rows.propensity.to_numpy(),
            targets=self._weighing.columns(rows, pages),
            metrics={name: values.to_numpy() for name, values in rows.metrics.items()},
            events=None if rows.events is None else rows.decisions(),
            actions=rows.action,
            units=rows.unit,
            contexts=rows.context if rows.unit is None and unit != "row" else None,
            segments=rows.segment,
            days=None if rows.day is None else rows.day.fill_null(NO_DAY).to_numpy(),
            pages=pages,
        )
