"""The few of a request's candidates that can reach its page.

Where every policy takes only its best few, the others change neither the page nor any number that
is logged, so they need not be sorted, aligned or hashed.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from propensity.design.arrays import kth_best, largest, smallest
from propensity.model.context import Context
from propensity.model.context_body import Given, fits_limits, in_one_order
from propensity.model.limits import Limits
from propensity.model.spec import Design, Spec, Target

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
    short_ids: bool = False,
) -> Context | None:
    """A context that gives the same pages as the whole one, also less any `excluded` actions.

    None if the whole is needed: the spec reads every action, or the numbers have gaps or faults,
    or mix maps and arrays. `short_ids` says that no id is empty or too long.
    """
    sets = dict(scores or {})
    if estimates is not None:
        sets[_ESTIMATES] = estimates
    depths = _depths(spec)
    if not depths or not depths.keys() <= sets.keys():
        return None
    if (given := in_one_order(listed, sets.values())) is None:
        return None
    actions, columns = given[0], dict(zip(sets, given[1], strict=True))
    if len(actions) < FEWEST or not fits_limits(actions, len(sets), limits, short_ids):
        return None
    if (listed and len(set(listed)) < len(listed)) or not (short_ids or all(actions)):
        return None

    kept: set[int] = set()  # positions in `actions`
    for name, depth in depths.items():
        column = columns[name]
        cut = kth_best(column, min(depth + excluded, len(column)))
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
    if spec.slate is None:
        return None
    policies: list[Design | Target] = list(spec.targets.values())
    match (design := spec.design).kind:
        case "auto" | "on_policy" | "neyman" | "contrast":
            if design.shrinkage or design.second_moment is not None:
                return None
        case _:
            policies.append(design)
    depths: dict[str, int] = {}
    for policy in policies:
        if policy.kind != "ranking" and policy.kind != "top_k":
            return None
        name = policy.scores or _ESTIMATES
        depth = policy.k if policy.kind == "top_k" else spec.slate.size
        depths[name] = max(depth, depths.get(name, 0))
    return depths
