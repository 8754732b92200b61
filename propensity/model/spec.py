"""What an experiment is made of: policies, designs, targets and the reward rule."""

from typing import Annotated, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StringConstraints,
    model_validator,
)

NAME_PATTERN = r"^[A-Za-z0-9_.-]{1,64}$"
MAX_TARGETS = 64
MAX_WINDOW_SECONDS = 366 * 86_400
# Far beyond any real reward or weight, and small enough that squares and sums stay finite.
MAX_MAGNITUDE = 1e30

Name = Annotated[str, StringConstraints(pattern=NAME_PATTERN)]
Count = Annotated[int, Field(ge=1, le=2**53)]


class Model(BaseModel):
    """Refuses unknown fields, NaN, and values of another type such as `"3"` or `true` for 3."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Uniform(Model):
    """Every eligible action is equally likely."""

    kind: Literal["uniform"]


class Scored(Model):
    scores: Name | None = Field(
        default=None, description="The score set to read. By default, the estimates."
    )


class TopK(Scored):
    """The k best actions are equally likely."""

    kind: Literal["top_k"]
    k: Count


class Softmax(Scored):
    """Proportional to exp(alpha × score), over the k best if k is given."""

    kind: Literal["softmax"]
    alpha: float = Field(ge=0)
    k: Count | None = None


class Power(Scored):
    """Proportional to score to the power `degree`, over the k best if k is given."""

    kind: Literal["power"]
    degree: float = Field(ge=0)
    k: Count | None = None


class EpsilonGreedy(Scored):
    """The best action, but a uniform one with probability epsilon."""

    kind: Literal["epsilon_greedy"]
    epsilon: float = Field(ge=0, le=1)


class Table(Model):
    """A score set, read as probabilities."""

    kind: Literal["table"]
    scores: Name


class Weighted(Model):
    weight: float = Field(
        default=1.0, gt=0, le=MAX_MAGNITUDE, description="How much this target's error counts."
    )


class UniformTarget(Weighted, Uniform): ...


class TopKTarget(Weighted, TopK): ...


class SoftmaxTarget(Weighted, Softmax): ...


class PowerTarget(Weighted, Power): ...


class EpsilonGreedyTarget(Weighted, EpsilonGreedy): ...


class TableTarget(Weighted, Table): ...


class OptimalOptions(Model):
    shrinkage: float = Field(
        default=0.0, ge=0, le=1, description="How far to pull estimates towards their mean."
    )
    max_weight: float | None = Field(
        default=100.0, ge=1, description="The largest importance weight; null for no cap."
    )
    second_moment: Name | None = Field(default=None, description="A score set that holds E[r²].")


class Optimal(OptimalOptions):
    """A design that minimises evaluation error, given what is known."""

    kind: Literal["auto", "minimax", "on_policy"] = "auto"


class SafeOptimal(OptimalOptions):
    """A design that minimises the targets' error, or that of their gaps to the baseline."""

    kind: Literal["neyman", "contrast"]
    min_value_ratio: float | None = Field(
        default=None,
        gt=0,
        le=1,
        description="Earn at least this share of the baseline's estimated reward while logging.",
    )


def _auto_by_default(design: object) -> object:
    return {"kind": "auto", **design} if isinstance(design, dict) else design


Policy = Uniform | TopK | Softmax | Power | EpsilonGreedy | Table
Target = Annotated[
    UniformTarget | TopKTarget | SoftmaxTarget | PowerTarget | EpsilonGreedyTarget | TableTarget,
    Field(discriminator="kind"),
]
Design = Annotated[
    Policy | Optimal | SafeOptimal, Field(discriminator="kind"), BeforeValidator(_auto_by_default)
]


class RewardRule(Model):
    window_seconds: float = Field(
        default=600.0, gt=0, le=MAX_WINDOW_SECONDS, description="How long a reward may take."
    )
    default: float = Field(
        default=0.0, ge=-MAX_MAGNITUDE, description="The reward of a decision that gets none."
    )
    max: float = Field(default=1.0, gt=0, le=MAX_MAGNITUDE, description="The largest reward.")

    @model_validator(mode="after")
    def _default_is_a_possible_reward(self) -> Self:
        if self.default > self.max:
            raise ValueError(f"default {self.default:g} is above max {self.max:g}; raise max")
        return self


class Spec(Model):
    """An experiment's targets, design and reward rule."""

    targets: dict[Name, Target] = Field(default_factory=dict, max_length=MAX_TARGETS)
    baseline: Name | None = Field(default=None, description="The target to compare others with.")
    design: Design = Optimal()
    reward: RewardRule = RewardRule()

    @model_validator(mode="after")
    def _design_has_what_it_needs(self) -> Self:
        kind = self.design.kind
        if self.baseline is not None and self.baseline not in self.targets:
            raise ValueError(
                f"baseline {self.baseline!r} is not a target; use one of {sorted(self.targets)}"
            )
        if kind in ("on_policy", "neyman", "contrast") and not self.targets:
            raise ValueError(f"design {kind!r} needs a target; add one, or use 'auto'")
        if kind == "contrast" and (self.baseline is None or len(self.targets) < 2):
            raise ValueError("design 'contrast' needs a baseline and another target; add them")
        if getattr(self.design, "min_value_ratio", None) is not None and self.baseline is None:
            raise ValueError("min_value_ratio is relative to the baseline; set 'baseline'")
        return self
