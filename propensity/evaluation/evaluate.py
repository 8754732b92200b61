"""An evaluation: table → checked rows → totals → result."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from propensity.evaluation.answers import Evaluation
from propensity.evaluation.breakdown import DAY
from propensity.evaluation.log_file import inapplicable
from propensity.evaluation.log_reader import Stretch
from propensity.evaluation.options import EvaluationOptions
from propensity.evaluation.reduction import (
    Reduction,
    Tables,
    baseline_of,
    check_baseline,
    merge,
    reduce_log,
)
from propensity.evaluation.result import Question, summarise
from propensity.model.errors import InvalidInput, shown
from propensity.model.limits import Limits
from propensity.model.spec import Spec
from propensity.model.stored import StoredExperiment
from propensity.model.wording import option
from propensity.stats.intervals import Interval
from propensity.tables.columns import listed
from propensity.tables.source import Notice, Source
from propensity.tables.streams import Progress

__all__ = ["Reduction", "conclude", "evaluate", "merge", "reduce_log"]


def evaluate(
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
    notices: Sequence[Notice] = (),
    outages: Sequence[Stretch] = (),
) -> Evaluation:
    """All files in one pass. `reduce_log` and `conclude` say what the arguments are."""
    reduction = reduce_log(
        logs,
        options,
        target=target,
        estimates=estimates,
        outcomes=outcomes,
        stored=stored,
        scratch=scratch,
        limits=limits,
        progress=progress,
        outages=outages,
    )
    evaluation = conclude(reduction, options, stored=stored, notices=notices)
    if progress is not None:
        progress(1.0)
    return evaluation


def conclude(
    reduction: Reduction,
    options: EvaluationOptions,
    *,
    stored: StoredExperiment | None = None,
    notices: Sequence[Notice] = (),
) -> Evaluation:
    """The answer for a whole log, or its refusal. `notices` are the caller's own about the log."""
    spec, findings = stored.spec if stored else Spec(), reduction.findings
    warnings = [n for n in notices if n.code != "outage" or options.outages == "warn"]
    warnings += findings.finish(options)
    ranked = sorted(reduction.targets, key=lambda name: (reduction.targets[name], name))
    targets = list(dict.fromkeys([*spec.targets, *ranked]))
    baseline = baseline_of(options, stored)
    check_baseline(baseline, targets)
    _refuse_what_no_file_had(reduction, options, spec)

    metrics = options.metrics
    if metrics is None:
        metrics = (
            *(spec.metrics if not findings.foreign_files else ()),
            *sorted(reduction.metrics),
        )
    least, largest = min(spec.reward.default, 0.0), options.reward_max or spec.reward.max
    warnings += _estimates_out_of_range(reduction, reduction.totals.reward_range(least, largest))
    is_spec_baseline = baseline == spec.baseline and not findings.foreign_files
    question = Question(
        targets=targets,
        baseline=baseline,
        level=options.level,
        looks=options.looks or ("many" if reduction.is_served else "one"),
        horizon=options.horizon or spec.horizon,
        reward_min=least,
        reward_max=largest,
        metrics={
            name: spec.metrics[name].max if name in spec.metrics else None for name in metrics
        },
        min_value_ratio=getattr(spec.design, "min_value_ratio", None) if is_spec_baseline else None,
        by=options.by,
        segment=options.segment,
        groupings=sorted(reduction.groupings, key=lambda name: (name == DAY, name)),
        cumulative=options.days,
        click_model=min(reduction.click_models, default=None),
        position_weights=options.position_weights,
        columns=findings.columns(),
        skipped=findings.skipped,
        notices=warnings,
        target_notices={name: list(_on_target(name, reduction, stored)) for name in targets},
    )
    return summarise(reduction.totals, question)


def _refuse_what_no_file_had(reduction: Reduction, options: EvaluationOptions, spec: Spec) -> None:
    """One file of the service's may lack a column that a later one has, so this comes last."""
    findings = reduction.findings
    if len(reduction.click_models) > 1:
        detail = f"the log's files suit different click models; set {option('click_model')}"
        raise InvalidInput("files_disagree", detail)
    if not findings.rows_read:
        return
    used = findings.columns()
    wanted = [("by", options.by, options.by == DAY or "by" in used)]
    wanted += [("unit", options.unit, options.unit == "row" or "unit" in used)]
    for name in options.metrics or ():
        is_there = name in reduction.metrics or f"metric_{name}" in used or name in spec.metrics
        wanted += [("metrics", name, is_there)]
    for role, chosen, is_there in wanted:
        if chosen is not None and not is_there:
            others = sorted(reduction.metrics if role == "metrics" else reduction.groupings)
            raise InvalidInput(
                "missing_column",
                f"the log has no {shown(chosen)} for {option(role)}; "
                + (f"use one of {listed(others)}" if others else "log it, or leave the option out"),
                {"file": "the log", "role": role, "columns": others},
            )
    for name in ("click_model", "position_weights"):
        if getattr(options, name) and not reduction.click_models and spec.slate is None:
            raise inapplicable(name, "the log has no pages")
    if not findings.rows_kept and not findings.skipped and findings.foreign_files:
        limits = [
            option(n) for n in ("since", "until", "segment") if getattr(options, n) is not None
        ]
        detail = f"none of the log's {findings.rows_read:,} rows is within {' and '.join(limits)}"
        raise InvalidInput("empty_selection", f"{detail}; check the values and their time zone")


def _estimates_out_of_range(reduction: Reduction, rewards: Interval) -> Iterator[Notice]:
    """A regression may stray a little outside the rewards' range. Percentages stray far."""
    if reduction.estimates is None:
        return
    table, least, largest = reduction.estimates
    slack = (rewards.high - rewards.low) / 10
    if least < rewards.low - slack or largest > rewards.high + slack:
        yield Notice(
            code="estimates_out_of_range",
            message=f"{table} has estimates from {least:g} to {largest:g}, but rewards run from "
            f"{rewards.low:g} to {rewards.high:g}, so DR may be far noisier than IPW. Give "
            "estimates in the rewards' unit.",
        )


def _on_target(
    name: str, reduction: Reduction, stored: StoredExperiment | None
) -> Iterator[Notice]:
    logged = reduction.findings.evidence.get((name, "logged"))
    if reduction.estimates and logged:
        yield Notice(
            code="estimates_unused",
            message=f"{reduction.estimates[0]} was not used for this target: its column gives "
            "the probability of the logged action only, and DR needs that of every action. "
            "Upload the target as a table.",
        )
    elif reduction.estimates and not reduction.totals.has_estimates(name):
        yield Notice(
            code="estimates_unused",
            message=f"{reduction.estimates[0]} has none of the log's contexts, or the target "
            "ranks scores for pages, so there is no DR estimate. Spell the ids alike or add rows "
            "for the context `*`; give such a target as probabilities by position.",
        )
    if stored and logged:
        definitions = {
            spec.targets[name].model_dump_json(exclude={"weight"})
            for spec in (stored.spec, *map(stored.past_spec, logged.digests))
            if spec and name in spec.targets
        }
        if len(definitions) > 1:
            yield Notice(
                code="target_changed",
                message="This name has stood for more than one policy, and each row keeps "
                "the one of its time, so this is not the value of the target as it is now. "
                "Add that under a new name, or evaluate only the rows since the change.",
            )
    yield from reduction.findings.notices_on(name)
