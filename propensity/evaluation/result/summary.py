"""Puts the answer together: the whole log, then its metrics, segments and days."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from typing import Final

import numpy as np

from propensity.evaluation.answers import Evaluation, Part, PositionWeights, WeightBin
from propensity.evaluation.result import health
from propensity.evaluation.result.parts import Presenter
from propensity.evaluation.result.question import Question
from propensity.evaluation.totals import Totals, too_many_segments
from propensity.stats.diagnostics import weight_histogram
from propensity.stats.groups import GroupSums, Label
from propensity.stats.verdicts import Rule, daily_pace

SHOWN_SEGMENTS: Final = 100
MISSING: Final = "(missing)"
POOLED: Final = "(other)"


@np.errstate(all="ignore")  # every number is checked on its way into the answer
def summarise(totals: Totals, question: Question) -> Evaluation:
    rewards = totals.reward_range(question.reward_min, question.reward_max)
    positions = totals.positions.fit() if len(totals.positions.used) else None
    warnings = [
        *question.notices,
        *health.wrong_propensities(totals, question),
        *health.few_units(totals),
        *health.dependent_contexts(totals, question, rewards),
        *health.low_logging_value(totals, question, rewards),
        *(health.position_weights(positions, question) if positions else ()),
        *health.emptiness(totals, question),
    ]
    own = {name: list(question.target_notices.get(name, ())) for name in question.targets}
    void = frozenset(name for name in own if any(n.voids for n in warnings + own[name]))
    compared = max(len(question.targets) - 1, 1)
    rule = Rule(question.level, question.horizon, question.looks == "many", compared)
    dated = totals.days.at(tuple(day for day in totals.days.labels if day is not None))
    pace = daily_pace(np.array(dated.labels, np.int64), dated.decisions)
    presenter = Presenter(question, rewards, rule, void)
    (whole,) = replace(presenter, forecasts=True, pace=pace).parts(totals.whole)

    # What voids a verdict on the whole log voids those on its parts.
    void |= {name for name in own if any(n.voids for n in whole.targets[name].warnings)}
    presenter = replace(presenter, void=void)
    metrics = {name: _metric(totals, name, presenter, pace) for name in question.metrics}
    by_day = question.by == "day" and not totals.segments.labels
    segments = _segments(totals.days if by_day else totals.segments, presenter, by_day=by_day)
    cumulative = _cumulative(dated, whole, presenter) if by_day or question.cumulative else {}

    for name, target in whole.targets.items():
        harm = health.hidden_harm(name, target, segments, metrics)
        target.warnings = [*own[name], *target.warnings, *harm]
        target.diagnostics.weight_histogram = [
            WeightBin(low=low, high=high, rows=rows)
            for low, high, rows in weight_histogram(
                totals.octaves.get(name, Counter()), target.rows
            )
        ]
    return Evaluation(
        **dict(whole),
        units=totals.units.value or None,
        skipped=question.skipped,
        logging_versus_baseline=health.logging_ratio(totals, rewards, question.level),
        level=question.level,
        looks=question.looks,
        horizon=question.horizon,
        baseline=question.baseline,
        reward_max=rewards.high,
        click_model=question.click_model,
        position_weights=positions
        and PositionWeights(used=positions.used, fitted=positions.fitted, stderr=positions.stderr),
        columns=dict(question.columns),
        metrics=metrics,
        by=question.by,
        segment=question.segment,
        groupings=list(question.groupings),
        segments=segments,
        cumulative=cumulative,
        warnings=warnings,
    )


def _shared(presenter: Presenter, ways: int) -> Presenter:
    """With the chance of a wrong verdict divided among this many parts too."""
    rule = replace(presenter.rule, comparisons=presenter.rule.comparisons * ways)
    return replace(presenter, rule=rule)


def _metric(totals: Totals, name: str, presenter: Presenter, pace: float | None) -> Part:
    declared, sums = presenter.question.metrics, totals.metrics.get(name, GroupSums())
    values = sums.value_range(0.0, declared[name] or 1.0)
    shared = _shared(presenter, len(declared))
    return replace(shared, rewards=values, forecasts=True, pace=pace).parts(sums)[0]


def _segments(sums: GroupSums, presenter: Presenter, *, by_day: bool) -> dict[str, Part]:
    if presenter.question.by is None or not sums.labels:
        return {}
    count, decisions = len(sums.labels), sums.decisions
    if not by_day and count > max(SHOWN_SEGMENTS, decisions.sum() / 2):
        raise too_many_segments(
            f"has {count:,} different values in {decisions.sum():,.0f} decisions"
        )
    order = np.argsort(-decisions, kind="stable")
    kept = np.sort(order[:SHOWN_SEGMENTS]) if by_day else order[:SHOWN_SEGMENTS]
    labels = tuple(sums.labels[at] for at in kept)
    presenter = _shared(presenter, min(count, SHOWN_SEGMENTS + 1))
    names = [_name(label, sums.labels) for label in labels]
    segments = dict(zip(names, presenter.parts(sums.at(labels)), strict=True))
    if rest := tuple(sums.labels[at] for at in order[SHOWN_SEGMENTS:]):
        pooled = sums.at(rest).cumulative().at(rest[-1:])
        (segments[_unused(POOLED, names)],) = presenter.parts(pooled)
    return segments


def _cumulative(days: GroupSums, whole: Part, presenter: Presenter) -> dict[str, Part]:
    if not days.labels:
        return {}
    parts = presenter.parts(days.cumulative())
    if parts[-1].rows == whole.rows:  # the same rows, whose own sums keep more buckets
        parts[-1] = whole.model_copy(deep=True)
    return {_name(day, ()): part for day, part in zip(days.labels, parts, strict=True)}


def _name(label: Label, others: Collection[Label]) -> str:
    if label is None:
        return _unused(MISSING, others)
    return label if isinstance(label, str) else str(np.datetime64(label, "D"))


def _unused(name: str, taken: Collection[Label]) -> str:
    return _unused(f"({name})", taken) if name in taken else name
