"""The recommender's routes."""

from collections.abc import Awaitable, Callable, Sequence
from functools import cache
from typing import Annotated, Any, TypeVar

import msgspec
from fastapi import APIRouter, Request, Response
from pydantic import Field, ValidationError, create_model

from app.api import problems
from app.api.access import Role, needs
from app.api.bodies import serving_limit
from app.api.common import ServiceOf, body_of, json_response
from app.api.gate import Shortcut
from app.api.openapi import Json, errors, json_body, json_content, ref
from app.service import Service
from app.serving.messages import ActRequest, Decision, Receipt, RewardRequest
from propensity.model.errors import Problem
from propensity.model.spec import Model
from propensity.model.validation import check_depth, invalid, parse

router = APIRouter(tags=["Serving"], dependencies=[needs(Role.SERVE)])

R = TypeVar("R", ActRequest, RewardRequest)
_encode = msgspec.json.Encoder().encode


class _Batch(Model):
    requests: list[Any]


class ActBatch(Model):
    requests: list[ActRequest]


class RewardBatch(Model):
    requests: list[RewardRequest]


@cache
def _batch_of(model: type[Model], most: int) -> type[_Batch]:
    """What is not a valid request is kept as it came, so that it fails alone."""
    item = Annotated[model | object, Field(union_mode="left_to_right")]  # type: ignore[valid-type]
    return create_model("Batch", __base__=_Batch, requests=(list[item], Field(max_length=most)))


async def _act(service: Service, body: bytes) -> bytes:
    request = parse(ActRequest, body, service.settings)
    service.require_store()
    return _only(await service.recorder.act((request,)))


async def _reward(service: Service, body: bytes) -> bytes:
    request = parse(RewardRequest, body, service.settings)
    service.require_store()
    return _only(await service.recorder.reward((request,)))


async def _act_batch(service: Service, body: bytes) -> bytes:
    return await _each(service, body, ActRequest, service.recorder.act)


async def _reward_batch(service: Service, body: bytes) -> bytes:
    return await _each(service, body, RewardRequest, service.recorder.reward)


SHORTCUTS: dict[str, Shortcut] = {
    "/act": _act,
    "/act/batch": _act_batch,
    "/reward": _reward,
    "/reward/batch": _reward_batch,
}


def _only(answers: Sequence[object]) -> bytes:
    if isinstance(answers[0], Problem):
        raise answers[0].with_traceback(None)  # one problem can serve a whole group of requests
    return _encode(answers[0])


async def _each(
    service: Service,
    body: bytes,
    model: type[R],
    answer: Callable[[Sequence[R]], Awaitable[Sequence[object]]],
) -> bytes:
    limits = service.settings
    items = parse(_batch_of(model, limits.max_batch), body, limits).requests
    valid = [item for item in items if type(item) is model]
    if len(valid) < len(items):
        check_depth(body, limits)
    service.require_store()
    results = await answer(valid)
    if len(valid) < len(items):
        answers = iter(results)
        results = [next(answers) if type(i) is model else _fault(model, i) for i in items]
    return _encode(
        {"results": [problems.document(r) if isinstance(r, Problem) else r for r in results]}
    )


def _fault(model: type[R], item: object) -> Problem:
    try:
        model.model_validate(item)
    except ValidationError as error:
        return invalid(error)
    raise AssertionError("the batch refused what its own model accepts")


def _answers(type_: type) -> dict[int | str, Json]:
    return {200: json_content(ref(type_))}


def _batch_answers(type_: type) -> dict[int | str, Json]:
    results = {"type": "array", "items": {"anyOf": [ref(type_), ref(problems.ProblemDocument)]}}
    schema = {"type": "object", "properties": {"results": results}, "required": ["results"]}
    return {200: json_content(schema), **errors(503)}


async def _serve(request: Request, service: Service, shortcut: Shortcut) -> Response:
    body = await body_of(request, serving_limit(service.settings))
    return json_response(await shortcut(service, body))


@router.post(
    "/act",
    openapi_extra=json_body(ActRequest),
    responses=_answers(Decision)
    | errors(404, 503, also={409: "The event id has a decision for another context."}),
)
async def act(request: Request, service: ServiceOf) -> Response:
    """Draw an action, store the decision, and answer with its exact propensity.

    Within the reward window, a repeat of the event id gets the first answer and logs nothing.
    """
    return await _serve(request, service, _act)


@router.post("/act/batch", openapi_extra=json_body(ActBatch), responses=_batch_answers(Decision))
async def act_batch(request: Request, service: ServiceOf) -> Response:
    """Many decisions. Each result, in order, is a decision or a problem: check every one."""
    return await _serve(request, service, _act_batch)


@router.post(
    "/reward",
    openapi_extra=json_body(RewardRequest),
    responses=_answers(Receipt)
    | errors(
        503,
        also={
            404: "The experiment or the event is unknown, or the reward window has closed.",
            409: "The event already has another reward.",
        },
    ),
)
async def reward(request: Request, service: ServiceOf) -> Response:
    """Record a decision's reward. The first one counts, and repeating it is harmless."""
    return await _serve(request, service, _reward)


@router.post(
    "/reward/batch", openapi_extra=json_body(RewardBatch), responses=_batch_answers(Receipt)
)
async def reward_batch(request: Request, service: ServiceOf) -> Response:
    """Many rewards. Each result, in order, is a receipt or a problem: check every one."""
    return await _serve(request, service, _reward_batch)
