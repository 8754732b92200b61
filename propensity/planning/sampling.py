"""Bounds a plan's work: past a budget, it runs on a sample of the contexts."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from propensity.model.errors import Conflict, InvalidInput, TooLarge, shown
from propensity.model.spec import Spec

MAX_CONTEXTS = 2_000
MAX_ACTIONS = 2_000_000  # over all contexts
MAX_CELLS = 16_000_000  # actions × targets
_PAGE_COST = 4  # a plan for pages takes that many times fewer contexts and cells
_DRAWS = 200_000


class Share(NamedTuple):
    weight: float  # its part of the sample
    traffic: float  # its part of all traffic


class Budget(NamedTuple):
    contexts: int
    actions: int  # over all contexts

    @classmethod
    def of(cls, spec: Spec) -> "Budget":
        cost = 1 if spec.slate is None else _PAGE_COST
        return cls(MAX_CONTEXTS // cost, min(MAX_ACTIONS, MAX_CELLS // cost // len(spec.targets)))

    def check_fits(self, id_: str, actions: int) -> None:
        if actions > self.actions:
            raise TooLarge(
                "plan_too_large",
                f"context {shown(id_)} has {actions:,} actions, and a plan for these targets "
                f"takes at most {self.actions:,}; plan for fewer targets or actions",
            )


def changed_meanwhile() -> Conflict:
    return Conflict("contexts_changed", "the contexts changed while they were read; try again")


def sample_contexts(
    shares: Mapping[str, tuple[float, int]], budget: Budget
) -> tuple[dict[str, Share], bool]:
    """The contexts to use, given each one's share and size, and whether they are only a sample.

    A sample is seeded, drawn by share with replacement until the budget is spent, and weighted by
    how often each context was drawn.
    """
    ids = sorted(id_ for id_, (share, _) in shares.items() if share > 0)
    if not ids:
        raise InvalidInput(
            "no_contexts",
            "there is no context with a share above 0 to plan for; add one, or send the "
            "experiment some inline requests at /act first",
        )
    traffic = np.array([shares[id_][0] for id_ in ids], dtype=np.float64)
    traffic /= traffic.sum()
    sizes = np.array([shares[id_][1] for id_ in ids])
    budget.check_fits(ids[sizes.argmax()], int(sizes.max()))

    sampled = len(ids) > budget.contexts or int(sizes.sum()) > budget.actions
    weights = traffic
    if sampled:
        draws = np.random.default_rng(0).choice(len(ids), size=_DRAWS, p=traffic)
        firsts = np.sort(np.unique(draws, return_index=True)[1])
        fitting = min(int((sizes[draws[firsts]].cumsum() <= budget.actions).sum()), budget.contexts)
        kept = draws[: firsts[fitting]] if fitting < len(firsts) else draws
        weights = np.bincount(kept, minlength=len(ids)) / len(kept)
    used = {ids[at]: Share(float(weights[at]), float(traffic[at])) for at in weights.nonzero()[0]}
    return used, sampled
