"""The recommender's routes."""

from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import msgspec
from fastapi import APIRouter, Request, Response

from app.api import problems
from app.api.access import Role, needs
from app.api.bodies import serving_limit
from app.api.common import ServiceOf, body_of, json_response
from app.api.gate import Shortcut
from app.api.openapi import Json, errors, json_body, json_content, ref
from app.service import Service
from app.serving.messages import (
    ActBody,
    ActivateRequest,
    Activation,
    Decision,
    Receipt,
    RewardRequest,
)
from app.serving.parsing import parse_act, parse_act_batch, parse_batch
from propensity.model.errors import Problem
from propensity.model.spec import Model
from propensity.model.validation import parse

router = APIRouter(tags=["Serving"], dependencies=[needs(Role.SERVE)])

R = TypeVar("R")
_LONG_BODY_BYTES = 4096  # such a request takes longer to work out than Redis takes to answer
_encode = msgspec.json.Encoder().encode


class ActBatch(Model):
    requests: list[ActBody]


class RewardBatch(Model):
    requests: list[RewardRequest]


class ActivateBatch(Model):
    requests: list[ActivateRequest]


async def _act(service: Service, body: bytes) -> bytes:
    if len(body) > _LONG_BODY_BYTES:
        await service.recorder.give_way()
    request = parse_act(body, service.settings)
    service.require_store()
    return _encoded(await service.recorder.act_once(request))


async def _act_batch(service: Service, body: bytes) -> bytes:
    requests = parse_act_batch(body, service.settings)
    service.require_store()
    return await _each(requests, service.recorder.act)


# For the next four the recorder checks the store, because it notes a refusal as an outage.
async def _reward(service: Service, body: bytes) -> bytes:
    return _only(await service.recorder.reward((parse(RewardRequest, body, service.settings),)))


async def _reward_batch(service: Service, body: bytes) -> bytes:
    return await _each(parse_batch(RewardRequest, body, service.settings), service.recorder.reward)


async def _activate(service: Service, body: bytes) -> bytes:
    return _only(await service.recorder.activate((parse(ActivateRequest, body, service.settings),)))


async def _activate_batch(service: Service, body: bytes) -> bytes:
    requests = parse_batch(ActivateRequest, body, service.settings)
    return await _each(requests, service.recorder.activate)


SHORTCUTS: dict[str, Shortcut] = {
    "/act": _act,
    "/act/batch": _act_batch,
    "/reward": _reward,
    "/reward/batch": _reward_batch,
    "/activate": _activate,
    "/activate/batch": _activate_batch,
}


def _only(answers: Sequence[object]) -> bytes:
    return _encoded(answers[0])


def _encoded(answer: object) -> bytes:
    if isinstance(answer, Problem):
        raise answer.with_traceback(None)  # many requests share it, so its traceback would grow
    return _encode(answer)


async def _each(
    items: Sequence[R | Problem], answer: Callable[[Sequence[R]], Awaitable[Sequence[object]]]
) -> bytes:
    answers = iter(await answer([item for item in items if not isinstance(item, Problem)]))
    results = [item if isinstance(item, Problem) else next(answers) for item in items]
    return _encode(
        {"results": [problems.document(r) if isinstance(r, Problem) else r for r in results]}
    )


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
    openapi_extra=json_body(ActBody),
    responses=_answers(Decision)
    | errors(404, 503, also={409: "The event id has a decision for another context."}),
)
async def act(request: Request, service: ServiceOf) -> Response:
    """Draw an action or a page, store the decision, and answer with its exact propensity.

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
    """Record a decision's reward. The first one counts, and repeating it is harmless.

    On a page, name the slot by `position` or `action`. `metric` names another outcome.
    """
    return await _serve(request, service, _reward)


@router.post(
    "/reward/batch", openapi_extra=json_body(RewardBatch), responses=_batch_answers(Receipt)
)
async def reward_batch(request: Request, service: ServiceOf) -> Response:
    """Many rewards. Each result, in order, is a receipt or a problem: check every one."""
    return await _serve(request, service, _reward_batch)


@router.post(
    "/activate",
    openapi_extra=json_body(ActivateRequest),
    responses=_answers(Activation)
    | errors(503, also={404: "The experiment or the event is unknown, or its window has closed."}),
)
async def activate(request: Request, service: ServiceOf) -> Response:
    """Let a `deferred` decision into the log, within its window. Repeating it is harmless."""
    return await _serve(request, service, _activate)


@router.post(
    "/activate/batch", openapi_extra=json_body(ActivateBatch), responses=_batch_answers(Activation)
)
async def activate_batch(request: Request, service: ServiceOf) -> Response:
    """Many activations. Each result, in order, is an activation or a problem: check every one."""
    return await _serve(request, service, _activate_batch)
