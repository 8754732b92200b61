"""From a log's files to its evaluation, in one pass."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from math import isfinite
from pathlib import Path

import numpy as np
import polars as pl

from propensity.evaluation.models import (
    Diagnostics,
    Estimate,
    Evaluation,
    EvaluationOptions,
    TargetEvaluation,
    WeightBin,
)
from propensity.evaluation.reading import Log
from propensity.evaluation.targets import Targets
from propensity.model.context import Floats
from propensity.model.errors import InvalidInput, shown
from propensity.model.limits import Limits
from propensity.model.stored import StoredExperiment
from propensity.stats import estimators
from propensity.stats.diagnostics import doubts, weight_histogram
from propensity.stats.intervals import Interval
from propensity.stats.means import Mean
from propensity.stats.sums import DifferenceSums, TargetRows, TargetSums
from propensity.tables.columns import listed
from propensity.tables.source import Notice, Source
from propensity.tables.streams import Progress

_NO_ROWS = Notice(
    code="no_rows",
    message="The log has no rows to evaluate. A decision enters the service's log once its "
    "reward window has closed: try again after that.",
)
_NO_TARGETS = Notice(
    code="no_targets",
    message="There is no target to evaluate. Add one to the experiment, or upload a target table.",
)


def evaluate(
    logs: Sequence[Source],
    options: EvaluationOptions,
    *,
    target: Source | None = None,
    estimates: Source | None = None,
    stored: StoredExperiment | None = None,
    scratch: Path,
    limits: Limits,
    progress: Progress | None = None,
) -> Evaluation:
    """`scratch` is a folder for temporary files. `progress` is told the share done, from 0 to 1."""
    report = progress or (lambda _: None)
    reading = 1.0 if stored is None else 0.5
    totals = _Totals(options.baseline or (stored.spec.baseline if stored else None))
    with (
        Log(
            logs, options, scratch=scratch, limits=limits, progress=lambda x: report(reading * x)
        ) as log,
        np.errstate(over="ignore", invalid="ignore"),  # an overflow is refused at the end
    ):
        targets = Targets(
            log, target=target, estimates=estimates, stored=stored, reward_max=options.reward_max
        )

        def take(frame: pl.DataFrame) -> None:
            if len(logs) == 1:  # no later file can bring the baseline, so fail early
                _check_baseline(totals.baseline, list(targets.names))
            totals.add(frame)

        targets.resolve(take, lambda done: report(reading + (1 - reading) * done))
        log.refuse_bad_rows()
        targets.check_overlap()
        warnings = log.finish()
    _check_baseline(totals.baseline, list(targets.names))
    declared = options.reward_max or (stored.spec.reward.max if stored else 1.0)
    least = min(stored.spec.reward.default, 0.0) if stored else 0.0
    rewards = Interval(min(least, totals.least_reward), max(declared, totals.largest_reward))
    warnings += targets.check_estimates(rewards)
    rows = totals.rewards.rows
    evaluation = Evaluation(
        rows=rows,
        skipped=log.skipped,
        logging_value=_finite(totals.rewards.value) if rows else None,
        level=options.level,
        baseline=totals.baseline,
        reward_max=rewards.high,
        columns=log.columns,
        targets={
            name: totals.evaluation(name, targets, rewards, options.level) for name in targets.names
        },
        warnings=warnings + [_NO_ROWS] * (not rows) + [_NO_TARGETS] * (not targets.names),
    )
    report(1.0)
    return evaluation


class _Totals:
    def __init__(self, baseline: str | None) -> None:
        self.baseline = baseline
        self.rewards = Mean()
        self.least_reward = self.largest_reward = 0.0
        self._targets: defaultdict[str, TargetSums] = defaultdict(TargetSums)
        self._differences: defaultdict[str, DifferenceSums] = defaultdict(DifferenceSums)

    def add(self, frame: pl.DataFrame) -> None:
        if not frame.height:
            return

        def column(key: str) -> Floats | None:
            return frame[key].to_numpy() if key in frame.columns else None

        rewards, propensities = frame["reward"].to_numpy(), frame["propensity"].to_numpy()
        events = frame["events"].fill_null(1.0).to_numpy() if "events" in frame.columns else None
        self.rewards += Mean.of(rewards, events)
        self.least_reward = min(self.least_reward, float(rewards.min()))
        self.largest_reward = max(self.largest_reward, float(rewards.max()))
        baseline = column(f"target:{self.baseline}") if self.baseline else None
        for key in frame.columns:
            part, _, name = key.partition(":")
            if part != "target":
                continue
            probabilities = frame[key].to_numpy()
            parts = (column(f"{part}:{name}") for part in ("estimate", "direct", "uncovered"))
            rows = TargetRows(probabilities / propensities, rewards, events, *parts)
            self._targets[name] += TargetSums.of(_known(rows))
            if baseline is not None and name != self.baseline:
                gaps = _known(
                    TargetRows((probabilities - baseline) / propensities, rewards, events)
                )
                self._differences[name] += DifferenceSums.of(*gaps[:3])

    def evaluation(
        self, name: str, targets: Targets, rewards: Interval, level: float
    ) -> TargetEvaluation:
        sums = self._targets[name]
        difference = None
        if self.baseline is not None:
            difference = estimators.difference(
                self._differences[name], sums, self._targets[self.baseline], rewards, level
            )
        return TargetEvaluation(
            rows=sums.rows,
            ipw=_estimate(estimators.ipw(sums, rewards, level)),
            snipw=_estimate(estimators.snipw(sums, rewards, level)),
            dr=_estimate(estimators.doubly_robust(sums, rewards, level)),
            versus_baseline=_estimate(difference),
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
            warnings=list(targets.notices(name, has_estimates=sums.estimated_rows > 0))
            + [
                Notice(code=code, message=message)
                for code, message in (*self._gaps(sums), *doubts(sums, rewards))
            ],
        )

    def _gaps(self, sums: TargetSums) -> Iterator[tuple[str, str]]:
        if sums.rows < self.rewards.rows:
            yield (
                "partial_target",
                f"Only {sums.rows:,} of the {self.rewards.rows:,} rows give this target's "
                "probability. It is evaluated on those, and against the baseline on the rows "
                "that have both. To use all rows, evaluate with an experiment that has it.",
            )
        if 0 < sums.estimated_rows < sums.rows:
            yield (
                "partial_estimates",
                f"Only {sums.estimated_rows:,} of the {sums.rows:,} rows have reward estimates. "
                "DR takes the others as IPW does; give estimates for all contexts to narrow it.",
            )


def _known(rows: TargetRows) -> TargetRows:
    """Without the rows on which the target is not known."""
    if not (unknown := np.isnan(rows.weights)).any():
        return rows
    weights, rewards, *rest = rows
    known = ~unknown
    return TargetRows(weights[known], rewards[known], *(p if p is None else p[known] for p in rest))


def _check_baseline(baseline: str | None, names: list[str]) -> None:
    if baseline is not None and baseline not in names:
        remedy = f"use one of {listed(names)}" if names else "add it to the experiment"
        raise InvalidInput(
            "unknown_baseline", f"baseline {shown(baseline)} is not a target; {remedy}"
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
