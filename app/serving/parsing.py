"""From the JSON of a serving route to its requests."""

from collections.abc import Sequence
from functools import cache
from typing import Annotated, Any, TypeVar

import msgspec
from pydantic import Field, ValidationError, create_model

from app.serving.messages import ActBody, ActRequest
from propensity.model.errors import Problem
from propensity.model.limits import Limits
from propensity.model.spec import Model
from propensity.model.validation import check_depth, invalid, parse

M = TypeVar("M", bound=Model)


class _ActBatch(msgspec.Struct, forbid_unknown_fields=True):
    requests: list[ActRequest]


class _Batch(Model):
    requests: list[Any]


_decode_act_batch = msgspec.json.Decoder(_ActBatch).decode
_UNREAD = (msgspec.DecodeError, UnicodeDecodeError)


def parse_act(body: bytes, limits: Limits) -> ActRequest:
    try:
        return ActRequest.from_json(body)
    except _UNREAD:
        return ActRequest(**vars(parse(ActBody, body, limits)))


def parse_act_batch(body: bytes, limits: Limits) -> Sequence[ActRequest | Problem]:
    try:
        if len(requests := _decode_act_batch(body).requests) <= limits.max_batch:
            return requests
    except _UNREAD:
        pass
    return [
        item if isinstance(item, Problem) else ActRequest(**vars(item))
        for item in parse_batch(ActBody, body, limits)
    ]


def parse_batch(model: type[M], body: bytes, limits: Limits) -> list[M | Problem]:
    """A request that is not valid becomes its own problem, and the others stand."""
    items = parse(_batch_of(model, limits.max_batch), body, limits).requests
    if all(type(item) is model for item in items):
        return items
    check_depth(body, limits)
    return [item if type(item) is model else _fault(model, item) for item in items]


@cache
def _batch_of(model: type[Model], most: int) -> type[_Batch]:
    item = Annotated[model | object, Field(union_mode="left_to_right")]  # type: ignore[valid-type]
    return create_model("Batch", __base__=_Batch, requests=(list[item], Field(max_length=most)))


def _fault(model: type[Model], item: object) -> Problem:
    try:
        model.model_validate(item)
    except ValidationError as error:
        return invalid(error)
    raise AssertionError("the batch refused what its own model accepts")
