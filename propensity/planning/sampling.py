"""Bounds a plan's work: past a budget, it runs on a sample of the contexts."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from propensity.model.errors import Conflict, InvalidInput, TooLarge, shown

MAX_CONTEXTS = 2_000
MAX_ACTIONS = 2_000_000  # over all contexts
MAX_CELLS = 16_000_000  # actions × targets
_DRAWS = 200_000


class Share(NamedTuple):
    weight: float  # its part of the sample
    traffic: float  # its part of all traffic


def action_budget(targets: int) -> int:
    return min(MAX_ACTIONS, MAX_CELLS // targets)


def check_fits(id_: str, actions: int, targets: int) -> None:
    if actions > action_budget(targets):
        raise TooLarge(
            "plan_too_large",
            f"context {shown(id_)} has {actions:,} actions, and a plan for {targets} targets "
            f"takes at most {action_budget(targets):,}; plan for fewer targets or actions",
        )


def changed_meanwhile() -> Conflict:
    return Conflict("contexts_changed", "the contexts changed while they were read; try again")


def sample_contexts(
    shares: Mapping[str, tuple[float, int]], targets: int
) -> tuple[dict[str, Share], bool]:
    """From each context's share and size to those to use, and whether they are only a sample.

    A sample is seeded, drawn by share with replacement until the budget is spent, and weighted by
    how often each context was drawn.
    """
    ids = sorted(id_ for id_, (share, _) in shares.items() if share > 0)
    if not ids:
        raise InvalidInput(
            "no_contexts", "there is no context with a share above 0 to plan for; add one"
        )
    traffic = np.array([shares[id_][0] for id_ in ids], dtype=np.float64)
    traffic /= traffic.sum()
    sizes = np.array([shares[id_][1] for id_ in ids])
    check_fits(ids[sizes.argmax()], int(sizes.max()), targets)

    budget = action_budget(targets)
    sampled = len(ids) > MAX_CONTEXTS or int(sizes.sum()) > budget
    weights = traffic
    if sampled:
        draws = np.random.default_rng(0).choice(len(ids), size=_DRAWS, p=traffic)
        firsts = np.sort(np.unique(draws, return_index=True)[1])
        fitting = min(int((sizes[draws[firsts]].cumsum() <= budget).sum()), MAX_CONTEXTS)
        kept = draws[: firsts[fitting]] if fitting < len(firsts) else draws
        weights = np.bincount(kept, minlength=len(ids)) / len(kept)
    used = {ids[at]: Share(float(weights[at]), float(traffic[at])) for at in weights.nonzero()[0]}
    return used, sampled
