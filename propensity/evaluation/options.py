"""What an evaluation may be asked. Light enough for any process to import.

Each description serves as the command's help and in the OpenAPI document.
"""

import json
from typing import Annotated, Final, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    StringConstraints,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    WrapValidator,
    model_validator,
)

from propensity.evaluation.period import Period
from propensity.model.errors import shown
from propensity.model.spec import MAX_METRICS, MAX_SLOTS, Policy
from propensity.model.wording import option
from propensity.tables.source import FileOptions

MAX_TEXT: Final = 1024  # characters in a column's name, a segment's value or a policy's JSON

ClickModel = Literal["exposure", "position", "none"]


def _split_at_commas(value: object) -> object:
    """A query gives a list of one text, the command a text, and Python any sequence."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, list | tuple):
        return value
    parts = [item.split(",") if isinstance(item, str) else [item] for item in items]
    return [item.strip() if isinstance(item, str) else item for part in parts for item in part]


def _as_policy(value: object, validate: ValidatorFunctionWrapHandler) -> object:
    remedy = 'give JSON such as {"kind": "top_k", "k": 3}'
    if isinstance(value, str):
        if len(value) > MAX_TEXT:
            raise ValueError(f"it is over {MAX_TEXT:,} characters; {remedy}")
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            raise ValueError(f"{shown(value)} is not JSON; {remedy}") from None
    try:
        return validate(value)
    except ValidationError as error:
        fault = error.errors()[0]
        field = f"{shown(fault['loc'][-1])}: " if len(fault["loc"]) > 1 else ""
        raise ValueError(field + fault["msg"].removeprefix("Value error, ")) from None


Text = Annotated[str, StringConstraints(max_length=MAX_TEXT)]
_AS_TEXT = WithJsonSchema({"type": "string"})
_Metrics = Annotated[
    tuple[Annotated[Text, StringConstraints(min_length=1)], ...],
    Field(max_length=MAX_METRICS),
    BeforeValidator(_split_at_commas),
]
_Weights = Annotated[
    tuple[Annotated[float, Field(ge=1e-9, le=1e9)], ...],
    Field(min_length=1, max_length=MAX_SLOTS),
    BeforeValidator(_split_at_commas),
]
_Policy = Annotated[Policy, Field(discriminator="kind"), WrapValidator(_as_policy), _AS_TEXT]


class LogOptions(Period, FileOptions):
    """How to read a log."""

    bad_rows: Literal["refuse", "skip"] = Field(
        default="refuse", description="Refuse a log that has bad rows, or skip and count them."
    )
    missing_reward: float | None = Field(
        default=None,
        description="The reward of a row that has none. Without it the row is bad, "
        "or earns 0 if rewards come in a table of outcomes.",
    )
    action: Text | None = Field(default=None, description="The column that holds the action.")
    context: Text | None = Field(default=None, description="The column that holds the context.")
    propensity: Text | None = Field(
        default=None,
        description="The column that holds the logged action's probability, "
        "or a list of every action's, for actions numbered from 0.",
    )
    propensity_scale: Literal["log", "inverse", "treated"] | None = Field(
        default=None,
        description="The propensity column holds the natural logarithm of the probability, "
        "or 1 over it, or the probability of action 1 where the actions are 0 and 1.",
    )
    reward: Text | None = Field(default=None, description="The column that holds the reward.")
    cost: Text | None = Field(default=None, description="A column that is minus the reward.")
    row_weight: Text | None = Field(
        default=None, description="The column that says how many decisions a row stands for."
    )
    keep_probability: Text | None = Field(
        default=None,
        description="The column with a row's chance of being kept when the log was thinned.",
    )
    event_id: Text | None = Field(
        default=None, description="The column that identifies a decision, in outcomes too."
    )
    time: Text | None = Field(default=None, description="The column with a decision's time.")
    slate: Text | None = Field(
        default=None,
        description="The column that groups rows into pages. The service's own logs need none.",
    )
    position: Text | None = Field(
        default=None, description="The column with a slot's position on its page, from 1."
    )
    position_weights: _Weights | None = Field(
        default=None,
        description="How much each position is looked at, with commas between. "
        "By default those that the service logged, or else 1/log2(position + 1).",
    )
    outages: Literal["warn", "skip"] = Field(
        default="warn",
        description="Warn of the decisions whose rewards an outage of the service may have "
        "turned away, or leave them out. Only for the service's own log.",
    )

    @model_validator(mode="after")
    def _one_option_for_each_role(self) -> Self:
        for one, other in (("reward", "cost"), ("row_weight", "keep_probability")):
            if getattr(self, one) is not None and getattr(self, other) is not None:
                raise ValueError(f"{option(one)} and {option(other)} contradict; give only one")
        return self


class EvaluationOptions(LogOptions):
    """How to read a log, and what to work out from it."""

    baseline: str | None = Field(
        default=None,
        description="The target to compare the others with. By default, the experiment's.",
    )
    level: float = Field(default=0.95, gt=0, lt=1, description="The intervals' confidence level.")
    reward_max: float | None = Field(
        default=None,
        gt=0,
        description="The largest possible reward. By default the experiment's, or else 1; "
        "or the largest reward seen, if that is more.",
    )
    unit: Text | None = Field(
        default=None,
        description="The column of what is independent, or `row`. "
        "By default the experiment's unit, or a column of users if the log has one.",
    )
    by: Text | None = Field(
        default=None,
        description="A column, an attribute or `day`, to evaluate each of its values apart.",
    )
    segment: Text | None = Field(
        default=None, description="Keep only the rows in which `by` has this value."
    )
    days: bool = Field(
        default=False, description="Also give the result up to each day, if the log has times."
    )
    metrics: _Metrics | None = Field(
        default=None,
        description="Further reward columns, with commas between. "
        "By default, all the metrics in the service's own log.",
    )
    looks: Literal["one", "many"] | None = Field(
        default=None,
        description="Whether the verdict must hold however often the result is looked at. "
        "By default `many` for the service's own log, and `one` for a file.",
    )
    horizon: int | None = Field(
        default=None,
        ge=1,
        le=2**53,
        description="The number of decisions at which the anytime interval is tightest. "
        "By default the experiment's, or else 100,000.",
    )
    click_model: ClickModel | None = Field(
        default=None,
        description="What a slot's reward depends on: its action's exposure, its action and "
        "position, or the whole page. By default the first of these that the log supports.",
    )
    target_action: Text | None = Field(
        default=None, description="The column with the action that a deterministic target takes."
    )
    target_policy: _Policy | None = Field(
        default=None,
        description='A policy as JSON, such as {"kind": "top_k", "k": 3}, '
        "for a target table that holds scores.",
    )
    combine: Literal["first", "sum", "max"] | None = Field(
        default=None,
        description="How to combine several outcomes of one decision. Without it they are refused.",
    )

    @model_validator(mode="after")
    def _a_segment_needs_its_column(self) -> Self:
        if self.segment is not None and self.by is None:
            raise ValueError(f"{option('segment')} is a value of {option('by')}; give that too")
        return self
