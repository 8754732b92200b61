"""The OpenAPI document. Routes read their own bodies, to keep limits, so they declare them here."""

import json
from collections.abc import Mapping
from http import HTTPStatus
from importlib.resources import files
from typing import Any

import msgspec
from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from app.api.problems import MEDIA_TYPE, ProblemDocument
from app.serving.messages import Activation, Decision, Receipt

Json = dict[str, Any]
Responses = dict[int | str, Json]

_REF = "#/components/schemas/"
_body_models: list[type[BaseModel]] = [ProblemDocument]
_MEANINGS = {
    400: "The body was cut off or malformed.",
    401: "No key, or an unknown one.",
    403: "The key's role does not allow it, or a page on another site asked.",
    404: "The experiment or the context is unknown.",
    413: "Past a size limit.",
    422: "Bad input. Nothing was changed.",
    429: "Too many evaluations at once.",
    503: "Redis did not answer, or cannot be used. Retry with the same ids.",
}


def ref(type_: type) -> Json:
    return {"$ref": _REF + type_.__name__}


def json_content(schema: Json) -> Json:
    return {"content": {"application/json": {"schema": schema}}}


def json_body(model: type[BaseModel]) -> Json:
    """A route's `openapi_extra` for a JSON body."""
    _body_models.append(model)
    return {"requestBody": {"required": True, **json_content(ref(model))}}


def file_body(descriptions: Mapping[str, str], *, required: bool = True) -> Json:
    """A route's `openapi_extra` for a file as the raw body, or for multipart files."""
    binary = {"type": "string", "format": "binary"}
    form = {
        "type": "object",
        "properties": {name: {**binary, "description": d} for name, d in descriptions.items()},
        "required": [next(iter(descriptions))],
    }
    content = {"multipart/form-data": {"schema": form}, "text/csv": {"schema": binary}}
    description = (
        "CSV, TSV, JSON Lines, JSON, Parquet, Arrow, Avro, ORC, xlsx or a Vowpal Wabbit log; "
        "plain, gzip, zstd, zip, bz2 or xz."
    )
    return {"requestBody": {"required": required, "description": description, "content": content}}


def errors(*statuses: int, also: Mapping[int, str] | None = None) -> Responses:
    """A route's own errors. Those that follow from its key, parameters and body are added."""
    meanings = {status: _MEANINGS[status] for status in statuses} | dict(also or {})
    return {
        status: {"description": meaning, "content": {MEDIA_TYPE: {"schema": ref(ProblemDocument)}}}
        for status, meaning in meanings.items()
    }


def build(app: FastAPI) -> Json:
    document = get_openapi(
        title=app.title,
        version=app.version,
        description=app.description,
        routes=app.routes,
        license_info=app.license_info,
        separate_input_output_schemas=False,
    )
    schemas = document["components"]["schemas"]
    _, bodies = models_json_schema(
        [(model, "validation") for model in _body_models], ref_template=_REF + "{model}"
    )
    _, answers = msgspec.json.schema_components(
        [Activation, Decision, Receipt], ref_template=_REF + "{name}"
    )
    schemas.update(bodies["$defs"] | answers)
    for unused in ("HTTPValidationError", "ValidationError"):
        schemas.pop(unused, None)

    examples = json.loads(files("app.api").joinpath("examples.json").read_text(encoding="utf-8"))
    for operations in document["paths"].values():
        for operation in operations.values():
            _add_common_errors(operation)
            _add_examples(operation, examples.get(operation["operationId"], {}))
    return document


def _add_common_errors(operation: Json) -> None:
    implied = {"security": (401, 403), "parameters": (422,), "requestBody": (400, 413, 422)}
    statuses = [status for key, some in implied.items() if key in operation for status in some]
    responses = operation["responses"] | {str(k): v for k, v in errors(*statuses).items()}
    operation["responses"] = dict(sorted(responses.items()))


def _add_examples(operation: Json, example: Json) -> None:
    success = operation["responses"].get(str(HTTPStatus.OK.value), {})
    for place, key in ((operation.get("requestBody", {}), "request"), (success, "response")):
        for media_type, value in example.get(key, {}).items():
            place["content"][media_type]["example"] = value
