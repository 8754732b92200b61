"""The few of a request's candidates that can reach its page.

Where every policy takes only its best few, the others change neither the page nor any number that
is logged, so they need not be sorted, aligned or hashed.
"""

from collections.abc import Collection, Mapping, Sequence
from operator import itemgetter

import numpy as np

from propensity.design.arrays import kth_best, largest, smallest
from propensity.model.context import Context, Floats
from propensity.model.context_body import Given, fits_limits, floats_of
from propensity.model.limits import Limits
from propensity.model.spec import Optimal, Ranking, SafeOptimal, Spec, TopK

# With fewer candidates than this there is little to gain.
FEWEST = 64

_ESTIMATES = ""  # no score set has this name


def shortlist(
    spec: Spec,
    listed: Sequence[str] | None,
    estimates: Given | None,
    scores: Mapping[str, Given] | None,
    limits: Limits,
    excluded: int = 0,
) -> Context | None:
    """A context that gives the same pages as the whole one, also less any `excluded` actions.

    None if the whole is needed: the spec reads every action, or the numbers have gaps or faults,
    or mix maps and arrays.
    """
    sets = dict(scores or {})
    if estimates is not None:
        sets[_ESTIMATES] = estimates
    depths = _depths(spec)
    if not depths or not depths.keys() <= sets.keys():
        return None
    actions = _actions(listed, sets.values())
    if len(actions) < FEWEST or not fits_limits(actions, len(sets), limits):
        return None

    kept: set[int] = set()  # positions in `actions`
    columns: dict[str, Floats] = {}
    for name, numbers in sets.items():
        if (column := _column(numbers, actions)) is None:
            return None
        columns[name] = column
        if name in depths:
            cut = kth_best(column, min(depths[name] + excluded, len(column)))
            kept.update((column >= cut).nonzero()[0].tolist())
    means = columns.pop(_ESTIMATES, None)
    if means is not None and not 0 <= smallest(means) <= largest(means) <= spec.reward.max:
        return None
    order = sorted(kept, key=actions.__getitem__)
    at = np.array(order)
    return Context(
        [actions[index] for index in order],
        None if means is None else means[at],
        {name: column[at] for name, column in columns.items()},
    )


def _depths(spec: Spec) -> dict[str, int] | None:
    """How many of the best the spec reads from each set of numbers. None if it reads them all."""
    design = spec.design
    policies: list[object] = list(spec.targets.values())
    if not isinstance(design, (Optimal, SafeOptimal)):
        policies.append(design)
    elif design.shrinkage or design.second_moment is not None:
        return None
    depths: dict[str, int] = {}
    for policy in policies:
        if spec.slate is None or not isinstance(policy, (Ranking, TopK)):
            return None
        name = policy.scores or _ESTIMATES
        depth = policy.k if policy.kind == "top_k" else spec.slate.size
        depths[name] = max(depth, depths.get(name, 0))
    return depths


def _actions(listed: Sequence[str] | None, sets: Collection[Given]) -> Sequence[str]:
    """The actions in the order given, or none unless all sets have one form and one length."""
    first = next(iter(sets))
    if any(type(numbers) is not type(first) or len(numbers) != len(first) for numbers in sets):
        return ()
    if isinstance(first, dict):
        return () if listed or "" in first else list(first)
    return listed if listed and len(set(listed)) == len(listed) == len(first) else ()


def _column(numbers: Given, actions: Sequence[str]) -> Floats | None:
    if isinstance(numbers, list):
        return floats_of(numbers)
    try:
        return floats_of(itemgetter(*actions)(numbers))
    except KeyError:
        return None
