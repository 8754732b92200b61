"""The designs that minimise the error of inverse propensity weighting, given what is known."""

from collections.abc import Iterable, Mapping
from functools import reduce
from math import sqrt

import numpy as np

from propensity.design.arrays import largest, total, uniform
from propensity.design.cap import FULL_WITHIN, normalise_above
from propensity.design.choice import Choice
from propensity.design.minimax import minimax
from propensity.design.policies import distribution
from propensity.design.rewards import shrink, stated_second_moments
from propensity.design.safety import safe_distribution
from propensity.model.context import Floats
from propensity.model.errors import InvalidInput
from propensity.model.spec import Optimal, SafeOptimal, Spec

# Two targets whose probabilities differ by less than this share differ only by rounding.
SAME_WITHIN = 1e-13


def optimal_distribution(
    design: Optimal | SafeOptimal, spec: Spec, choice: Choice, targets: Mapping[str, Floats]
) -> tuple[str, Floats]:
    """The kind really used, and its distribution. `targets` holds those of `spec`, in its order."""
    kind = resolve_auto(design, choice, has_targets=bool(targets))
    if kind == "uniform":
        return kind, uniform(choice.size)
    if kind == "minimax":
        return _minimax(design, choice, spec.reward.max)

    kind, formula = _formula(kind, design, spec, choice, targets)
    floor = _floor(design.max_weight, spec, choice, targets)
    ratio = design.min_value_ratio if design.kind == "neyman" or design.kind == "contrast" else None
    if ratio is None or spec.baseline is None:
        return kind, normalise_above(formula, floor)
    means = shrink(choice.required_estimates("min_value_ratio"), design.shrinkage)
    return kind, safe_distribution(formula, floor, means, targets[spec.baseline], ratio)


def resolve_auto(design: Optimal | SafeOptimal, choice: Choice, *, has_targets: bool) -> str:
    if design.kind != "auto":
        return design.kind
    if not has_targets:
        return "uniform" if choice.estimates is None else "minimax"
    informed = choice.estimates is not None or design.second_moment is not None
    return "neyman" if informed else "on_policy"


def second_moments(kind: str, design: Optimal | SafeOptimal, spec: Spec, choice: Choice) -> Floats:
    """E[r²] after shrinkage, up to a constant factor."""
    if design.second_moment is None:
        moments = choice.required_estimates(kind)  # the factor `reward.max` cancels
    else:
        moments = stated_second_moments(choice, design.second_moment, spec.reward.max)
    return shrink(moments, design.shrinkage)


def _minimax(
    design: Optimal | SafeOptimal, choice: Choice, reward_max: float
) -> tuple[str, Floats]:
    means = shrink(choice.required_estimates("minimax"), design.shrinkage)
    if design.second_moment is None:
        moments = means * reward_max
    else:
        stated = stated_second_moments(choice, design.second_moment, reward_max)
        moments = shrink(stated, design.shrinkage)
    if largest(moments) == 0:
        return "uniform", uniform(choice.size)
    floor = 0.0 if design.max_weight is None else 1 / choice.size / design.max_weight
    return "minimax", minimax(means, moments, floor)


def _formula(
    kind: str,
    design: Optimal | SafeOptimal,
    spec: Spec,
    choice: Choice,
    targets: Mapping[str, Floats],
) -> tuple[str, Floats]:
    """What the design is proportional to. If that is zero everywhere, a simpler design's."""
    if kind == "on_policy":
        return kind, _root_sum_of_squares(targets, spec)
    roots = np.sqrt(second_moments(kind, design, spec, choice))

    if kind == "contrast" and spec.baseline is not None:
        formula = _root_sum_of_squares(_gaps(targets, spec.baseline), spec) * roots
        if largest(formula) > 0:
            return kind, formula
    pseudo_target = _root_sum_of_squares(targets, spec)
    formula = pseudo_target * roots
    return ("neyman", formula) if largest(formula) > 0 else ("on_policy", pseudo_target)


def _gaps(targets: Mapping[str, Floats], baseline: str) -> dict[str, Floats]:
    reference = targets[baseline]
    noise = reference * SAME_WITHIN
    gaps = {name: abs(target - reference) for name, target in targets.items() if name != baseline}
    return {name: np.where(gap > noise, gap, 0.0) for name, gap in gaps.items()}


def _root_sum_of_squares(terms: Mapping[str, Floats], spec: Spec) -> Floats:
    """√(Σ weight × term²), up to a constant factor. `hypot` does not underflow as squares do."""
    weights = [spec.targets[name].weight for name in terms]
    heaviest = max(weights)
    if min(weights) == heaviest:
        return reduce(np.hypot, terms.values())
    factors = (sqrt(weight / heaviest) for weight in weights)
    return reduce(np.hypot, map(np.multiply, terms.values(), factors))


def _floor(
    max_weight: float | None, spec: Spec, choice: Choice, targets: Mapping[str, Floats]
) -> Floats | None:
    """The least probability of each action that keeps every target's weight within the cap.

    Leaving actions out can pull targets apart until no distribution meets a cap that the whole
    context meets. That is no error: the floor then sums to more than 1, and normalising it gives
    the smallest weights that are possible.
    """
    if max_weight is None:
        return None
    envelope = _envelope(targets.values())
    allowed = max_weight * (1 + FULL_WITHIN)
    if max_weight < len(targets) and (needed := total(envelope)) > allowed:
        if choice.eligible is not None:
            whole = Choice(choice.context)
            needed = total(_envelope(distribution(t, whole) for t in spec.targets.values()))
        if needed > allowed:
            raise InvalidInput(
                "infeasible_cap",
                f"no distribution keeps every target's weight within max_weight {max_weight:g}, "
                f"because the targets differ too much; raise it above {needed:.6g}, or set null",
            )
    return envelope / max_weight


def _envelope(targets: Iterable[Floats]) -> Floats:
    return reduce(np.maximum, targets)
