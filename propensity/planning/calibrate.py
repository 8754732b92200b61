"""Fits the shrinkage weight, and for pages the position weights, on a held-out log."""

from collections.abc import Iterator
from math import hypot
from tempfile import TemporaryFile

import numpy as np

from propensity.model.context import Floats
from propensity.model.errors import InvalidInput
from propensity.model.spec import Spec
from propensity.model.stored import StoredExperiment
from propensity.model.wording import option
from propensity.planning.answers import Calibration, FittedPositions
from propensity.planning.past_log import OPEN_WINDOWS, PastLog
from propensity.planning.position_fit import SlotFile, completed, likeliest_weights, weight_errors
from propensity.planning.reward_sums import RewardSums, read_reward_sums
from propensity.planning.slope import Slope, SlopeSums
from propensity.tables.source import Notice

MIN_ROWS = 30
_IMPRECISE_ABOVE = 0.1  # of the shrinkage, and of a position's weight as a share of it
_WEIGHT_RANGE = (1e-6, 1e6)  # what a slate takes


def calibrate(log: PastLog, stored: StoredExperiment) -> Calibration:
    positions, weights, errors = None, None, []
    with TemporaryFile(dir=log.scratch) as file:
        slots = SlotFile(file)
        sums = read_reward_sums(log, stored, slots.add, needs_estimates=True)
        if sums.positions is not None:
            found = likeliest_weights(slots, sums.positions.used)
            weights = np.array(completed(found, found.used))
            errors = weight_errors(slots, weights)
            current = found.used if stored.spec.slate is None else stored.spec.slate.weights
            recommended = np.clip(completed(found, current), *_WEIGHT_RANGE).tolist()
            positions = FittedPositions(**found._asdict(), recommended=recommended)
    notices = [*sums.notices, *_position_notices(positions, sums, stored.spec)]

    fit, rows, unestimated = None, sums.slope.rows, sums.rows - sums.slope.rows
    try:
        fit = _with_errors_of(_fit(sums.slope, weights, unestimated), sums.slope, weights, errors)
        notices += _notices(fit, unestimated, sums.from_store)
    except InvalidInput as problem:
        if positions is None:
            raise
        message = f"No shrinkage was fitted. {problem.detail}"
        notices.append(Notice(code=problem.code, message=message))
        rows = sums.rows
    stored_share = "stored" if sums.from_store == rows else "both"
    return Calibration(
        **(dict.fromkeys(Slope._fields) if fit is None else fit._asdict()),
        shrinkage=None if fit is None else fit.shrinkage,
        rows=rows,
        skipped=sums.skipped + sums.rows - rows,
        estimates=stored_share if sums.from_store else "log",
        position_weights=positions,
        warnings=notices,
    )


def _with_errors_of(
    fit: Slope, sums: SlopeSums, weights: Floats | None, errors: list[Floats]
) -> Slope:
    """Add what the slope inherits from fitted position weights: how far each error moves it."""
    moved = [
        sums.fit(weights * (1 + error / 100)) or fit for error in errors if weights is not None
    ]
    return fit._replace(stderr=hypot(fit.stderr, *(100 * (m.slope - fit.slope) for m in moved)))


def _fit(sums: SlopeSums, weights: Floats | None, unestimated: int) -> Slope:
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
    if (fit := sums.fit(weights)) is None:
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


def _position_notices(
    fit: FittedPositions | None, sums: RewardSums, spec: Spec
) -> Iterator[Notice]:
    if fit is None:
        if spec.slate is not None:
            yield Notice(
                code="no_pages",
                message="The experiment has a slate, but the log was read as single decisions, "
                f"with no allowance for position. Name its column of pages in {option('slate')}.",
            )
        return
    if not sums.has_placements:
        yield Notice(
            code="no_placements",
            message="The log does not say how likely each action was at the other positions, so "
            "position weights cannot be fitted. Use a log that the service wrote.",
        )
    elif len(fit.used) > 1 and [len(group) for group in fit.groups] != [len(fit.used)]:
        mixed = " and ".join(map(str, fit.groups)) or "none"
        yield Notice(
            code="positions_not_mixed",
            message="Two positions can be compared only if rewarded actions were shown at both. "
            f"Those that can: {mixed}. The others keep their present ratio to the position "
            "before. To fit all, log for longer, or for a while with 'epsilon_greedy'.",
        )
    shares = [(error or 0) / (own or 1) for own, error in zip(fit.fitted, fit.stderr, strict=True)]
    if (worst := max(shares)) > _IMPRECISE_ABOVE:
        yield Notice(
            code="imprecise_positions",
            message=f"The standard error of position {shares.index(worst) + 1}'s weight is "
            f"{worst:.0%} of it, and errors in the weights bias a verdict. Four times the "
            "rewards would halve that.",
        )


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
