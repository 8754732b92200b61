"""Warnings about a log as a whole, and about what a good overall result may hide."""

from collections.abc import Iterator, Mapping
from math import isnan
from typing import Final

import numpy as np
from scipy.special import chdtri

from propensity.evaluation.answers import Part, Ratio, TargetEvaluation
from propensity.evaluation.result.question import Question
from propensity.evaluation.totals import Totals
from propensity.model.errors import shown
from propensity.model.wording import option
from propensity.stats.decisions import LOGGING
from propensity.stats.differences import compare
from propensity.stats.estimators import Fit, value
from propensity.stats.intervals import Interval
from propensity.stats.positions import PositionFit
from propensity.stats.units import Units
from propensity.stats.verdicts import Rule
from propensity.tables.source import Notice

FALSE_ALARMS: Final = 0.005  # the share of sound logs on which a check may fire
FEW_UNITS: Final = 50
FEW_EFFECTIVE_UNITS: Final = 10
WIDER_BY_CONTEXT: Final = 1.2
LEAST_CONTEXTS: Final = 10  # fewer are segments, such as devices, and not users
POSITION_ALARMS: Final = 0.001
POSITION_TOLERANCE: Final = 0.05
ENOUGH_REWARDED_SLOTS: Final = 1_000
_EXAMPLES: Final = 3


def emptiness(totals: Totals, question: Question) -> Iterator[Notice]:
    if not totals.rows:
        yield Notice(
            code="no_rows",
            message="The log has no rows to evaluate. A decision enters the service's log once its "
            "reward window has closed: try again after that.",
        )
    if not question.targets:
        yield Notice(
            code="no_targets",
            message="There is no target to evaluate. Add one to the experiment, or upload a target "
            "table.",
        )


def wrong_propensities(totals: Totals, question: Question) -> Iterator[Notice]:
    if not (found := totals.propensities.excesses()):
        return
    first, others = found[0], len(found) - 1
    place = f" at position {first.position + 1}" if question.click_model else ""
    yield Notice(
        code="wrong_propensities",
        message=f"The propensities cannot be true: action {shown(first.action)} was taken{place} "
        f"{first.times:.3g} times as often as they allow"
        + (f", and {others:,} more are taken too often" if others else "")
        + ". The estimates are biased. Check that each propensity is the probability with which "
        "its action was really drawn, after any filter or override, and that no rows were dropped "
        f"by their action or reward; a thinned log needs {option('row_weight')}.",
        voids=True,
    )


def few_units(totals: Totals) -> Iterator[Notice]:
    if not totals.rows:
        return
    units = Units.of(totals.whole.targets[LOGGING])
    effective = units.effective[0]
    if units.repeat[0] and (units.number[0] < FEW_UNITS or effective < FEW_EFFECTIVE_UNITS):
        count = totals.units.value
        yield Notice(
            code="few_units",
            message=f"The log's decisions come from {count:,} different unit{'s' * (count != 1)}, "
            f"which count as {effective:.0f} of equal size. The intervals are wide to allow for "
            "that, and less sure than usual. Log more users, or set "
            f"{option('unit', 'row')} if the decisions of one unit are independent.",
        )


def dependent_contexts(totals: Totals, question: Question, rewards: Interval) -> Iterator[Notice]:
    """Whether taking the contexts as units would clearly widen a standard error."""
    sums = totals.by_context
    fits = [value(sums.targets[n], "ipw", rewards) for n in question.targets if n in sums.targets]
    pairs = (sums.pair(name) for name in question.targets)
    fits += [compare(pair, "ipw", rewards).difference for pair in pairs if pair]
    widest = max((_widening(fit, len(fits)) for fit in fits), default=1.0)
    if widest > WIDER_BY_CONTEXT:
        column = question.columns.get("context", "context")
        yield Notice(
            code="dependent_rows",
            message=f"Decisions with the same {shown(column)} have similar rewards. If its values "
            f"are users, the intervals should be up to {widest:.1f} times as wide: set "
            f"{option('unit', column)}. If they are fixed segments, the intervals are right, and "
            f"{option('unit', 'row')} says so.",
        )


def _widening(fit: Fit, tests: int) -> float:
    """The standard error by context over that by row, or 1 if chance could explain it."""
    spread, units = fit.spread, fit.spread.units
    if units.number[0] < LEAST_CONTEXTS or not spread.row_stderr[0]:
        return 1.0
    widening = float(spread.stderr[0] / spread.row_stderr[0])
    freedom = max(units.effective[0] - 1, 1.0)
    return widening if widening**2 > chdtri(freedom, FALSE_ALARMS / tests) / freedom else 1.0


