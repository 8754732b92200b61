"""From a spec and a context to the logging distribution. Serving and planning both call this."""

from dataclasses import dataclass

from propensity.design.arrays import dot, smallest
from propensity.design.choice import Choice
from propensity.design.optimal import optimal_distribution
from propensity.design.policies import distribution
from propensity.model.context import Context, Floats, Indices
from propensity.model.errors import InvalidInput
from propensity.model.spec import Design, Spec

# The draw is a uniform number of 53 bits, so it cannot be relied on to take a rarer action.
SMALLEST_DRAWABLE = 2.0**-53


@dataclass(slots=True)
class Allocation:
    """Every array runs over the eligible actions only, in the context's order."""

    design: str  # the kind really used, with `auto` and fallbacks resolved
    logging: Floats
    targets: dict[str, Floats]  # in the spec's order
    estimates: Floats | None  # not shrunk; gaps hold the whole context's mean estimate

    def uncovered_mass(self, name: str) -> float:
        """The target's probability of the actions that the draw cannot take."""
        if smallest(self.logging) >= SMALLEST_DRAWABLE:
            return 0.0
        return min(dot(self.targets[name], self.logging < SMALLEST_DRAWABLE), 1.0)


def allocate(spec: Spec, context: Context, eligible: Indices | None = None) -> Allocation:
    """Raises `InvalidInput` if the context lacks what the spec reads; the caller adds its id.

    A context that passes with all its actions passes with any of them, unless none is eligible.
    """
    choice = Choice(context, eligible)
    targets = target_distributions(spec, choice)
    kind, logging = logging_distribution(spec.design, spec, choice, targets)
    if spec.ramp < 1 and spec.baseline is not None:
        logging = spec.ramp * logging + (1 - spec.ramp) * targets[spec.baseline]
    return Allocation(kind, logging, targets, choice.estimates)


def target_distributions(spec: Spec, choice: Choice) -> dict[str, Floats]:
    targets = {}
    for name, target in spec.targets.items():
        try:
            targets[name] = distribution(target, choice)
        except InvalidInput as problem:
            raise naming(f"target {name!r}", problem) from None
    return targets


def logging_distribution(
    design: Design, spec: Spec, choice: Choice, targets: dict[str, Floats]
) -> tuple[str, Floats]:
    """Any design for the spec's targets, so that a plan can compare several on the same ones."""
    try:
        match design.kind:
            case "auto" | "minimax" | "on_policy" | "neyman" | "contrast":
                return optimal_distribution(design, spec, choice, targets)
            case _:
                return design.kind, distribution(design, choice)
    except InvalidInput as problem:
        raise naming("design", problem) from None


def naming(place: str, problem: InvalidInput) -> InvalidInput:
    """The same problem, with the place where it arose in front."""
    return InvalidInput(problem.code, f"{place}: {problem.detail}")
