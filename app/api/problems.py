"""Every error becomes `application/problem+json` (RFC 9457) here."""

from http import HTTPStatus
from typing import Any

import msgspec
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ConfigDict, Field
from starlette.exceptions import HTTPException

from propensity.model.errors import Problem, shown
from propensity.model.validation import from_faults

MEDIA_TYPE = "application/problem+json"
_HEADERS = {
    401: {"WWW-Authenticate": "Bearer"},
    429: {"Retry-After": "1"},
    503: {"Retry-After": "1"},
}


class ProblemDocument(BaseModel):
    """Some codes add members: `bad_rows` lists the lines, `missing_column` the file's columns."""

    model_config = ConfigDict(extra="allow")

    type: str
    title: str
    status: int
    code: str = Field(description="Stable, for programs.")
    detail: str = Field(description="The place, the value and the remedy.")


def document(problem: Problem, status: int | None = None) -> dict[str, Any]:
    status = status or problem.status
    return {
        **problem.extra,
        "type": "about:blank",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "code": problem.code,
        "detail": problem.detail.encode(errors="backslashreplace").decode(),
    }


def response(problem: Problem, status: int | None = None) -> Response:
    status = status or problem.status
    body = msgspec.json.encode(document(problem, status))
    return Response(body, status, _HEADERS.get(status), MEDIA_TYPE)


def handle_framework_errors(app: FastAPI) -> None:
    """The service's own problems are answered by the gate, which sees every request."""

    @app.exception_handler(RequestValidationError)
    async def bad_parameter(_: Request, error: RequestValidationError) -> Response:
        faults = [{**fault, "loc": fault["loc"][1:]} for fault in error.errors()]
        return response(from_faults(faults))

    @app.exception_handler(HTTPException)
    async def no_route(request: Request, error: HTTPException) -> Response:
        code = HTTPStatus(error.status_code).name.lower()
        detail = f"There is no {request.method} {shown(request.scope['path'])}. See /docs."
        answer = response(Problem(code, detail), error.status_code)
        answer.headers.update(error.headers or {})
        return answer
