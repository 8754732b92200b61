"""What a plan is asked, and what it answers. Light enough for any process to import."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    Field,
    SerializerFunctionWrapHandler,
    WrapSerializer,
    model_validator,
)

from propensity.model.context_body import ContextBody
from propensity.model.errors import shown
from propensity.model.spec import MAX_TARGETS, Count, Design, Model, Name, RewardRule, Target
from propensity.planning.candidates import Candidate
from propensity.tables.source import Notice

MAX_DESIGNS = 24
DEFAULT_LEVEL = 0.95

Parameter = Literal["k", "alpha", "degree", "epsilon"]


def _without_defaults(design: BaseModel, handler: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
    # With a return type, pydantic would publish that type in place of the design's own schema.
    fields = type(design).model_fields
    dumped: dict[str, Any] = handler(design)
    return {k: v for k, v in dumped.items() if k == "kind" or v != fields[k].default}


# Written as a person would write it: `{"kind": "neyman"}`.
BriefDesign = Annotated[Design, WrapSerializer(_without_defaults)]


class PlanRequest(Model):
    """Give `experiment`, or else `targets` and `contexts`."""

    experiment: Name | None = Field(default=None, description="A stored experiment to plan for.")
    targets: dict[Name, Target] | None = Field(
        default=None, max_length=MAX_TARGETS, description="The policies to be evaluated."
    )
    baseline: Name | None = Field(default=None, description="The target to compare others with.")
    contexts: dict[str, ContextBody] | None = Field(default=None, description="Contexts by id.")
    reward: RewardRule | None = Field(default=None, description="Only `max` matters to a plan.")
    n: Count = Field(description="How many decisions will be logged.")
    designs: list[Candidate] | None = Field(
        default=None,
        min_length=1,
        max_length=MAX_DESIGNS,
        description="The designs to compare. By default, all that apply.",
    )
    margin: float | None = Field(
        default=None, gt=0, description="The error to stay within, for `samples_needed`."
    )
    level: float = Field(
        default=DEFAULT_LEVEL, gt=0, lt=1, description="How surely to stay within the margin."
    )
    truth: Name | None = Field(
        default=None, description="A score set to take as the true rewards, not the estimates."
    )
    second_moment: Name | None = Field(
        default=None,
        description="A score set to take as the true E[r²]. Without it and without `truth`, the "
        "one that a design names; otherwise `reward.max` × the mean, which is exact for clicks.",
    )

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.experiment is not None:
            for name in ("targets", "baseline", "contexts", "reward"):
                if getattr(self, name) is not None:
                    raise ValueError(f"{name!r} comes from the experiment; leave one of them out")
        elif not self.targets or not self.contexts:
            raise ValueError("give 'experiment', or at least one each of 'targets' and 'contexts'")
        elif self.baseline is not None and self.baseline not in self.targets:
            raise ValueError(
                f"baseline {self.baseline!r} is not a target; "
                f"use one of {shown(sorted(self.targets), 200)}"
            )
        return self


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


class Forecast(BaseModel):
    design: BriefDesign = Field(description="Ready to store in an experiment.")
    label: str = Field(description="A short name for a table or a legend.")
    resolved: list[str] = Field(description="The kinds really used, after `auto` and fallbacks.")
    current: bool = Field(description="Whether the experiment has this design now.")
    logging_value: float = Field(description="The mean reward earned while logging.")
    mse: float = Field(description="The targets' weighted mean.")
    samples_needed: int | None = Field(description="Enough for every target; null if any is null.")
    biased: bool = Field(description="Whether it drops actions that a target takes.")
    targets: dict[str, TargetAccuracy]
    differences: dict[str, Accuracy] = Field(description="Each other target minus the baseline.")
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
    total: int
    used: int
    sampled: bool = Field(description="Whether there were too many to use them all.")


class Plan(BaseModel):
    n: int
    margin: float | None
    level: float
    baseline: str | None
    basis: Literal["estimates", "truth", "log"] = Field(description="Where rewards came from.")
    contexts: ContextCount
    designs: list[Forecast] = Field(description="In the order asked.")
    reference: Reference
    ab_test: dict[str, Accuracy] = Field(
        description="Each other target minus the baseline, from a 50/50 test of the two alone."
    )
    recommended: BriefDesign = Field(description="For the targets' values. Ready to store.")
    recommended_for_differences: BriefDesign | None = Field(
        description="For the differences from the baseline. Null if there are none."
    )
    warnings: list[Notice] = Field(description="What the forecast assumes, and where it is weak.")
    applied: bool = Field(default=False, description="Whether `recommended` has been stored.")


class Calibration(BaseModel):
    shrinkage: float = Field(description="1 − slope, clipped to [0, 1].")
    stderr: float = Field(description="The standard error of the slope, and so of the weight.")
    slope: float = Field(description="Cov(estimate, reward) / Var(estimate).")
    rows: int = Field(description="The rows that were used.")
    skipped: int = Field(description="The rows left out.")
    estimates: Literal["log", "stored", "both"] = Field(
        description="Where the estimates came from."
    )
    mean_estimate: float
    mean_reward: float
    warnings: list[Notice]
    applied: bool = Field(default=False, description="Whether `shrinkage` has been stored.")
