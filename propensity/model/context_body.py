"""A context as users write it in JSON, and the checks that turn it into arrays."""

import struct
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import Field, GetPydanticSchema, Tag, WithJsonSchema
from pydantic_core import CoreSchema, core_schema

from propensity.model.context import Context, Floats
from propensity.model.errors import InvalidInput, TooLarge, shown
from propensity.model.limits import Limits
from propensity.model.ordering import sort_ids
from propensity.model.spec import MAX_MAGNITUDE, Model, Name
from propensity.model.validation import ARRAY_TAG, MAP_TAG
from propensity.model.wording import limit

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
Numbers = Annotated[
    Annotated[dict[str, float], Field(fail_fast=True), Tag(MAP_TAG)]
    | Annotated[list[float | None], Field(fail_fast=True), Tag(ARRAY_TAG)],
    Field(union_mode="left_to_right"),
]
Given = dict[str, float] | list[float | None]


class ContextNumbers(Model):
    """Numbers are a map by action, or an array in the order of `actions`, with null for a gap."""

    estimates: Numbers | None = Field(
        default=None, description="Each action's estimated reward, from 0 to `reward.max`."
    )
    scores: dict[Name, Numbers] | None = Field(
        default=None, max_length=MAX_SCORE_SETS, description="Further named numbers per action."
    )
    actions: Ids | None = Field(
        default=None, description="The actions that arrays follow, or those with no number yet."
    )

    def to_context(self, reward_max: float, limits: Limits, *, distinct: bool = False) -> Context:
        return build_context(
            self.actions, self.estimates, self.scores, reward_max, limits, distinct
        )


class ContextBody(ContextNumbers):
    """A context's actions are all those that it names anywhere."""

    share: float = Field(
        default=1.0, ge=0, le=MAX_MAGNITUDE, description="Relative traffic, for planning."
    )

    def to_context(self, reward_max: float, limits: Limits, *, distinct: bool = False) -> Context:
        return replace(super().to_context(reward_max, limits, distinct=distinct), share=self.share)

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


def build_context(
    listed: Sequence[str] | None,
    estimates: Given | None,
    scores: Mapping[str, Given] | None,
    reward_max: float,
    limits: Limits,
    distinct: bool = False,
    short_ids: bool = False,
) -> Context:
    """`distinct` refuses an action that is listed twice, as any array does. `short_ids` says that
    the ids are known to be within the limit on their length."""
    listed = listed or ()
    sets = {} if estimates is None else {"estimates": estimates}
    for name in sorted(scores or ()):
        sets[f"scores.{name}"] = scores[name]  # type: ignore[index]
    actions, columns = _aligned(listed, sets) or _aligned_by_name(listed, sets, distinct)
    _check_actions(actions, len(scores or ()), limits, short_ids)
    means = _checked_estimates(columns.pop("estimates", None), actions, reward_max)
    return Context(actions, means, {p.removeprefix("scores."): c for p, c in columns.items()})


def in_one_order(
    listed: Sequence[str] | None, sets: Collection[Given]
) -> tuple[Sequence[str], list[Floats]] | None:
    """The actions as they were given, and each set's numbers for them, in the usual case: the sets
    have no gaps, and are all arrays for `listed`, or all maps of the same actions."""
    first = next(iter(sets), None)
    if not first or (isinstance(first, dict) and listed):
        return None
    actions = list(first) if isinstance(first, dict) else listed or ()
    columns = []
    for numbers in sets:
        if type(numbers) is not type(first) or len(numbers) != len(actions):
            return None
        values: Collection[float | None]
        if isinstance(numbers, list):
            values = numbers
        elif numbers is first or list(numbers) == actions:
            values = numbers.values()
        else:
            values = list(map(numbers.get, actions))
        if (column := _floats_of(values)) is None:
            return None
        columns.append(column)
    return actions, columns


def _floats_of(values: Collection[float | None]) -> Floats | None:
    """A read-only array, made several times faster than by NumPy. None if any value is None."""
    try:
        return np.frombuffer(_doubles(len(values)).pack(*values))
    except struct.error:
        return None


@lru_cache(maxsize=1024)
def _doubles(count: int) -> struct.Struct:
    return struct.Struct(f"{count}d")


def fits_limits(actions: Collection[str], sets: int, limits: Limits, short_ids: bool) -> bool:
    return (
        len(actions) <= limits.max_actions
        and (short_ids or max(map(len, actions)) <= limits.max_id_length)
        and _fits_memory(len(actions), sets, limits)
    )


