"""The optimal designs for a page: those of one action, with exposures for probabilities."""

from collections.abc import Mapping, Sequence
from itertools import repeat
from math import fsum, hypot, sqrt
from operator import mul

import numpy as np

from propensity.design.block import Claim
from propensity.design.cap import FULL_WITHIN, normalise_above
from propensity.design.choice import Choice
from propensity.design.exposure import solve
from propensity.design.optimal import SAME_WITHIN, resolve_auto, second_moments
from propensity.design.page_policies import policy_pages, ranked, scores_of
from propensity.design.page_safety import solve_safely
from propensity.design.pages import Mixture, Pages, Ranked
from propensity.design.policies import distribution
from propensity.design.rewards import shrink
from propensity.design.schedule import Schedule
from propensity.model.errors import InvalidInput
from propensity.model.spec import Optimal, Power, SafeOptimal, Softmax, Spec, Table

# The solver takes about a second for this many.
MAX_SOLVED_ACTIONS = 100_000
_NEGLIGIBLE = 1e-100  # as a share of the largest root of a cost
_ZEROS = repeat(0.0)


def optimal_pages(
    design: Optimal | SafeOptimal,
    spec: Spec,
    choice: Choice,
    targets: Mapping[str, Pages],
    weights: Sequence[float],
) -> tuple[str, Pages]:
    """The kind really used, and its pages. `targets` holds those of `spec`, in its order."""
    if not targets:
        return "uniform", Ranked(choice.size, weights, [range(choice.size)])
    kind = resolve_auto(design, choice, has_targets=True)
    if kind == "on_policy":
        return kind, _on_policy(design, spec, choice, targets)

    exposures = [pages.sparse_exposure() for pages in targets.values()]
    actions = list(set().union(*exposures))
    _check_count(len(actions))
    columns = {}
    for name, exposure in zip(targets, exposures, strict=True):
        columns[name] = list(map(exposure.get, actions, _ZEROS))
    moments = second_moments(kind, design, spec, choice)
    kind, roots = _roots(kind, spec, columns, list(map(sqrt, map(moments.item, actions))))
    ratio = design.min_value_ratio if design.kind == "neyman" or design.kind == "contrast" else None
    if kind == "on_policy" and ratio is None:
        return kind, _on_policy(design, spec, choice, targets)

    heaviest_first = sorted(weights, reverse=True)
    floors = _floors(design.max_weight, spec, choice, columns, heaviest_first)
    means = [0.0] * len(actions)
    if ratio is not None or choice.estimates is not None:
        estimates = shrink(choice.required_estimates("min_value_ratio"), design.shrinkage)
        means = list(map(estimates.item, actions))
    if ratio is None or spec.baseline is None:
        blocks = solve(_claims(means, roots, floors, actions), heaviest_first)
    else:
        best = max(means) or 1.0
        means = [mean / best for mean in means]
        goal = ratio * fsum(map(mul, columns[spec.baseline], means))
        blocks = solve_safely(_claims(means, roots, floors, actions), heaviest_first, goal)
    return kind, Schedule(choice.size, weights, blocks)


def proportional_pages(
    design: Softmax | Power | Table, choice: Choice, weights: Sequence[float]
) -> Pages:
    """Exposure in proportion to the one-action distribution, as far as pages allow.

    Slots that its actions cannot fill go to the next best scores.
    """
    shares, scores = distribution(design, choice), scores_of(design, choice)
    actions = sorted(set(shares.nonzero()[0].tolist()).union(ranked(scores, weights).rows))
    _check_count(len(actions))
    ranks = np.unique(scores[actions], return_inverse=True)[1].tolist()
    claims = _claims(ranks, shares[actions].tolist(), [0.0] * len(ranks), actions)
    return Schedule(choice.size, weights, solve(claims, sorted(weights, reverse=True)))


def _roots(
    kind: str, spec: Spec, columns: Mapping[str, list[float]], factors: list[float]
) -> tuple[str, list[float]]:
    """The roots of the costs, from those of the second moments. If all are zero, those of the next
    simpler design."""
    if kind == "contrast" and spec.baseline is not None:
        gaps = {}
        for name, column in columns.items():
            if name != spec.baseline:
                gaps[name] = [
                    gap if (gap := abs(own - base)) > base * SAME_WITHIN else 0.0
                    for own, base in zip(column, columns[spec.baseline], strict=True)
                ]
        roots = list(map(mul, _root_sum_of_squares(gaps, spec), factors))
        if any(roots):
            return kind, roots
    pseudo_target = _root_sum_of_squares(columns, spec)
    roots = list(map(mul, pseudo_target, factors))
    return ("neyman", roots) if any(roots) else ("on_policy", pseudo_target)


