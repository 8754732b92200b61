"""What a plan and a calibration answer. Light enough for any process to import."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, SerializerFunctionWrapHandler, WrapSerializer

from propensity.model.errors import InvalidInput
from propensity.model.spec import Design, OptimalOptions, Slate, Spec
from propensity.tables.source import Notice

Basis = Literal["estimates", "truth", "log", "calibrated"]
Parameter = Literal["k", "alpha", "degree", "epsilon"]


def _without_defaults(design: BaseModel, handler: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
    # With a return type, pydantic would publish that type in place of the design's own schema.
    fields = type(design).model_fields
    dumped: dict[str, Any] = handler(design)
    return {k: v for k, v in dumped.items() if k == "kind" or v != fields[k].default}


# Written as a person would write it: `{"kind": "neyman"}`.
BriefDesign = Annotated[Design, WrapSerializer(_without_defaults)]


class Accuracy(BaseModel):
    """How well n logged decisions will estimate one quantity."""

    value: float = Field(description="The quantity itself.")
    bias: float
    variance: float
    mse: float = Field(description="The mean squared error: bias² + variance.")
    samples_needed: int | None = Field(
        description="The fewest decisions that keep the error within `margin`. Null without a "
        "margin, or if no number will do because the bias alone exceeds it."
    )


class Duration(BaseModel):
    decisions_needed: int | None = Field(
        description="Enough to find `min_lift` with the stated power. Without it, and for the "
        "goal `values`, enough to stay within `margin`. Null if no number will do.",
    )
    days_needed: float | None = Field(
        description="`decisions_needed` over `decisions_per_day`, not rounded."
    )


class Earnings(BaseModel):
    logging_value: float = Field(description="The mean reward earned while logging.")
    value_ratio: float | None = Field(
        description="That over the baseline's value, if there is one above 0."
    )
    reward_forgone: float | None = Field(
        description="What the baseline alone would earn in `decisions_needed`, less what is "
        "earned. Negative for a gain.",
    )


class DifferenceAccuracy(Duration, Accuracy):
    lift: float | None = Field(description="`value` over the baseline's value.")


class PairTest(Earnings, DifferenceAccuracy):
    """A 50/50 test of one target and the baseline alone."""


class SplitTest(Earnings, Duration):
    """One A/B test of all the targets, each on an equal part of the traffic."""

    arms: int


class TargetAccuracy(Accuracy):
    uncovered_mass: float = Field(
        description="The target's probability of actions that this design never takes."
    )
    max_weight: float = Field(description="The largest importance weight that can be logged.")


class CurvePoint(BaseModel):
    value: float = Field(description="The value of `curve_parameter`.")
    mse: float
    logging_value: float


class ActionThreshold(BaseModel):
    context: str
    action: str
    propensity: float = Field(description="The design's probability of the action.")
    threshold: float = Field(
        description="Above this probability, sampling the action surely beats dropping it."
    )


class Sufficiency(BaseModel):
    """The paper's sufficient condition for sampling, on the actions that some target takes.

    Each list holds the 50 that the targets take most; the counts are of all.
    """

    sampled: int = Field(description="How many such actions the design takes.")
    sufficient_count: int
    sufficient: list[ActionThreshold] = Field(description="Those taken above their threshold.")
    dropped: int = Field(description="How many such actions the design never takes.")
    worth_sampling_count: int
    worth_sampling: list[ActionThreshold] = Field(
        description="Those dropped although their threshold is below 1, and so can be met."
    )


class Forecast(Earnings, Duration):
    design: BriefDesign = Field(description="Ready to store in an experiment.")
    label: str = Field(description="A short name for a table or a legend.")
    resolved: list[str] = Field(description="The kinds really used, after `auto` and fallbacks.")
    current: bool = Field(description="Whether the experiment has this design now.")
    mse: float = Field(description="The targets' weighted mean.")
    samples_needed: int | None = Field(description="Enough for every target; null if any is null.")
    biased: bool = Field(description="Whether it drops actions that a target takes.")
    targets: dict[str, TargetAccuracy]
    differences: dict[str, DifferenceAccuracy] = Field(
        description="Each other target minus the baseline."
    )
    difference_mse: float | None = Field(description="The differences' weighted mean.")
    sufficiency: Sufficiency | None = Field(description="Only for a biased design.")
    tuned: list[Parameter] = Field(description="The parameters that were tuned.")
    curve_parameter: Parameter | None = Field(
        description="What varies along `curve`. If two were tuned it is k, the other at its best."
    )
    curve: list[CurvePoint] | None = Field(description="Ascending, with the best point in it.")


class Reference(BaseModel):
    """The `mse` of two designs to hold the others against."""

    optimal: float | None = Field(description="That of `neyman`. Null without estimates.")
    on_policy: float


class ContextCount(BaseModel):
    source: Literal["body", "stored", "requests"] = Field(
        description="The plan's own body, the stored contexts, or recent inline requests."
    )
    total: int
    used: int
    sampled: bool = Field(description="Whether there were too many to use them all.")


class Plan(BaseModel):
    goal: Literal["values", "compare"]
    n: int
    margin: float | None
    level: float
    min_lift: float | None
    power: float
    looks: Literal["one", "many"]
    horizon: int
    decisions_per_day: float | None
    slate: Slate | None = Field(description="If set, a decision is a page.")
    ramp: float
    baseline: str | None
    baseline_value: float | None = Field(description="Its mean reward a decision.")
    basis: Basis = Field(description="Where rewards came from.")
    contexts: ContextCount
    designs: list[Forecast] = Field(description="In the order asked.")
    reference: Reference
    ab_test: dict[str, PairTest] = Field(
        description="Each other target minus the baseline, from a 50/50 test of the two alone."
    )
    ab_test_of_all: SplitTest | None = Field(
        description="What to hold a design's `decisions_needed` against."
    )
    recommended: BriefDesign = Field(description="For the `goal`. Ready to store.")
    recommended_for_differences: BriefDesign | None = Field(
        description="For the differences from the baseline. Null if there are none."
    )
    warnings: list[Notice] = Field(description="What the forecast assumes, and where it is weak.")
    applied: bool = Field(default=False, description="Whether `recommended` has been stored.")


class FittedPositions(BaseModel):
    """Lists run over the positions."""

    used: list[float] = Field(description="The weights under which the log was made.")
    fitted: list[float | None] = Field(description="Null for a position in none of `groups`.")
    stderr: list[float | None] = Field(description="0 for a group's first, which stays as used.")
    groups: list[list[int]] = Field(
        description="The positions, from 1, that logging mixed, and so can be compared."
    )
    p_value: float | None = Field(description="Small if the log contradicts `used`.")
    rewarded_slots: int
    recommended: list[float] = Field(description="`fitted` with its gaps filled. Ready to store.")


class Calibration(BaseModel):
    """Only a log of pages can leave the shrinkage null, with a warning that says why."""

    shrinkage: float | None = Field(description="1 − slope, clipped to [0, 1].")
    stderr: float | None = Field(
        description="The standard error of the slope, and so of the weight."
    )
    slope: float | None = Field(description="Cov(estimate, reward) / Var(estimate).")
    rows: int = Field(description="The rows that were used.")
    skipped: int = Field(description="The rows left out.")
    estimates: Literal["log", "stored", "both"] = Field(
        description="Where the estimates came from."
    )
    mean_estimate: float | None
    mean_reward: float | None
    position_weights: FittedPositions | None = Field(default=None, description="For pages.")
    warnings: list[Notice]
    applied: bool = Field(default=False, description="Whether the fit has been stored.")

    def stored_in(self, spec: Spec) -> Spec:
        """The spec with as much of this fit as it can hold."""
        changes: dict[str, object] = {}
        if isinstance(spec.design, OptimalOptions) and self.shrinkage is not None:
            changes["design"] = spec.design.model_copy(update={"shrinkage": self.shrinkage})
        if spec.slate and self.position_weights and self.position_weights.groups:
            weights = self.position_weights.recommended
            changes["slate"] = Slate(size=spec.slate.size, position_weights=weights)
        if not changes:
            raise InvalidInput(
                "nothing_to_apply",
                "No position weights were fitted, and no shrinkage that the design "
                f"{spec.design.kind!r} takes. Leave `apply` out to see the warnings that say why.",
            )
        return spec.model_copy(update=changes)
