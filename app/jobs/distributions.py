"""A context's logging distribution, as JSON."""

import msgspec
from pydantic import BaseModel, Field

from app.serving.sampler import allocate_for
from app.store.codec import decode_context
from propensity.model.context import Context, Floats
from propensity.model.context_body import ContextBody
from propensity.model.limits import Limits
from propensity.model.spec import Spec
from propensity.model.validation import parse


class DesignRequest(Spec, ContextBody):
    """An experiment's fields and one context's, side by side."""


class Distribution(BaseModel):
    design: str = Field(description="The kind really used, with `auto` resolved.")
    distribution: dict[str, float]
    targets: dict[str, dict[str, float]] | None = Field(default=None, description="With `details`.")
    estimates: dict[str, float] | None = Field(default=None, description="With `details`.")


class StoredDistribution(Distribution):
    fallback: bool = Field(description="The context is not stored, so `*` answered.")


def of_stored(spec: Spec, id_: str, blob: bytes, details: bool, fallback: bool) -> bytes:
    answer = _describe(spec, id_, decode_context(blob), details)
    return msgspec.json.encode(answer | {"fallback": fallback})


def of_request(body: bytes, limits: Limits, details: bool) -> bytes:
    request = parse(DesignRequest, body, limits)
    context = request.to_context(request.reward.max, limits)
    return msgspec.json.encode(_describe(request, None, context, details))


def _describe(spec: Spec, id_: str | None, context: Context, details: bool) -> dict[str, object]:
    def by_action(values: Floats) -> dict[str, float]:
        return dict(zip(context.actions, values.tolist(), strict=True))

    allocation = allocate_for(id_, spec, context)
    answer: dict[str, object] = {
        "design": allocation.design,
        "distribution": by_action(allocation.logging),
    }
    if details:
        estimates = allocation.estimates
        answer["targets"] = {name: by_action(t) for name, t in allocation.targets.items()}
        answer["estimates"] = None if estimates is None else by_action(estimates)
    return answer
