"""A plan from a past log whose rows cannot be reweighted one by one.

An inline row does not keep its request, and a slot's variance depends on the rest of its page. So
the log only says how rewards follow the estimates. The plan is then made on stored contexts or
recent requests, with that line in the place of their estimates as the truth.
"""

from collections.abc import Iterator

import numpy as np

from propensity.design.choice import Choice
from propensity.evaluation.log_file import inapplicable
from propensity.model.context import Floats
from propensity.model.errors import InvalidInput
from propensity.model.spec import Spec
from propensity.model.stored import StoredExperiment
from propensity.model.wording import option
from propensity.planning.answers import Plan
from propensity.planning.comparison import compare
from propensity.planning.options import PlanOptions
from propensity.planning.past_log import OPEN_WINDOWS, PastLog
from propensity.planning.plan import spec_to_plan
from propensity.planning.reward_sums import RewardSums, read_reward_sums
from propensity.planning.slope import Slope
from propensity.planning.traffic import traffic_of_experiment
from propensity.tables.source import Notice

_FEW_REWARDED_ROWS = 100
_LEAST_SHARE = 0.01  # of the mean reward; a line can fall below 0, and no action is sure to earn 0


def plan_on_calibrated_estimates(
    log: PastLog, stored: StoredExperiment, asked: PlanOptions
) -> Plan:
    spec = spec_to_plan(stored, asked)
    if log.options.position_weights is not None:
        why = "a plan is for the experiment's own weights"
        raise inapplicable("position_weights", why)
    traffic = traffic_of_experiment(stored, spec, asked.source)
    sums = read_reward_sums(log, stored, needs_estimates=False)
    _check(sums, spec)

    weights = np.array(spec.slate.weights if spec.slate else [1.0])
    mean = sums.reward / float(sums.slots @ weights[: len(sums.slots)])
    line = sums.slope.fit(weights) if sums.slope.rows > 2 else None

    def moments(choice: Choice) -> tuple[Floats, Floats]:
        means = np.full(choice.size, mean)
        if line is not None and choice.estimates is not None:
            means = line.mean_reward + max(line.slope, 0) * (choice.estimates - line.mean_estimate)
        per_reward = sums.squares / sums.reward  # E[r²] over E[r], taken as alike for all actions
        means = means.clip(_LEAST_SHARE * mean, max(per_reward, mean))
        return means, means * per_reward

    return compare(
        traffic.population(spec, moments),
        asked.or_length(sums.slots[0]),
        None,
        current=spec.design,
        basis="calibrated",
        contexts=traffic.contexts,
        warnings=[*sums.notices, *_notices(sums, line, mean), *traffic.notices],
    )


def few_rewards_notice(rewarded: int) -> Iterator[Notice]:
    if rewarded < _FEW_REWARDED_ROWS:
        yield Notice(
            code="few_rewarded_rows",
            message=f"With only {rewarded:,} rewarded rows, chance decides which design "
            "looks best. Use a longer log, or plan from the estimates.",
        )


def _check(sums: RewardSums, spec: Spec) -> None:
    size = spec.slate.size if spec.slate else 1
    if not sums.rows:
        raise InvalidInput("too_few_rows", f"The log has no rows to tune on. {OPEN_WINDOWS}")
    if len(sums.slots) > size:
        raise InvalidInput(
            "pages_too_long",
            f"The log has pages of {len(sums.slots)} slots, and the experiment decides {size} at "
            f"a time. Keep to the period of its present slate with {option('since')}.",
        )
    if size > 1 and sums.positions is None:
        raise InvalidInput(
            "no_pages",
            "The experiment has a slate, and the log has single decisions. Name its column of "
            f"pages in {option('slate')}.",
        )
    if sums.least_reward < 0:
        raise InvalidInput(
            "negative_rewards",
            f"The log has the reward {sums.least_reward:g}. Pages and inline requests can be "
            "tuned only on rewards of 0 or more: shift them, or plan from the estimates.",
        )
    if not sums.reward:
        raise InvalidInput(
            "no_rewards",
            "No row has a reward, so every design would seem perfect. Send a longer log.",
        )


def _notices(sums: RewardSums, line: Slope | None, mean: float) -> Iterator[Notice]:
    truth = f"{mean:.3g} for every action, as the log's estimates are missing or all alike"
    if line is not None:
        truth = (
            f"{line.mean_reward:.3g} + {max(line.slope, 0):.3g} × (estimate − "
            f"{line.mean_estimate:.3g})"
        )
    yield Notice(
        code="forecast_from_calibration",
        message=f"From {sums.rows:,} rows, {sums.rewarded:,} of them rewarded, the true reward is "
        f"taken to be {truth}. That serves for errors and durations. For which target is "
        "better, evaluate the log.",
    )
    yield from few_rewards_notice(sums.rewarded)
