"""What an experiment is made of: policies, designs, targets and the reward rule."""

from math import log2
from typing import Annotated, Any, Literal, Self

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
MAX_METRICS = 16
MAX_SLOTS = 100
MAX_WINDOW_SECONDS = 366 * 86_400
# Far beyond any real reward or weight, and small enough that squares and sums stay finite.
MAX_MAGNITUDE = 1e30

_DEFAULT_WEIGHTS = tuple(1 / log2(position + 1) for position in range(1, MAX_SLOTS + 1))
_FORMAT_2_FIELDS = ("slate", "metrics", "ramp", "unit", "horizon", "retention_days")

Name = Annotated[str, StringConstraints(pattern=NAME_PATTERN)]
Count = Annotated[int, Field(ge=1, le=2**53)]


class Model(BaseModel):
    """Refuses unknown fields, NaN, and values of another type such as `"3"` or `true` for 3."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def _optional(default: object, description: str, **bounds: Any) -> Any:
    """A field that is not dumped at its default, so that versions that lack it read the dump."""
    return Field(default, description=description, exclude_if=lambda v: v == default, **bounds)


class Uniform(Model):
    """Every eligible action is equally likely."""

    kind: Literal["uniform"]


class Scored(Model):
    scores: Name | None = Field(
        default=None, description="The score set to read. By default, the estimates."
    )


class Ranking(Scored):
    """Best first, with ties shared. Without a slate, the best action."""

    kind: Literal["ranking"]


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


class RankingTarget(Weighted, Ranking): ...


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


Policy = Uniform | Ranking | TopK | Softmax | Power | EpsilonGreedy | Table
Target = Annotated[
    UniformTarget
    | RankingTarget
    | TopKTarget
    | SoftmaxTarget
    | PowerTarget
    | EpsilonGreedyTarget
    | TableTarget,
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


class Metric(Model):
    """An outcome beside `reward`. A decision that gets none has the value 0."""

    window_seconds: float = Field(
        default=600.0, gt=0, le=MAX_WINDOW_SECONDS, description="How long an outcome may take."
    )
    max: float = Field(default=1.0, gt=0, le=MAX_MAGNITUDE, description="The largest value.")
    combine: Literal["first", "sum", "max"] = Field(
        default="first", description="What several outcomes of one decision or slot amount to."
    )


class Slate(Model):
    """A decision is a page: an ordered list of different actions."""

    size: int = Field(ge=1, le=MAX_SLOTS)
    position_weights: list[Annotated[float, Field(ge=1e-6, le=1e6)]] | None = _optional(
        None, "How much each position is looked at. By default 1/log₂(position + 1)."
    )

    @property
    def weights(self) -> tuple[float, ...]:
        return tuple(self.position_weights or _DEFAULT_WEIGHTS[: self.size])

    @model_validator(mode="after")
    def _one_weight_for_each_slot(self) -> Self:
        if self.position_weights is not None and len(self.position_weights) != self.size:
            raise ValueError(
                f"position_weights has {len(self.position_weights)} entries and size is "
                f"{self.size}; give one weight for each slot"
            )
        return self


class Spec(Model):
    """An experiment's targets, design and reward rule."""

    targets: dict[Name, Target] = Field(default_factory=dict, max_length=MAX_TARGETS)
    baseline: Name | None = Field(default=None, description="The target to compare others with.")
    design: Design = Optimal()
    reward: RewardRule = RewardRule()
    slate: Slate | None = _optional(None, "Decide a page at a time.")
    metrics: dict[Name, Metric] = _optional({}, "Further outcomes.", max_length=MAX_METRICS)
    ramp: float = _optional(
        1.0, "The probability of following the design, and not the baseline.", ge=0, le=1
    )
    unit: Literal["user", "context", "row"] = _optional("user", "What is independent.")
    horizon: Count = _optional(100_000, "The decisions at which the anytime interval is tightest.")
    retention_days: int | None = _optional(None, "Older days leave the log.", ge=1, le=36_600)

    @property
    def needs_format(self) -> Literal[1, 2]:
        """The oldest storage format whose readers know all that this spec uses."""
        fields = Spec.model_fields
        changed = any(getattr(self, name) != fields[name].default for name in _FORMAT_2_FIELDS)
        ranks = any(policy.kind == "ranking" for policy in (self.design, *self.targets.values()))
        return 2 if changed or ranks else 1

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
        if self.ramp < 1 and self.baseline is None:
            raise ValueError(f"ramp {self.ramp:g} leaves the rest to the baseline; set 'baseline'")
        return self

    @model_validator(mode="after")
    def _policies_can_fill_a_page(self) -> Self:
        if self.slate is None:
            return self
        if self.design.kind == "minimax":
            raise ValueError("design 'minimax' has no form for a slate; use 'auto' or 'power'")
        for name, target in self.targets.items():
            if target.kind in ("softmax", "power", "table"):
                raise ValueError(
                    f"target {name!r} is {target.kind!r}, which says nothing of a page's order; "
                    "with a slate use ranking, top_k, epsilon_greedy or uniform"
                )
        policies = {f"target {name!r}": target for name, target in self.targets.items()}
        for place, policy in (*policies.items(), ("the design", self.design)):
            if (k := getattr(policy, "k", None)) is not None and k < self.slate.size:
                raise ValueError(
                    f"{place} has k {k}, too few to fill a slate of size {self.slate.size}; "
                    "raise k, or use 'ranking'"
                )
        return self

    @model_validator(mode="after")
    def _outcomes_can_reach_the_log(self) -> Self:
        if "reward" in self.metrics:
            raise ValueError("metrics has one named 'reward', which is built in; rename it")
        longest = max(
            [self.reward.window_seconds, *(m.window_seconds for m in self.metrics.values())]
        )
        if self.retention_days is not None and self.retention_days * 86_400 < longest:
            raise ValueError(
                f"retention_days {self.retention_days} is shorter than a window of {longest:g} "
                "seconds, so decisions would expire before their outcomes count; raise it"
            )
        return self
