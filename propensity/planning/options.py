"""What planning, tuning and calibrating are asked. Light enough for any process to import."""

from typing import Literal, Self

from pydantic import BaseModel, Field, model_validator

from propensity.evaluation.options import LogOptions
from propensity.model.context_body import ContextBody
from propensity.model.errors import shown
from propensity.model.spec import MAX_TARGETS, Count, Model, Name, RewardRule, Slate, Target
from propensity.planning.candidates import Candidate

MAX_DESIGNS = 24


class FitOptions(LogOptions):
    """How to read a log to tune or calibrate on."""

    combine: Literal["first", "sum", "max"] | None = Field(
        default=None,
        description="How to combine several outcomes of one decision. Without it they are refused.",
    )


class PlanOptions(BaseModel):
    """What the log is to show, and how surely. Planning and tuning share these."""

    goal: Literal["values", "compare"] | None = Field(
        default=None,
        description="Recommend for each target's value, or for its difference from the baseline. "
        "By default `compare` if there is a `min_lift` and a difference, and otherwise `values`.",
    )
    n: Count | None = Field(
        default=None,
        description="How many decisions will be logged. By default those that the best optimal "
        "design needs for `min_lift`, or else a past log's number.",
    )
    margin: float | None = Field(
        default=None, gt=0, description="The error to stay within, for `samples_needed`."
    )
    level: float = Field(default=0.95, gt=0, lt=1, description="Of the margin, and of the verdict.")
    min_lift: float | None = Field(
        default=None,
        ge=1e-6,
        le=100,
        description="The least lift worth finding, as a share of the baseline's value: 0.02 is 2%.",
    )
    power: float = Field(
        default=0.8, ge=0.5, le=0.9999, description="How surely a lift of `min_lift` is found."
    )
    looks: Literal["one", "many"] = Field(
        default="many",
        description="Whether the verdict is read once, at the end, or whenever you like, as it is "
        "by default for the service's own log.",
    )
    horizon: Count | None = Field(
        default=None, description="For many looks. By default the experiment's, or 100,000."
    )
    decisions_per_day: float | None = Field(
        default=None, ge=1e-3, le=1e15, description="The traffic, for `days_needed`."
    )
    ramp: float | None = Field(
        default=None,
        ge=0,
        le=1,
        description="The share of decisions that follow the design. By default the experiment's.",
    )
    source: Literal["stored", "requests"] | None = Field(
        default=None,
        description="Plan for the experiment's stored contexts, or for its recent inline requests. "
        "By default the stored ones, if it has any.",
    )

    def or_length(self, decisions: float) -> Self:
        """With a past log's length for `n`, where nothing else decides it."""
        if self.n is not None or self.min_lift is not None:
            return self
        return self.model_copy(update={"n": max(min(round(decisions), 2**53), 1)})


class PlanRequest(PlanOptions, Model):
    """Give `experiment`, or else `targets` and `contexts`; and `n` or `min_lift`."""

    experiment: Name | None = Field(default=None, description="A stored experiment to plan for.")
    targets: dict[Name, Target] | None = Field(
        default=None, max_length=MAX_TARGETS, description="The policies to be evaluated."
    )
    baseline: Name | None = Field(default=None, description="The target to compare others with.")
    contexts: dict[str, ContextBody] | None = Field(default=None, description="Contexts by id.")
    reward: RewardRule | None = Field(default=None, description="Only `max` matters to a plan.")
    slate: Slate | None = Field(default=None, description="Plan for pages of this shape.")
    designs: list[Candidate] | None = Field(
        default=None,
        min_length=1,
        max_length=MAX_DESIGNS,
        description="The designs to compare. By default, all that apply.",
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
            for name in ("targets", "baseline", "contexts", "reward", "slate"):
                if getattr(self, name) is not None:
                    raise ValueError(f"{name!r} comes from the experiment; leave one of them out")
        elif not self.targets or not self.contexts:
            raise ValueError("give 'experiment', or at least one each of 'targets' and 'contexts'")
        elif self.source is not None:
            raise ValueError("'source' picks among an experiment's contexts; leave it out")
        elif self.baseline is not None and self.baseline not in self.targets:
            raise ValueError(
                f"baseline {self.baseline!r} is not a target; "
                f"use one of {shown(sorted(self.targets), 200)}"
            )
        return self

    @model_validator(mode="after")
    def _has_a_length(self) -> Self:
        if self.n is None and self.min_lift is None:
            raise ValueError(
                "n is missing; give the number of decisions to log, or 'min_lift' to be told it"
            )
        return self
