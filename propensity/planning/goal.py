"""What a plan is for, with every default settled."""

from dataclasses import dataclass
from typing import Any, Self

from propensity.design.arrays import dot
from propensity.design.error import Error
from propensity.model.errors import InvalidInput
from propensity.planning.answers import Accuracy
from propensity.planning.duration import LiftTest
from propensity.planning.options import PlanOptions
from propensity.planning.population import Aim, Population
from propensity.stats.verdicts import Rule


@dataclass(frozen=True, slots=True)
class Goal:
    aim: Aim
    n: int
    margin: float | None
    level: float
    test: LiftTest | None  # of each difference, if a lift is sought
    decisions_per_day: float | None
    baseline_value: float | None

    @classmethod
    def of(cls, options: PlanOptions, population: Population) -> Self:
        """`n` is 1 where the options leave it open."""
        spec, rivals, lift = population.spec, population.rivals, options.min_lift
        aim = options.goal or ("compare" if lift and rivals else "values")
        if aim == "compare" and not rivals:
            raise InvalidInput(
                "nothing_to_compare",
                "the goal 'compare' needs a baseline and another target; add them, or ask for "
                "the goal 'values'",
            )
        values = {name: dot(t, population.rewards) for name, t in population.targets.items()}
        baseline_value = None if spec.baseline is None else values[spec.baseline]
        margin, test = options.margin, None
        if lift is not None:
            reference = max(values.values()) if baseline_value is None else baseline_value
            if not (gap := lift * abs(reference)):
                raise InvalidInput(
                    "no_value_to_lift",
                    "min_lift is a share of the baseline's value, which is forecast to be 0; give "
                    "its actions estimates above 0, or ask with `margin` and `n`",
                )
            if aim == "values":
                margin = margin or gap
            if rivals:
                rule = Rule(options.level, spec.horizon, options.looks == "many", len(rivals))
                test = LiftTest(gap, options.power, rule)
        n, per_day = options.n or 1, options.decisions_per_day
        return cls(aim, n, margin, options.level, test, per_day, baseline_value)

    def accuracy(self, error: Error) -> Accuracy:
        return Accuracy(
            value=error.value,
            bias=error.bias,
            variance=error.row_variance / self.n,
            mse=error.mse(self.n),
            samples_needed=self.samples_needed(error),
        )

    def samples_needed(self, error: Error) -> int | None:
        return None if self.margin is None else error.samples_needed(self.margin, self.level)

    def days(self, decisions: int | None) -> float | None:
        if decisions is None or self.decisions_per_day is None:
            return None
        return decisions / self.decisions_per_day

    def over_baseline(self, value: float) -> float | None:
        """None too where the baseline earns so little that the ratio would overflow."""
        baseline = self.baseline_value or 0.0
        return value / baseline if baseline > abs(value) * 1e-300 else None

    def price(self, logging_value: float, decisions: int | None) -> dict[str, Any]:
        """The fields of `Duration` and `Earnings`."""
        forgone = None
        if decisions is not None and self.baseline_value is not None:
            forgone = (self.baseline_value - logging_value) * decisions
        return {
            "decisions_needed": decisions,
            "days_needed": self.days(decisions),
            "logging_value": logging_value,
            "value_ratio": self.over_baseline(logging_value),
            "reward_forgone": forgone,
        }
