"""From one outcome's sums to the answer's estimates and verdicts, for each group at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil, isfinite, isnan
from typing import Final, get_args

import numpy as np

from propensity.evaluation.answers import (
    Diagnostics,
    Difference,
    Estimate,
    Lift,
    Needed,
    Part,
    TargetEvaluation,
    Verdict,
)
from propensity.evaluation.result.question import Question
from propensity.model.errors import InvalidInput
from propensity.stats.decisions import LOGGING
from propensity.stats.diagnostics import FEW_REWARDED_ROWS, VOIDING, Facts, doubts, facts_of
from propensity.stats.differences import compare
from propensity.stats.estimators import Estimator, Fit, value
from propensity.stats.groups import GroupSums
from propensity.stats.intervals import Bounds, Interval, Numbers
from propensity.stats.sums import Pair
from propensity.stats.verdicts import Rule, decisions_needed
from propensity.tables.source import Notice

_ESTIMATORS: Final[tuple[Estimator, ...]] = get_args(Estimator)
_NO_FACTS: Final = Facts(0, 0, 0, 0, 0.0, 0.0, 0.0, 0.0, 0.0, None, 0.0, 0.0)


@dataclass(frozen=True)
class Presenter:
    question: Question
    rewards: Interval  # the range of one row's outcome
    rule: Rule
    void: frozenset[str]  # the targets that a warning on the whole log leaves with no verdict
    forecasts: bool = False  # whether to say how much more is needed, which takes one group
    pace: float | None = None  # decisions a day

    def parts(self, sums: GroupSums) -> list[Part]:
        """One for each group. With no groups, one that is empty."""
        if not sums.labels:
            targets = {name: _target(_NO_FACTS, [None] * 6, []) for name in self.question.targets}
            return [Part(rows=0, decisions=0, logging_value=None, targets=targets)]
        logged = facts_of(sums.targets[LOGGING])
        facts = {
            name: facts_of(sums.targets[name])
            if name in sums.targets
            else [_NO_FACTS] * len(logged)
            for name in self.question.targets
        }
        notices = {
            name: [self._notices(own, log.rows) for own, log in zip(found, logged, strict=True)]
            for name, found in facts.items()
        }
        columns = {name: self._targets(sums, name, facts[name], notices) for name in facts}
        return [
            Part(
                rows=log.rows,
                decisions=log.decisions,
                logging_value=finite(log.ipw) if log.rows else None,
                targets={name: column[group] for name, column in columns.items()},
            )
            for group, log in enumerate(logged)
        ]

    def _targets(
        self, sums: GroupSums, name: str, facts: list[Facts], notices: dict[str, list[list[Notice]]]
    ) -> list[TargetEvaluation]:
        nothing: list[Estimate | None] = [None] * len(facts)
        values = differences = [nothing] * 3
        if name in sums.targets:
            fits = (value(sums.targets[name], method, self.rewards) for method in _ESTIMATORS)
            values = [self._estimates(fit, fit.interval(self.rule.level)) for fit in fits]
        if (pair := sums.pair(name)) and sums.baseline is not None:
            sides = zip(notices[name], notices[sums.baseline], strict=True)
            void = [any(notice.voids for notice in mine + theirs) for mine, theirs in sides]
            if {name, sums.baseline} & self.void:
                void = [True] * len(void)
            differences = [list(self._differences(pair, method, void)) for method in _ESTIMATORS]
        groups = zip(facts, zip(*values, *differences, strict=True), notices[name], strict=True)
        return [_target(own, list(estimates), found) for own, estimates, found in groups]

    def _estimates(self, fit: Fit, bounds: Bounds) -> list[Estimate | None]:
        columns = fit.exists.tolist(), fit.estimate.tolist(), fit.stderr.tolist(), _ends(bounds)
        return [
            Estimate(
                estimate=finite(estimate), stderr=finite(stderr) or None, interval=_finite(ends)
            )
            if exists
            else None
            for exists, estimate, stderr, ends in zip(*columns, strict=True)
        ]

    def _differences(
        self, pair: Pair, method: Estimator, void: list[bool]
    ) -> Iterator[Estimate | None]:
        found, rule, decisions = (
            compare(pair, method, self.rewards),
            self.rule,
            pair.target.decisions,
        )
        if not found.difference.exists.any():
            yield from [None] * len(void)
            return
        levels: list[Numbers] = [
            rule.level,
            rule.anytime_level(decisions),
            rule.verdict_level(decisions),
        ]
        gaps = [found.difference.interval(level) for level in levels]
        lifts = [_ends(found.lift_interval(*at)) for at in zip(levels, gaps, strict=True)]
        anytime, deciding, sizes = _ends(gaps[1]), _ends(gaps[2]), found.lift.tolist()
        rewarded = pair.target.counts.rewarded_rows + pair.baseline.counts.rewarded_rows
        for group, plain in enumerate(self._estimates(found.difference, gaps[0])):
            if plain is None:
                yield None
                continue
            low, high = _finite(deciding[group])
            verdict: Verdict = "better" if low > 0 else "worse" if high < 0 else "undecided"
            is_open = verdict == "undecided" and not void[group]
            can_tell = self.forecasts and is_open and rewarded[group] >= FEW_REWARDED_ROWS
            yield Difference(
                **dict(plain),
                anytime_interval=_finite(anytime[group]),
                verdict_interval=(low, high),
                lift=_lift(sizes[group], *(ends[group] for ends in lifts)),
                verdict="undecided" if void[group] else verdict,
                needed=self._needed(found.difference, decisions[group]) if can_tell else None,
            )

    def _needed(self, difference: Fit, decisions: float) -> Needed | None:
        if (more := decisions_needed(difference, decisions, self.rule)) is None:
            return None
        return Needed(decisions=more, days=ceil(more / self.pace) if self.pace else None)

    def _notices(self, facts: Facts, log_rows: int) -> list[Notice]:
        found = *_gaps(facts, log_rows), *doubts(facts, self.rewards)
        return [Notice(code=code, message=text, voids=code in VOIDING) for code, text in found]


def _gaps(facts: Facts, log_rows: int) -> Iterator[tuple[str, str]]:
    if facts.rows < log_rows:
        yield (
            "partial_target",
            f"Only {facts.rows:,} of the {log_rows:,} rows give this target's "
            "probability. It is evaluated on those, and against the baseline on the rows "
            "that have both. To use all rows of an upload, evaluate it with an experiment that has "
            "the target. A target that was added later cannot be worked out for requests that "
            "brought their own actions, or whose context was deleted.",
        )
    if 0 < facts.estimated_rows < facts.rows:
        yield (
            "partial_estimates",
            f"Only {facts.estimated_rows:,} of the {facts.rows:,} rows have reward estimates. "
            "DR takes the others as IPW does; give estimates for all contexts to narrow it.",
        )


def _target(
    facts: Facts, estimates: list[Estimate | None], found: list[Notice]
) -> TargetEvaluation:
    names = "ipw", "snipw", "dr", "versus_baseline", "versus_baseline_snipw", "versus_baseline_dr"
    diagnostics = Diagnostics(
        ess=facts.ess if facts.rows else None,
        mean_weight=facts.mean_weight if facts.rows else None,
        max_weight=facts.max_weight if facts.rows else None,
        uncovered_mass=facts.uncovered_mass,
        rewarded_rows=facts.rewarded_rows,
        weight_histogram=[],
    )
    return TargetEvaluation.model_validate(
        dict(
            zip(names, estimates, strict=True),
            rows=facts.rows,
            diagnostics=diagnostics,
            warnings=found,
        )
    )


def _lift(size: float, *intervals: tuple[float, float]) -> Lift | None:
    plain, anytime, deciding = (None if isnan(ends[0]) else ends for ends in intervals)
    if plain is None:
        return None
    return Lift(estimate=size, interval=plain, anytime_interval=anytime, verdict_interval=deciding)


def _ends(bounds: Bounds) -> list[tuple[float, float]]:
    # Adding 0 turns −0 into 0.
    return list(zip(*(np.array(bounds) + 0.0).tolist(), strict=True))


def _finite(ends: tuple[float, float]) -> tuple[float, float]:
    return finite(ends[0]), finite(ends[1])


def finite(number: float) -> float:
    if not isfinite(number):
        raise InvalidInput(
            "overflow",
            "the weighted rewards add up to more than a 64-bit float holds; "
            "give the rewards in a larger unit",
        )
    return number
