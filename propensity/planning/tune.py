"""A plan from a past log: its rewards, weighted by their propensities, stand in for the truth."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from propensity.design.choice import Choice
from propensity.design.error import threshold_scales
from propensity.evaluation.models import LogOptions
from propensity.evaluation.reading import Log
from propensity.evaluation.visits import Batch, batches
from propensity.model.errors import InvalidInput
from propensity.model.limits import Limits
from propensity.model.spec import Spec
from propensity.model.stored import StoredExperiment
from propensity.planning.answers import ContextCount, Plan
from propensity.planning.comparison import compare
from propensity.planning.log_sample import LogSample
from propensity.planning.options import PlanOptions
from propensity.planning.past_log import OPEN_WINDOWS, events_of, kept_rows, want_stored_context
from propensity.planning.plan import spec_to_plan
from propensity.planning.population import Population, WeightedChoice
from propensity.planning.sampling import Budget
from propensity.tables.source import Notice, Source

_FEW_REWARDED_ROWS = 100
_LEAST_MEAN_WEIGHT = 0.8


@dataclass(slots=True)
class _Counts:
    rows: int = 0
    events: float = 0.0
    unknown_actions: int = 0
    rewarded: int = 0  # among the rows whose action is known


def tune(
    logs: Sequence[Source],
    options: LogOptions,
    stored: StoredExperiment,
    scratch: Path,
    limits: Limits,
    asked: PlanOptions,
) -> Plan:
    """Designs and targets read the contexts as they are stored now. `n` is by default the log's."""
    spec = spec_to_plan(stored, asked)
    sample, counts = LogSample(Budget.of(spec)), _Counts()
    with Log(logs, options, scratch=scratch, limits=limits) as log:
        for batch in batches(_frames(log, stored), log, stored):
            _add(batch, sample, counts)
        warnings = log.finish()
    _refuse_uninformative(counts)

    if asked.n is None and asked.min_lift is None:
        asked = asked.model_copy(update={"n": min(round(counts.events), 2**53)})
    population = Population(spec, list(_weighted_choices(sample, spec, counts.events)))
    if not any(target.dot(population.squares) for target in population.targets.values()):
        raise InvalidInput(
            "no_rewards",
            "No rewarded row has an action that a target takes, so every design would seem "
            "perfect. Send a longer log, or one that took the targets' actions.",
        )
    contexts = ContextCount(
        source="stored",
        total=len(stored.shares()),
        used=len(sample.contexts),
        sampled=sample.sampled,
    )
    with np.errstate(over="ignore"):  # a curve leaves out the points whose error is infinite
        return compare(
            population,
            asked,
            None,
            current=spec.design,
            basis="log",
            contexts=contexts,
            warnings=[*warnings, *_notices(population, sample, counts)],
        )


def _frames(log: Log, stored: StoredExperiment) -> Iterator[pl.DataFrame]:
    for file in log.files():
        file.want("propensity")
        want_stored_context(file, stored)
        file.want("eligibility", required=False)
        for chunk, cells in file.chunks():
            yield kept_rows(file, chunk, cells)


def _add(batch: Batch, sample: LogSample, counts: _Counts) -> None:
    rewards, propensities = (batch.frame[key].to_numpy() for key in ("reward", "propensity"))
    events = events_of(batch.frame)
    known = np.zeros(batch.frame.height, np.bool_)
    for visit in batch.visits():
        rows = visit.rows
        known[rows] = visit.positions >= 0
        sample.add(visit, rewards[rows], propensities[rows], events[rows])
    counts.rows += int(batch.kept.sum())
    counts.events += float(events[batch.kept].sum())
    counts.unknown_actions += int((batch.kept & ~known).sum())
    counts.rewarded += int(np.count_nonzero(rewards[known]))


def _refuse_uninformative(counts: _Counts) -> None:
    if counts.rows == 0:
        raise InvalidInput("too_few_rows", f"The log has no rows to tune on. {OPEN_WINDOWS}")
    if counts.unknown_actions == counts.rows:
        raise InvalidInput(
            "no_overlap",
            f"None of the log's {counts.rows:,} rows has an action of its stored context. Spell "
            "the ids alike, or set action= to another column.",
        )


def _weighted_choices(sample: LogSample, spec: Spec, events: float) -> Iterator[WeightedChoice]:
    sampled_events = sum(each.events for each in sample.choices.values())
    for each in sample.choices.values():
        choice = Choice(sample.contexts[each.id], each.eligible)
        # One action has too few rows to tell its own mean, so its threshold uses the estimate.
        means = np.zeros(choice.size) if choice.estimates is None else choice.estimates
        scales = threshold_scales(means, means * spec.reward.max)
        _, rewards, squares = each.sums / events
        yield WeightedChoice(
            each.id,
            choice,
            each.events / sampled_events,
            rewards,
            squares,
            scales,
            each.seen / events,
        )


def _notices(population: Population, sample: LogSample, counts: _Counts) -> Iterator[Notice]:
    yield Notice(
        code="forecast_from_log",
        message=f"These figures are estimated from {counts.rows:,} rows, {counts.rewarded:,} of "
        "them rewarded. They assume that traffic and rewards stay as they were, and flatter a "
        "design that was tuned, or whose estimates were learnt, on the same rows.",
    )
    if counts.rewarded < _FEW_REWARDED_ROWS:
        yield Notice(
            code="few_rewarded_rows",
            message=f"With only {counts.rewarded:,} rewarded rows, chance decides which design "
            "looks best. Use a longer log, or plan from the estimates.",
        )
    if counts.unknown_actions:
        yield Notice(
            code="unknown_actions",
            message=f"Rows whose action the stored context does not offer, so that no design or "
            f"target takes it: {counts.unknown_actions:,}. Check how their ids are spelled.",
        )
    if sample.sampled:
        yield Notice(
            code="contexts_sampled",
            message=f"The log has too many contexts or sets of eligible actions to use them all. "
            f"The figures come from {len(sample.choices):,}, drawn by their rewarded rows and "
            "reweighted, and so have a sampling error of their own.",
        )
        return  # a sample has too few unrewarded rows to judge overlap by
    exposures = np.concatenate([each.sums[0] for each in sample.choices.values()])
    for name, target in population.targets.items():
        if (mean_weight := target.dot(exposures) / counts.events) < _LEAST_MEAN_WEIGHT:
            yield Notice(
                code="poor_overlap",
                message=f"The log seems to cover only {mean_weight:.0%} of target {name!r}, so "
                "the cost of neglecting the rest is unseen. Use a log that took all its actions.",
            )
