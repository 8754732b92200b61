"""A context as users write it in JSON, and the checks that turn it into arrays."""

from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field, GetPydanticSchema, WithJsonSchema
from pydantic_core import CoreSchema, core_schema

from propensity.model.context import Context, Floats
from propensity.model.errors import InvalidInput, TooLarge, shown
from propensity.model.limits import Limits
from propensity.model.spec import MAX_MAGNITUDE, Model, Name

MAX_SCORE_SETS = 256


def _text_or_integer(*_: Any) -> CoreSchema:
    integer = core_schema.no_info_after_validator_function(str, core_schema.int_schema(strict=True))
    return core_schema.union_schema(
        [core_schema.str_schema(strict=True, min_length=1), integer],
        mode="left_to_right",
        custom_error_type="id_type",
        custom_error_message="An id should be text that is not empty, or an integer",
        serialization=core_schema.simple_ser_schema("str"),
    )


# Ids are text. A JSON integer is taken as its decimal text; 7.0 and true are refused.
Id = Annotated[
    str,
    GetPydanticSchema(_text_or_integer),
    WithJsonSchema({"anyOf": [{"type": "string", "minLength": 1}, {"type": "integer"}]}),
]
# Stopping at the first fault keeps a large, wholly wrong body from costing a message per entry.
Ids = Annotated[list[Id], Field(fail_fast=True)]
Numbers = Annotated[dict[str, float], Field(fail_fast=True)]


class ContextNumbers(Model):
    estimates: Numbers | None = Field(
        default=None, description="Each action's estimated reward, from 0 to `reward.max`."
    )
    scores: dict[Name, Numbers] | None = Field(
        default=None, max_length=MAX_SCORE_SETS, description="Further named numbers per action."
    )
    actions: Ids | None = Field(default=None, description="Actions with no number yet.")

    def to_context(self, reward_max: float, limits: Limits) -> Context:
        return self._arrays(reward_max, limits, share=1.0)

    def _arrays(self, reward_max: float, limits: Limits, share: float) -> Context:
        estimates, scores = self.estimates or {}, self.scores or {}
        others = [self.actions or (), *scores.values()]
        actions = sorted(set(estimates).union(*others) if any(others) else estimates)
        _check_actions(actions, len(scores), limits)
        if estimates and not 0 <= min(estimates.values()) <= max(estimates.values()) <= reward_max:
            action, value = next((a, v) for a, v in estimates.items() if not 0 <= v <= reward_max)
            raise InvalidInput(
                "estimate_out_of_range",
                f"The estimate of action {shown(action)} is {value!r}, outside 0 to reward.max "
                f"({reward_max:g}). Clip it, raise reward.max, or send such numbers as `scores`.",
            )
        return Context(
            actions,
            _aligned(estimates, actions) if estimates else None,
            {name: _aligned(scores[name], actions) for name in sorted(scores)},
            share,
        )


class ContextBody(ContextNumbers):
    """A context's actions are all those that it names anywhere."""

    share: float = Field(
        default=1.0, ge=0, le=MAX_MAGNITUDE, description="Relative traffic, for planning."
    )

    def to_context(self, reward_max: float, limits: Limits) -> Context:
        return self._arrays(reward_max, limits, self.share)

    @staticmethod
    def from_context(context: Context) -> "ContextBody":
        def given(values: Floats) -> dict[str, float]:
            pairs = zip(context.actions, values.tolist(), strict=True)
            return {action: value for action, value in pairs if value == value}

        return ContextBody.model_construct(
            estimates={} if context.estimates is None else given(context.estimates),
            scores={name: given(values) for name, values in context.scores.items()},
            actions=list(context.actions),
            share=context.share,
        )


def check_id_length(place: str, id_: str, limits: Limits) -> None:
    if len(id_) > limits.max_id_length:
        raise InvalidInput(
            "id_too_long",
            f"The {place} {shown(id_)} has {len(id_):,} characters, and the limit is "
            f"{limits.max_id_length:,}. Shorten it, or raise PROPENSITY_MAX_ID_LENGTH.",
        )


def check_action_count(place: str, actions: Collection[str], limits: Limits) -> None:
    if len(actions) > limits.max_actions:
        raise TooLarge(
            "too_many_actions",
            f"{place} names {len(actions):,} actions, and the limit is {limits.max_actions:,}. "
            "Send fewer, or raise PROPENSITY_MAX_ACTIONS.",
        )


def _check_actions(actions: Sequence[str], score_sets: int, limits: Limits) -> None:
    if not actions:
        raise InvalidInput(
            "no_actions",
            "The context has no action. Name some in `estimates`, `scores` or `actions`.",
        )
    if not actions[0]:
        raise InvalidInput("empty_id", "An action's id is the empty text ''. Give it a name.")
    check_action_count("The context", actions, limits)
    check_id_length("action id", max(actions, key=len), limits)
    # Every score set is stored for every action, so a few sparse sets could fill the memory.
    if 8 * len(actions) * score_sets > 4 * limits.max_body_bytes:
        raise TooLarge(
            "context_too_large",
            f"The context's {score_sets} score sets of {len(actions):,} actions would take more "
            "than four times the body limit. Drop some sets, or raise PROPENSITY_MAX_BODY_BYTES.",
        )


def _aligned(values: Mapping[str, float], actions: Sequence[str]) -> Floats:
    # A missing action gives None, which NumPy reads as NaN.
    return np.array(list(map(values.get, actions)), dtype=np.float64)
