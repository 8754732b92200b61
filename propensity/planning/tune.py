"""A plan from a past log: its rewards, weighted by their propensities, stand in for the truth."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from propensity.design.choice import Choice
from propensity.design.error import threshold_scales
from propensity.evaluation.choices import Batch, batches
from propensity.evaluation.log_file import LogFile
from propensity.model.errors import InvalidInput
from propensity.model.spec import Spec
from propensity.model.stored import StoredExperiment
from propensity.model.wording import option
from propensity.planning.answers import ContextCount, Plan
from propensity.planning.comparison import compare
from propensity.planning.log_sample import LogSample
from propensity.planning.options import PlanOptions
from propensity.planning.past_log import OPEN_WINDOWS, PastLog
from propensity.planning.plan import spec_to_plan
from propensity.planning.population import Population, WeightedChoice
from propensity.planning.recalibrated import few_rewards_notice, plan_on_calibrated_estimates
from propensity.planning.sampling import Budget
from propensity.tables.source import Notice

_LEAST_MEAN_WEIGHT = 0.8


@dataclass(slots=True)
class _Counts:
    rows: int = 0
    events: float = 0.0
    unmatched: int = 0  # inline rows, and those of a deleted context; not among `rows`
    unknown_actions: int = 0
    rewarded: int = 0  # among the rows whose action is known


def tune(past: PastLog, stored: StoredExperiment, asked: PlanOptions) -> Plan:
    """Designs and targets read the contexts as they are stored now."""
    spec = spec_to_plan(stored, asked)
    is_inline = asked.source is None and not stored.shares() and stored.recent_requests()
    if spec.slate is not None or asked.source == "requests" or is_inline:
        return plan_on_calibrated_estimates(past, stored, asked)

    def needs(file: LogFile) -> None:
        file.want("propensity")
        file.want_stored_context(stored)
        file.want("eligibility", required=False)

    sample, counts = LogSample(Budget.of(spec)), _Counts()
    log, stream = past.open(needs)
    for batch in batches(stream, log, stored, unknowable="own"):
        _add(batch, sample, counts)
    warnings = log.finish()
    if counts.unmatched and not counts.rows and asked.source is None and stored.recent_requests():
        return tune(past, stored, asked.model_copy(update={"source": "requests"}))
    _refuse_uninformative(counts)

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
            asked.or_length(counts.events),
            None,
            current=spec.design,
            basis="log",
            contexts=contexts,
            warnings=[*warnings, *_notices(population, sample, counts)],
        )


def _add(batch: Batch, sample: LogSample, counts: _Counts) -> None:
    if batch.rows.pages() is not None:
        raise InvalidInput(
            "pages_without_slate",
            "The log has pages, and the experiment has no slate. Give it one, or use a log of "
            "single decisions.",
        )
    rewards, propensities = batch.rows.reward.to_numpy(), batch.rows.propensity.to_numpy()
    events, known = batch.rows.decisions(), np.zeros(len(rewards), np.bool_)
    for group in batch.choices():
        rows = group.rows
        known[rows] = group.positions >= 0
        sample.add(group, rewards[rows], propensities[rows], events[rows])
    counts.rows += int(batch.matched.sum())
    counts.events += float(events[batch.matched].sum())
    counts.unmatched += int((batch.kept & ~batch.matched).sum())
    counts.unknown_actions += int((batch.matched & ~known).sum())
    counts.rewarded += int(np.count_nonzero(rewards[known]))


def _refuse_uninformative(counts: _Counts) -> None:
    if counts.unmatched and not counts.rows:
        raise InvalidInput(
            "no_contexts",
            f"None of the log's {counts.unmatched:,} rows has a context that is stored now. Store "
            "the contexts again, or send inline requests for a plan to sample.",
        )
    if counts.rows == 0:
        raise InvalidInput("too_few_rows", f"The log has no rows to tune on. {OPEN_WINDOWS}")
    if counts.unknown_actions == counts.rows:
        raise InvalidInput(
            "no_overlap",
            f"None of the log's {counts.rows:,} rows has an action of its stored context. Spell "
            f"the ids alike, or set {option('action')} to another column.",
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
    yield from few_rewards_notice(counts.rewarded)
    if counts.unmatched:
        yield Notice(
            code="rows_without_context",
            message="Rows that were left out because they were inline, or their context is no "
            f"longer stored: {counts.unmatched:,}. To plan for inline requests, set "
            f"{option('source', 'requests')}.",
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
    inverse_propensities = np.concatenate([each.sums[0] for each in sample.choices.values()])
    for name, target in population.targets.items():
        if (mean_weight := target.dot(inverse_propensities) / counts.events) < _LEAST_MEAN_WEIGHT:
            yield Notice(
                code="poor_overlap",
                message=f"The log seems to cover only {mean_weight:.0%} of target {name!r}, so "
                "the cost of neglecting the rest is unseen. Use a log that took all its actions.",
            )
