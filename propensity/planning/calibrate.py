"""Fits the shrinkage weight on a held-out log."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from propensity.design.choice import fill_with_mean
from propensity.evaluation.models import LogOptions
from propensity.evaluation.reading import Log
from propensity.evaluation.visits import DISPENSABLE, Batch, batches
from propensity.model.context import Floats
from propensity.model.eligibility import ALL
from propensity.model.errors import InvalidInput
from propensity.model.limits import Limits
from propensity.model.stored import StoredExperiment
from propensity.planning.answers import Calibration
from propensity.planning.past_log import OPEN_WINDOWS, events_of, kept_rows, want_stored_context
from propensity.planning.slope import Slope, SlopeSums
from propensity.tables.source import Notice, Source

MIN_ROWS = 30
_IMPRECISE_ABOVE = 0.1


def calibrate(
    logs: Sequence[Source],
    options: LogOptions,
    stored: StoredExperiment,
    scratch: Path,
    limits: Limits,
) -> Calibration:
    """A row's estimate is its `estimate` cell, or else the stored estimate of its action."""
    sums = SlopeSums()
    with Log(logs, options, scratch=scratch, limits=limits) as log:
        from_store = 0
        for batch in batches(_rows_without_estimate(log, stored, sums), log, stored):
            from_store += _add(sums, batch.frame, _stored_estimates(batch))
        warnings = log.finish()

    unestimated = log.rows_read - log.skipped - sums.rows
    fit = _fit(sums, unestimated)
    return Calibration(
        shrinkage=fit.shrinkage,
        stderr=fit.stderr,
        slope=fit.slope,
        rows=sums.rows,
        skipped=log.skipped + unestimated,
        estimates="log" if not from_store else "stored" if from_store == sums.rows else "both",
        mean_estimate=fit.mean_estimate,
        mean_reward=fit.mean_reward,
        warnings=[*warnings, *_notices(fit, unestimated, from_store)],
    )


def _rows_without_estimate(
    log: Log, stored: StoredExperiment, sums: SlopeSums
) -> Iterator[pl.DataFrame]:
    """Adds the rows that have an estimate to `sums` on the way."""
    for file in log.files():
        has_column = file.want("estimate", required=False)
        if has_column:
            can_look_up = file.want("action", required=False) and file.want(
                "context", required=False
            )
        else:
            want_stored_context(file, stored)
            can_look_up = True
        for chunk, cells in file.chunks():
            frame = kept_rows(file, chunk, cells)
            if has_column:
                _add(sums, frame, frame["estimate"].to_numpy())
                frame = frame.filter(pl.col("estimate").is_null())
            if can_look_up:  # an action's estimate does not depend on which others were eligible
                yield frame.with_columns(
                    pl.lit(has_column).alias(DISPENSABLE), eligibility=pl.lit(ALL)
                )


def _stored_estimates(batch: Batch) -> Floats:
    found = np.full(batch.frame.height, np.nan)
    for visit in batch.visits():
        if (estimates := visit.stored.context.estimates) is not None:
            known = visit.positions >= 0
            found[visit.rows[known]] = fill_with_mean(estimates)[visit.positions[known]]
    return found


def _add(sums: SlopeSums, frame: pl.DataFrame, estimates: Floats) -> int:
    known = ~np.isnan(estimates)
    sums.add(estimates[known], frame["reward"].to_numpy()[known], events_of(frame)[known])
    return int(known.sum())


def _fit(sums: SlopeSums, unestimated: int) -> Slope:
    if sums.rows < MIN_ROWS:
        remedy = f"Send a longer log. {OPEN_WINDOWS}"
        if unestimated:
            remedy = (
                f"Another {unestimated:,} have none: add an `estimate` column, or store "
                "estimates for their contexts and actions."
            )
        raise InvalidInput(
            "too_few_rows",
            f"The log has {sums.rows:,} rows with an estimate, and a fit needs at least "
            f"{MIN_ROWS}. {remedy}",
        )
    if (fit := sums.fit()) is None:
        raise InvalidInput(
            "constant_estimates",
            f"All {sums.rows:,} rows have the same estimate, so nothing shows how rewards follow "
            "it. Use a log that took actions with different estimates.",
        )
    if not sums.rewards_vary:
        raise InvalidInput(
            "constant_rewards",
            f"All {sums.rows:,} rows have the reward {fit.mean_reward:g}, so nothing shows how "
            "rewards follow the estimates. Send a longer log, and check that rewards arrive.",
        )
    return fit


def _notices(fit: Slope, unestimated: int, from_store: int) -> Iterator[Notice]:
    if unestimated:
        yield Notice(
            code="rows_without_estimate",
            message=f"Rows with no estimate, in the log or stored, were left out: {unestimated:,}. "
            "If they should have one, check how their context and action ids are spelled.",
        )
    if from_store:
        yield Notice(
            code="stored_estimates",
            message=f"Rows that took the estimate stored now: {from_store:,}. If the model was "
            "trained on them, the weight is too low; use rows that it has not seen.",
        )
    if fit.stderr > _IMPRECISE_ABOVE:
        yield Notice(
            code="imprecise",
            message=f"The weight's standard error is {fit.stderr:.2g}, so it is little more than "
            "a guess. Four times the rows would halve that.",
        )
    if fit.slope < -2 * fit.stderr:
        yield Notice(
            code="estimates_inverted",
            message=f"Rewards fall as estimates rise (slope {fit.slope:.2g}). Check that the "
            "estimates are of this reward, and not of a cost.",
        )
