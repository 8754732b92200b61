"""A context's logging distribution, as JSON."""

import msgspec
from pydantic import Field

from app.store.codec import decode_context
from propensity.design.describe import Distribution, allocate_for, describe, distribution
from propensity.model.limits import Limits
from propensity.model.spec import Spec
from propensity.model.stored import SampledRequest


class StoredDistribution(Distribution):
    fallback: bool = Field(description="The context is not stored, so `*` answered.")


def of_stored(spec: Spec, id_: str, blob: bytes, details: bool, fallback: bool) -> bytes:
    context = decode_context(blob)
    answer = describe(allocate_for(id_, spec, context), context.actions, details)
    return msgspec.json.encode(answer | {"fallback": fallback})


def of_sampled(spec: Spec, request: SampledRequest, details: bool) -> bytes:
    """Under today's spec, which may have another slate than the request met, or none."""
    actions = request.context.actions
    if request.eligible is not None:
        actions = [actions[at] for at in request.eligible.tolist()]
    allocation = allocate_for(None, spec, request.context, request.eligible, request.size)
    return msgspec.json.encode(describe(allocation, actions, details) | {"fallback": False})


def of_request(body: bytes, limits: Limits, details: bool) -> bytes:
    return msgspec.json.encode(distribution(body, limits, details=details))