def check_id_length(place: str, id_: str, limits: Limits) -> None:
    if len(id_) > limits.max_id_length:
        raise InvalidInput(
            "id_too_long",
            f"The {place} {shown(id_)} has {len(id_):,} characters, and the limit is "
            f"{limits.max_id_length:,}. Shorten it, or raise {limit('max_id_length')}.",
        )


def check_action_count(place: str, actions: Collection[str], limits: Limits) -> None:
    if len(actions) > limits.max_actions:
        raise TooLarge(
            "too_many_actions",
            f"{place} names {len(actions):,} actions, and the limit is {limits.max_actions:,}. "
            f"Send fewer, or raise {limit('max_actions')}.",
        )


def _check_actions(
    actions: Sequence[str], score_sets: int, limits: Limits, short_ids: bool
) -> None:
    if not actions:
        raise InvalidInput(
            "no_actions",
            "The context has no action. Name some in `estimates`, `scores` or `actions`.",
        )
    if not actions[0]:
        raise InvalidInput("empty_id", "An action's id is the empty text ''. Give it a name.")
    if fits_limits(actions, score_sets, limits, short_ids):
        return
    check_action_count("The context", actions, limits)
    check_id_length("action id", max(actions, key=len), limits)
    if not _fits_memory(len(actions), score_sets, limits):
        raise TooLarge(
            "context_too_large",
            f"The context's {score_sets} score sets of {len(actions):,} actions would take more "
            f"than four times the body limit. Drop some sets, or raise {limit('max_body_bytes')}.",
        )


def _fits_memory(actions: int, sets: int, limits: Limits) -> bool:
    """Every score set is stored for every action, so a few sparse sets could fill the memory."""
    return 8 * actions * sets <= 4 * limits.max_body_bytes


def _check_listed(listed: Sequence[str], arrays: Mapping[str, Collection[object]]) -> None:
    for place, numbers in arrays.items():
        if len(numbers) != len(listed):
            raise InvalidInput(
                "unequal_lengths",
                f"`{place}` has {len(numbers):,} numbers, and `actions` has {len(listed):,} ids. "
                "An array needs one entry for each of `actions`, in that order.",
            )
    if len(set(listed)) < len(listed):
        action, times = Counter(listed).most_common(1)[0]
        raise InvalidInput(
            "repeated_action",
            f"`actions` names {shown(action)} {times} times. List each action once.",
        )


def _aligned(
    listed: Sequence[str], sets: Mapping[str, Given]
) -> tuple[Sequence[str], dict[str, Floats]] | None:
    """What `_aligned_by_name` gives, sooner. None for a rarer form, or a fault."""
    given = in_one_order(listed, sets.values())
    if given is None or (found := sort_ids(given[0], distinct=not listed)) is None:
        return None
    actions, at = found
    return actions, {place: column[at] for place, column in zip(sets, given[1], strict=True)}


def _aligned_by_name(
    listed: Sequence[str], sets: Mapping[str, Given], distinct: bool
) -> tuple[Sequence[str], dict[str, Floats]]:
    """All the actions named, sorted, and each set's numbers for them, with NaN for a gap."""
    arrays = {place: numbers for place, numbers in sets.items() if isinstance(numbers, list)}
    if distinct or arrays:
        _check_listed(listed, arrays)
    maps = {
        place: numbers if isinstance(numbers, dict) else dict(zip(listed, numbers, strict=True))
        for place, numbers in sets.items()
    }
    actions = sorted(set(listed).union(*maps.values()))
    return actions, {
        place: np.array(list(map(numbers.get, actions)), np.float64)
        for place, numbers in maps.items()
    }


def _checked_estimates(
    estimates: Floats | None, actions: Sequence[str], reward_max: float
) -> Floats | None:
    """None if no action has one."""
    if (
        estimates is None
        or 0 <= estimates[estimates.argmin()] <= estimates[estimates.argmax()] <= reward_max
    ):
        return estimates
    outside = (estimates < 0) | (estimates > reward_max)
    if outside[at := int(outside.argmax())]:
        raise InvalidInput(
            "estimate_out_of_range",
            f"The estimate of action {shown(actions[at])} is {estimates.item(at)!r}, outside 0 to "
            f"reward.max ({reward_max:g}). Clip it, raise reward.max, or send such numbers as "
            "`scores`.",
        )
    return None if np.isnan(estimates).all() else estimates
