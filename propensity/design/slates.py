"""From a spec with a slate and a context to the distribution of its pages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import exp

from propensity.design.allocation import naming
from propensity.design.choice import Choice
from propensity.design.page_optimal import optimal_pages, proportional_pages
from propensity.design.page_policies import policy_pages
from propensity.design.pages import ByPosition, Mixture, Pages
from propensity.design.schedule import Schedule
from propensity.model.context import Context, Floats, Indices
from propensity.model.errors import InvalidInput
from propensity.model.spec import Design, Spec

_LARGEST_EXPONENT = 700.0


@dataclass(slots=True)
class PageAllocation:
    """An action is its index among the eligible actions, which are in the context's order."""

    design: str  # the kind really used, with `auto` and fallbacks resolved
    position_weights: Sequence[float]  # of the slots that this page has
    logging: Pages
    targets: dict[str, Pages]  # in the spec's order
    estimates: Floats | None  # not shrunk; gaps hold the whole context's mean estimate

    def draw(self, unit: float) -> list[int]:
        """The action in each slot, for a uniform number in [0, 1)."""
        return self.logging.draw(unit)

    def by_position(self, name: str) -> ByPosition:
        return self.targets[name].by_position(self.logging.rows, self.estimates)

    def has_page_weights(self, name: str) -> bool:
        """Whether whole pages can be weighted: logging shows every page that the target does."""
        logging = self.logging
        for _, part in logging.parts():
            if type(part) is Schedule:
                return False
        return all(
            logging is part or logging.covers(part) for _, part in self.targets[name].parts()
        )

    def page_weight(self, name: str, page: Sequence[int]) -> float:
        """The target's probability of a drawn page over logging's, if `has_page_weights`."""
        ratio = self.targets[name].log_probability(page) - self.logging.log_probability(page)
        return exp(min(ratio, _LARGEST_EXPONENT))


def allocate_page(
    spec: Spec, context: Context, eligible: Indices | None = None, size: int | None = None
) -> PageAllocation:
    """Raises `InvalidInput` if the context lacks what the spec reads; the caller adds its id."""
    choice = Choice(context, eligible)
    weights = page_weights(spec, choice, size)
    targets = target_pages(spec, choice, weights)
    kind, logging = logging_pages(spec.design, spec, choice, targets, weights)
    if spec.ramp < 1 and spec.baseline is not None:
        logging = Mixture([(spec.ramp, logging), (1 - spec.ramp, targets[spec.baseline])])
    return PageAllocation(kind, weights, logging, targets, choice.estimates)


def page_targets(
    spec: Spec, context: Context, eligible: Indices | None = None, size: int | None = None
) -> dict[str, Pages]:
    """The targets alone, without the cost of the design."""
    choice = Choice(context, eligible)
    return target_pages(spec, choice, page_weights(spec, choice, size))


def page_weights(spec: Spec, choice: Choice, size: int | None = None) -> Sequence[float]:
    """The position weights of a page. A short one keeps the first."""
    if spec.slate is None:
        raise ValueError("the spec has no slate")
    return spec.slate.weights[: min(size or spec.slate.size, choice.size)]


def target_pages(spec: Spec, choice: Choice, weights: Sequence[float]) -> dict[str, Pages]:
    targets = {}
    for name, target in spec.targets.items():
        try:
            targets[name] = policy_pages(target, choice, weights)
        except InvalidInput as problem:
            raise naming(f"target {name!r}", problem) from None
    return targets


def logging_pages(
    design: Design,
    spec: Spec,
    choice: Choice,
    targets: Mapping[str, Pages],
    weights: Sequence[float],
) -> tuple[str, Pages]:
    """Any design for the spec's targets, before the ramp, so that a plan can compare several."""
    try:
        match design.kind:
            case "minimax":
                raise InvalidInput("invalid_request", "'minimax' has no form for a slate")
            case "auto" | "on_policy" | "neyman" | "contrast":
                return optimal_pages(design, spec, choice, targets, weights)
            case "softmax" | "power" | "table":
                return design.kind, proportional_pages(design, choice, weights)
            case _:
                return design.kind, policy_pages(design, choice, weights)
    except InvalidInput as problem:
        raise naming("design", problem) from None