def _root_sum_of_squares(columns: Mapping[str, list[float]], spec: Spec) -> list[float]:
    if len(columns) == 1:
        return next(iter(columns.values()))
    factors = [sqrt(spec.targets[name].weight) for name in columns]
    scaled = [[f * e for e in column] for f, column in zip(factors, columns.values(), strict=True)]
    return list(map(hypot, *scaled))


def _claims(
    means: list[float], roots: list[float], floors: list[float], actions: list[int]
) -> list[Claim]:
    top = max(roots)
    roots = [share if (share := root / top) >= _NEGLIGIBLE else 0.0 for root in roots]
    return sorted(zip(means, roots, floors, actions, strict=True), reverse=True)


def _floors(
    max_weight: float | None,
    spec: Spec,
    choice: Choice,
    columns: Mapping[str, list[float]],
    heaviest_first: Sequence[float],
) -> list[float]:
    """The least exposure of each action that keeps every target's weight within the cap.

    A request that leaves out actions or slots can pull the targets apart until no pages meet a cap
    that the whole context meets. That is no error: it gets the smallest weights that are possible.
    """
    envelope, *others = columns.values()
    for other in others:
        envelope = [a if a > b else b for a, b in zip(envelope, other, strict=True)]
    if max_weight is None:
        return [0.0] * len(envelope)
    if max_weight < len(columns):
        needed = _smallest_cap(envelope, heaviest_first)
        if needed > max_weight:
            whole = [pages.exposure() for pages in _whole_targets(spec, choice).values()]
            ordered = sorted(_whole_weights(spec, choice), reverse=True)
            _check_cap(max_weight, _smallest_cap(np.max(whole, axis=0).tolist(), ordered))
            max_weight = needed
    return [exposure / max_weight for exposure in envelope]


def _smallest_cap(envelope: list[float], heaviest_first: Sequence[float]) -> float:
    wanted, available = np.cumsum(sorted(envelope, reverse=True)), np.cumsum(heaviest_first)
    return float(max(wanted[-1] / available[-1], (wanted[: len(available)] / available).max()))


def _on_policy(
    design: Optimal | SafeOptimal, spec: Spec, choice: Choice, targets: Mapping[str, Pages]
) -> Pages:
    """One target's own page, picked by weight. The cap holds each share at 1 / max_weight."""
    if len(targets) == 1:
        return next(iter(targets.values()))
    cap = design.max_weight
    importance = np.array([target.weight for target in spec.targets.values()])
    floor = None if cap is None else np.full(len(targets), 1 / cap)
    shares = normalise_above(importance, floor).tolist()
    if cap is not None and cap < len(targets):
        whole = np.array([pages.exposure() for pages in _whole_targets(spec, choice).values()])
        whole = whole[:, whole.any(axis=0)]
        _check_cap(cap, float((whole.max(axis=0) / whole.mean(axis=0)).max()))
    return Mixture(list(zip(shares, targets.values(), strict=True)))


def _whole_weights(spec: Spec, choice: Choice) -> Sequence[float]:
    assert spec.slate is not None
    return spec.slate.weights[: len(choice.context.actions)]


def _whole_targets(spec: Spec, choice: Choice) -> dict[str, Pages]:
    """The targets over all of the context's actions, and all of the slate's slots."""
    whole, weights = Choice(choice.context), _whole_weights(spec, choice)
    return {name: policy_pages(target, whole, weights) for name, target in spec.targets.items()}


def _check_cap(max_weight: float, needed: float) -> None:
    if needed > max_weight * (1 + FULL_WITHIN):
        raise InvalidInput(
            "infeasible_cap",
            f"this design cannot keep every target's weight within max_weight {max_weight:g}, "
            f"because the targets differ too much; raise it above {needed:.6g}, or set null",
        )


def _check_count(count: int) -> None:
    if count > MAX_SOLVED_ACTIONS:
        raise InvalidInput(
            "too_many_actions",
            f"{count:,} actions could reach the page, and this design is solved for at most "
            f"{MAX_SOLVED_ACTIONS:,}; give the policies a 'k', or use 'on_policy'",
        )
