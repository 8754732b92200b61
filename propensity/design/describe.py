"""A context's logging distribution, as `/design` and `propensity.distribution` give it."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel, Field

from propensity.design.allocation import Allocation, allocate, naming
from propensity.design.pages import Pages
from propensity.design.slates import PageAllocation, allocate_page
from propensity.model.context import Context, Floats, Indices
from propensity.model.context_body import ContextBody
from propensity.model.errors import InvalidInput, shown
from propensity.model.limits import Limits
from propensity.model.spec import Spec
from propensity.model.validation import parse

Placements = dict[str, list[float]]


class DesignRequest(Spec, ContextBody):
    """An experiment's fields and one context's, side by side."""


class Distribution(BaseModel):
    design: str = Field(description="The kind really used, with `auto` resolved.")
    distribution: dict[str, float] = Field(description="With a slate, the first position's.")
    targets: dict[str, dict[str, float]] | None = Field(default=None, description="With `details`.")
    estimates: dict[str, float] | None = Field(default=None, description="With `details`.")
    exposure: dict[str, float] | None = Field(default=None, description="With a slate.")
    placements: Placements | None = Field(
        default=None, description="With a slate: each action's probability at each position."
    )
    position_weights: list[float] | None = Field(default=None, description="With a slate.")
    target_placements: dict[str, Placements] | None = Field(
        default=None, description="With a slate and `details`: the actions that each target shows."
    )


def allocate_for(
    id_: str | None,
    spec: Spec,
    context: Context,
    eligible: Indices | None = None,
    size: int | None = None,
) -> Allocation | PageAllocation:
    """One action's allocation or a page's, with the context named in its errors."""
    try:
        if spec.slate is None:
            return allocate(spec, context, eligible)
        return allocate_page(spec, context, eligible, size)
    except InvalidInput as problem:
        raise naming("The context" if id_ is None else f"Context {shown(id_)}", problem) from None


def distribution(
    body: Mapping[str, Any] | bytes, limits: Limits | None = None, *, details: bool = False
) -> dict[str, Any]:
    """The answer of `/design` to a body, given as JSON or as Python values."""
    limits = limits or Limits()
    request = parse(DesignRequest, body if isinstance(body, bytes) else _as_json(body), limits)
    context = request.to_context(request.reward.max, limits, distinct=request.slate is not None)
    return describe(allocate_for(None, request, context), context.actions, details)


def describe(
    allocation: Allocation | PageAllocation, actions: Sequence[str], details: bool
) -> dict[str, Any]:
    """The fields of `Distribution`. `actions` are the eligible ones."""

    def by_action(values: Floats) -> dict[str, Any]:
        return dict(zip(actions, values.tolist(), strict=True))

    def first(policy: Floats | Pages) -> dict[str, float]:
        return by_action(policy.placements()[:, 0] if isinstance(policy, Pages) else policy)

    answer: dict[str, Any] = {
        "design": allocation.design,
        "distribution": first(allocation.logging),
    }
    if details:
        estimates = allocation.estimates
        answer["targets"] = {name: first(target) for name, target in allocation.targets.items()}
        answer["estimates"] = None if estimates is None else by_action(estimates)
    if isinstance(allocation, PageAllocation):
        answer["exposure"] = by_action(allocation.logging.exposure())
        answer["placements"] = by_action(allocation.logging.placements())
        answer["position_weights"] = list(allocation.position_weights)
        if details:
            answer["target_placements"] = {
                name: {a: row for a, row in by_action(target.placements()).items() if any(row)}
                for name, target in allocation.targets.items()
            }
    return answer


def _as_json(body: Mapping[str, Any]) -> bytes:
    def plain(value: Any) -> object:
        if isinstance(value, Mapping):
            return dict(value)
        # A pandas series could be meant as a map or as an array.
        if hasattr(value, "tolist") and not hasattr(value, "to_dict"):
            return value.tolist()
        raise TypeError(f"a {type(value).__name__} is not a number, a text, a list or a dict")

    try:
        return json.dumps(body, default=plain).encode()
    except (TypeError, ValueError) as error:
        raise InvalidInput(
            "invalid_request", f"The arguments cannot be read: {error}. Convert it to one of those."
        ) from None