def logging_ratio(totals: Totals, rewards: Interval, level: float) -> Ratio | None:
    """What logging earned over what the baseline would have."""
    if (pair := totals.whole.pair(LOGGING)) is None:
        return None
    found = compare(pair, "ipw", rewards)
    ends = np.ravel(found.lift_interval(level, found.difference.interval(level)))
    if isnan(ends[0]):
        return None
    sign = np.sign(found.baseline.estimate[0])
    low, high = np.sort(1 + sign * ends)
    return Ratio(estimate=1 + sign * found.lift[0], interval=(low, high))


def low_logging_value(totals: Totals, question: Question, rewards: Interval) -> Iterator[Notice]:
    promised, pair = question.min_value_ratio, totals.whole.pair(LOGGING)
    if promised is None or pair is None or pair.baseline.ipw.whole.value[0] <= 0:
        return
    rule = Rule(1 - 2 * FALSE_ALARMS, question.horizon, question.looks == "many")
    earned = logging_ratio(totals, rewards, rule.verdict_level(pair.target.decisions)[0])
    if earned and earned.interval[1] < promised:
        yield Notice(
            code="low_logging_value",
            message=f"Logging earned {earned.estimate:.1%} of the baseline's reward, and at most "
            f"{earned.interval[1]:.1%}, though min_value_ratio is {promised:g}. That bound holds "
            "for the reward estimates, so they overrate what the design explores. Raise the "
            "ratio, shrink or improve the estimates, or lower the ramp.",
        )


def position_weights(fit: PositionFit, question: Question) -> Iterator[Notice]:
    """Only the exposure model rests on the weights."""
    if question.click_model != "exposure":
        return
    # A position that the log cannot compare keeps its weight in use.
    fitted = np.array([new or old for old, new in zip(fit.used, fit.fitted, strict=True)])
    gaps = np.abs(fitted / fit.used - 1)
    is_contradicted = fit.p_value is not None and fit.p_value < POSITION_ALARMS
    if is_contradicted and gaps.max() > POSITION_TOLERANCE:
        worst, weights = int(gaps.argmax()), ",".join(f"{weight:.3g}" for weight in fitted)
        yield Notice(
            code="wrong_position_weights",
            message="Where the rewards fell contradicts the position weights in use: position "
            f"{worst + 1} has about {fitted[worst]:.2g}, not {fit.used[worst]:.2g}. A lift may "
            "then be wrong in size and in sign. Evaluate with the fitted weights, "
            f"{option('position_weights', weights)}, and put them in the experiment "
            "for later decisions.",
            voids=True,
        )
    elif is_contradicted and not fit.groups:
        yield Notice(
            code="wrong_position_weights",
            message="Where the rewards fell contradicts the position weights in use, and some "
            "positions earn too little to fit others. A lift may be wrong in size and in sign. "
            "Check that every slot is shown, and that rewards name the right slot.",
            voids=True,
        )
    elif fit.rewarded_slots >= ENOUGH_REWARDED_SLOTS and len(fit.used) > max(
        map(len, fit.groups), default=1
    ):
        yield Notice(
            code="positions_not_mixed",
            message="The log cannot check all the position weights, since logging moved rewarded "
            "actions only among some of the positions. The result takes the other weights on "
            "trust. To fit them all, log for a while with an epsilon_greedy design.",
        )


def hidden_harm(
    name: str, whole: TargetEvaluation, segments: Mapping[str, Part], metrics: Mapping[str, Part]
) -> Iterator[Notice]:
    """Where a target that is better overall, by any estimator, is clearly worse by that one."""
    better = [at for at, verdict in enumerate(_verdicts(whole)) if verdict == "better"]
    for code, parts, place, remedy in (
        ("worse_in_segment", segments, "in", "or keep the baseline there"),
        ("worse_on_metric", metrics, "on", "since the gain may not be worth it"),
    ):
        worse = [
            shown(label)
            for label, part in parts.items()
            if any(_verdicts(part.targets[name])[at] == "worse" for at in better)
        ]
        if worse:
            more = f" and {len(worse) - _EXAMPLES} more" if len(worse) > _EXAMPLES else ""
            yield Notice(
                code=code,
                message=f"This target is better overall, but clearly worse {place} "
                f"{', '.join(worse[:_EXAMPLES])}{more}. Look into that before shipping it, "
                f"{remedy}.",
            )


def _verdicts(target: TargetEvaluation) -> list[str | None]:
    """A metric has no DR, and IPW stands in for it."""
    ipw = target.versus_baseline
    found = ipw, target.versus_baseline_snipw, target.versus_baseline_dr or ipw
    return [difference.verdict if difference else None for difference in found]
