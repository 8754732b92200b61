"""JSON into a model, or into a problem that names the field, the value and the remedy."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from propensity.model.errors import InvalidInput, Problem, TooLarge, shown
from propensity.model.limits import Limits
from propensity.model.wording import limit

M = TypeVar("M", bound=BaseModel)

FAULTS_NAMED = 5
FAULTS_WORTH_LISTING = 10_000
MAP_TAG, ARRAY_TAG = "[map]", "[array]"
_NOT_FIELDS = ("[key]", MAP_TAG, ARRAY_TAG)
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")


def parse(model: type[M], body: bytes, limits: Limits) -> M:
    try:
        return model.__pydantic_validator__.validate_json(body)  # type: ignore[no-any-return]
    except ValidationError as error:
        if body.startswith(b"\xef\xbb\xbf"):
            return parse(model, body.lstrip(b"\xef\xbb\xbf"), limits)
        check_depth(body, limits)
        raise invalid(error) from None


def check_depth(body: bytes, limits: Limits) -> None:
    """Only refused bodies need this check: no valid one is deep, and the parser limits itself."""
    steps = _STRING.sub(b"", body).translate(_STEPS, _NOT_BRACKETS)
    depth = int(np.frombuffer(steps, np.int8).cumsum(dtype=np.int32).max(initial=0))
    if depth > limits.max_json_depth:
        raise InvalidInput(
            "json_too_deep",
            f"The body nests {depth:,} levels deep, and the limit ({limit('max_json_depth')}) is "
            f"{limits.max_json_depth}. No request needs so many: check how it was built.",
        )


def invalid(error: ValidationError) -> Problem:
    if error.error_count() > FAULTS_WORTH_LISTING:
        return InvalidInput(
            "invalid_request",
            f"The body has {error.error_count():,} faults. Send a small part of it to see them.",
        )
    return from_faults(error.errors(include_url=False))


def from_faults(faults: Sequence[Mapping[str, Any]]) -> Problem:
    if faults[0]["type"] == "too_long" and faults[0]["loc"] == ("requests",):
        count, most = faults[0]["ctx"]["actual_length"], faults[0]["ctx"]["max_length"]
        return TooLarge(
            "batch_too_large",
            f"`requests` has {count:,} entries, and the limit is {most:,}. "
            f"Split the batch, or raise {limit('max_batch')}.",
        )
    if faults[0]["type"] == "json_invalid":
        reason = faults[0]["ctx"]["error"]
        return InvalidInput("invalid_json", f"The body is not JSON: {reason}. Send a JSON object.")
    faults = [fault for fault in faults if not _is_of_the_other_form(fault)]
    sentences = [_sentence(fault) for fault in faults[:FAULTS_NAMED]]
    if len(faults) > FAULTS_NAMED:
        sentences.append(f"There are {len(faults) - FAULTS_NAMED:,} more faults.")
    return InvalidInput("invalid_request", " ".join(sentences))


def _is_of_the_other_form(fault: Mapping[str, Any]) -> bool:
    """Numbers come as a map or an array. That a faulty map is no array is not worth saying."""
    last = fault["loc"][-1:]
    return bool(last == (ARRAY_TAG,) or (last == (MAP_TAG,) and isinstance(fault["input"], list)))


def _sentence(fault: Mapping[str, Any]) -> str:
    path = ".".join(str(step)[:64] for step in fault["loc"] if step not in _NOT_FIELDS)
    place = f"`{path}`" if path else "The body"
    match fault["type"]:
        case "missing":
            return f"{place} is missing: add it."
        case "extra_forbidden":
            return f"{place} is not a known field: check its spelling, or remove it."
        case "value_error":
            return f"{place}: {fault['ctx']['error']}."
        case "union_tag_not_found":
            return f"{place} has no `kind`: add one, such as top_k or softmax."
        case "union_tag_invalid":
            tag, kinds = shown(fault["ctx"]["tag"]), fault["ctx"]["expected_tags"]
            return f"{place} has the kind {tag}: use one of {kinds}."
        case _:
            return (
                f"{place} is {shown(fault['input'])}: {fault['msg'][0].lower()}{fault['msg'][1:]}."
            )
