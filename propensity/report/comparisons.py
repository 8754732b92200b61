"""Picks from an evaluation the numbers of one estimator, and the target to lead with."""

from collections.abc import Mapping
from itertools import chain
from typing import Literal, NamedTuple

from propensity.evaluation.answers import Difference, Estimate, Evaluation, Part, TargetEvaluation
from propensity.report.numbers import Figure
from propensity.tables.source import Notice

Estimator = Literal["ipw", "snipw", "dr"]
# A verdict, or `void` where a warning rules one out.
Standing = Literal["better", "undecided", "void", "worse"]

ESTIMATORS: Mapping[Estimator, str] = {"ipw": "IPW", "snipw": "SNIPW", "dr": "DR"}
_BEST_FIRST = ("better", "undecided", "void", "worse")


class Versus(NamedTuple):
    """A target against the baseline."""

    name: str
    difference: Difference
    standing: Standing

    @property
    def absolute(self) -> Figure:
        """With the interval that the verdict goes by, so that the two never disagree."""
        return Figure(self.difference.estimate, self.difference.verdict_interval)

    @property
    def lift(self) -> Figure | None:
        """The same in per cent of the baseline's value, unless that is too uncertain."""
        lift = self.difference.lift
        if lift is None or lift.verdict_interval is None:
            return None
        low, high = lift.verdict_interval
        return Figure(100 * lift.estimate, (100 * low, 100 * high), "%")

    @property
    def change(self) -> Figure:
        return self.lift or self.absolute


class Assessment:
    """An evaluation as one estimator sees it."""

    def __init__(self, evaluation: Evaluation, estimator: Estimator) -> None:
        self.evaluation = evaluation
        self.estimator = estimator
        self.baseline = evaluation.baseline
        found = (self.comparison(name, evaluation) for name in evaluation.targets)
        self.ranked = sorted(
            filter(None, found),
            key=lambda each: (_BEST_FIRST.index(each.standing), -each.difference.estimate),
        )
        self.leader = self.ranked[0] if self.ranked else None

    def value(self, target: TargetEvaluation | None) -> Estimate | None:
        if target is None:
            return None
        return {"ipw": target.ipw, "snipw": target.snipw, "dr": target.dr}[self.estimator]

    def comparison(self, name: str, part: Evaluation | Part) -> Versus | None:
        if (target := part.targets.get(name)) is None:
            return None
        difference = {
            "ipw": target.versus_baseline,
            "snipw": target.versus_baseline_snipw,
            "dr": target.versus_baseline_dr,
        }[self.estimator]
        if difference is None:
            return None
        is_void = difference.verdict == "undecided" and (
            self.voiding(name) or any(notice.voids for notice in target.warnings)
        )
        return Versus(name, difference, "void" if is_void else difference.verdict)

    def voiding(self, name: str | None) -> list[Notice]:
        """The warnings that rule out a verdict on that target; with None, on any."""
        targets = self.evaluation.targets
        own = (targets[each].warnings for each in (name, self.baseline) if each in targets)
        return [notice for notice in chain(self.evaluation.warnings, *own) if notice.voids]

    @property
    def voiding_the_headline(self) -> list[Notice]:
        """Those on the leading target, or with no comparison on any target. Each comes once."""
        names = [self.leader.name] if self.leader else self.evaluation.targets
        return list({each.message: each for name in names for each in self.voiding(name)}.values())

    def worse_in(self, name: str, parts: Mapping[str, Part]) -> list[str]:
        """The segments or metrics in which that target is clearly worse."""
        found = {key: self.comparison(name, part) for key, part in parts.items()}
        return [key for key, each in found.items() if each and each.standing == "worse"]

    @property
    def warnings(self) -> list[tuple[str | None, Notice]]:
        """All of them, each with the target that it is about; None is the log as a whole."""
        about = {name: target.warnings for name, target in self.evaluation.targets.items()}
        subjects = [(None, self.evaluation.warnings), *about.items()]
        return [(subject, notice) for subject, notices in subjects for notice in notices]

    @property
    def only_segment(self) -> str | None:
        """Such as "device = mobile", if the evaluation kept one segment."""
        segment = self.evaluation.segment
        return None if segment is None else f"{self.evaluation.by} = {segment}"

    @property
    def reward_name(self) -> str:
        column = self.evaluation.columns.get("reward", "reward")
        return "clicks" if column.lower() in ("click", "clicked", "is_click") else column

    @property
    def outcomes(self) -> list[tuple[str, Evaluation | Part]]:
        """The reward and each further metric, by name."""
        return [(self.reward_name, self.evaluation), *self.evaluation.metrics.items()]

    @property
    def decision_name(self) -> str:
        return "page" if self.evaluation.click_model else "decision"
