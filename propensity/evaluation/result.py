"""From a log's totals to the answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import isfinite

from propensity.evaluation.answers import (
    ClickModel,
    Diagnostics,
    Difference,
    Estimate,
    Evaluation,
    Looks,
    TargetEvaluation,
    WeightBin,
)
from propensity.evaluation.totals import Totals
from propensity.model.errors import InvalidInput
from propensity.stats import estimators
from propensity.stats.diagnostics import doubts, weight_histogram
from propensity.stats.intervals import Interval
from propensity.stats.sums import DifferenceSums, TargetSums
from propensity.tables.source import Notice


@dataclass(frozen=True, kw_only=True)
class Question:
    """What is asked of the totals, and what reading the log found beside them."""

    targets: Sequence[str]  # in the answer's order, with those that have no rows
    baseline: str | None = None
    level: float = 0.95
    looks: Looks = "one"
    horizon: int = 100_000
    # The declared range of one row's reward. It is stretched to hold 0 and all that was seen.
    reward_min: float = 0.0
    reward_max: float = 1.0
    # The further metrics, each with its declared largest value if it has one.
    metrics: Mapping[str, float | None] = field(default_factory=dict)
    min_value_ratio: float | None = None
    by: str | None = None  # "day" makes the days the segments, unless the rows had segments
    segment: str | None = None
    groupings: Sequence[str] = ()
    cumulative: bool = False  # give the days cumulatively, whatever `by` is
    click_model: ClickModel | None = None
    position_weights: Sequence[float] | None = None  # those in use
    columns: Mapping[str, str] = field(default_factory=dict)
    skipped: int = 0
    notices: Sequence[Notice] = ()
    target_notices: Mapping[str, Sequence[Notice]] = field(default_factory=dict)


def summarise(totals: Totals, question: Question) -> Evaluation:
    rewards = totals.reward_range(question.reward_min, question.reward_max)
    warnings = list(question.notices)
    if not totals.rows:
        message = (
            "The log has no rows to evaluate. A decision enters the service's log once its "
            "reward window has closed: try again after that."
        )
        warnings.append(Notice(code="no_rows", message=message))
    if not question.targets:
        message = (
            "There is no target to evaluate. Add one to the experiment, or upload a target table."
        )
        warnings.append(Notice(code="no_targets", message=message))
    return Evaluation(
        rows=totals.rows,
        decisions=totals.rows,
        skipped=question.skipped,
        logging_value=_finite(totals.rewards.value) if totals.rows else None,
        level=question.level,
        looks=question.looks,
        horizon=question.horizon,
        baseline=question.baseline,
        reward_max=rewards.high,
        columns=dict(question.columns),
        targets={name: _target(totals, question, name, rewards) for name in question.targets},
        by=question.by,
        segment=question.segment,
        groupings=list(question.groupings),
        warnings=warnings,
    )


def _target(totals: Totals, question: Question, name: str, rewards: Interval) -> TargetEvaluation:
    sums, level = totals.targets.get(name, TargetSums()), question.level
    baseline = totals.targets.get(question.baseline or "", TargetSums())
    pair = totals.differences.get(name, DifferenceSums())
    gap = _estimate(estimators.difference(pair, sums, baseline, rewards, level))
    found = []
    if sums.rows < totals.rows:
        message = (
            f"Only {sums.rows:,} of the {totals.rows:,} rows give this target's "
            "probability. It is evaluated on those, and against the baseline on the rows "
            "that have both. To use all rows, evaluate with an experiment that has it."
        )
        found.append(("partial_target", message))
    if 0 < sums.estimated_rows < sums.rows:
        message = (
            f"Only {sums.estimated_rows:,} of the {sums.rows:,} rows have reward estimates. "
            "DR takes the others as IPW does; give estimates for all contexts to narrow it."
        )
        found.append(("partial_estimates", message))
    return TargetEvaluation(
        rows=sums.rows,
        ipw=_estimate(estimators.ipw(sums, rewards, level)),
        snipw=_estimate(estimators.snipw(sums, rewards, level)),
        dr=_estimate(estimators.doubly_robust(sums, rewards, level)),
        versus_baseline=gap
        and Difference(
            **gap.model_dump(),
            anytime_interval=(rewards.low - rewards.high, rewards.high - rewards.low),
            verdict_interval=(rewards.low - rewards.high, rewards.high - rewards.low),
            lift=None,
            verdict="undecided",
        ),
        diagnostics=Diagnostics(
            ess=sums.snipw.whole.effective_rows if sums.rows else None,
            mean_weight=sums.weights.value if sums.rows else None,
            max_weight=sums.max_weight if sums.rows else None,
            uncovered_mass=sums.uncovered_mass,
            rewarded_rows=sums.rewarded_rows,
            weight_histogram=[
                WeightBin(low=low, high=high, rows=rows)
                for low, high, rows in weight_histogram(sums)
            ],
        ),
        warnings=list(question.target_notices.get(name, ()))
        + [Notice(code=code, message=message) for code, message in (*found, *doubts(sums, rewards))],
    )


def _estimate(found: estimators.Estimated | None) -> Estimate | None:
    if found is None:
        return None
    return Estimate(
        estimate=_finite(found.estimate),
        stderr=found.stderr and _finite(found.stderr),
        interval=(_finite(found.interval.low), _finite(found.interval.high)),
    )


def _finite(number: float) -> float:
    if not isfinite(number):
        raise InvalidInput(
            "overflow",
            "the weighted rewards add up to more than a 64-bit float holds; "
            "give the rewards in a larger unit",
        )
    return number
