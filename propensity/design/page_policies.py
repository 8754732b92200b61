"""The policies that say what a whole page is: ranking, uniform, top_k and epsilon_greedy."""

from collections.abc import Callable, Sequence
from itertools import groupby
from math import isnan

import numpy as np

from propensity.design.arrays import kth_best, largest
from propensity.design.choice import Choice
from propensity.design.pages import Fixed, Mixture, Pages, Ranked, TiedTop
from propensity.model.context import Floats
from propensity.model.spec import Policy


def policy_pages(policy: Policy, choice: Choice, weights: Sequence[float]) -> Pages:
    """Actions that the policy's score set leaves out only fill slots that would stay empty."""
    if policy.kind == "uniform":
        return Ranked(choice.size, weights, [range(choice.size)])
    scores = scores_of(policy, choice)
    if policy.kind == "ranking":
        return ranked(scores, weights)
    if policy.kind == "top_k":
        return _top_k(scores, policy.k, weights)
    if policy.kind == "epsilon_greedy":
        explored = _top_k(scores, len(scores), weights)
        return Mixture([(1 - policy.epsilon, ranked(scores, weights)), (policy.epsilon, explored)])
    raise ValueError(f"a {policy.kind!r} policy has no pages of its own")


def scores_of(policy: Policy, choice: Choice) -> Floats:
    """What the policy reads, with -inf for the actions that its score set leaves out."""
    if policy.kind == "uniform" or policy.scores is None:
        return choice.required_estimates(policy.kind)
    scores = choice.restrict(choice.score_set(policy.scores))
    return np.where(np.isnan(scores), -np.inf, scores) if isnan(largest(scores)) else scores


def ranked(scores: Floats, weights: Sequence[float]) -> Pages:
    """Of many actions, only those that can reach the page are sorted."""
    count, size = len(scores), len(weights)
    score_of: list[float] | dict[int, float]
    kept: Sequence[int]
    if count <= 3 * size:
        score_of, kept = scores.tolist(), range(count)
    else:
        kept = (scores >= kth_best(scores, size)).nonzero()[0].tolist()
        score_of = dict(zip(kept, scores[kept].tolist(), strict=True))
    key: Callable[[int], float] = score_of.__getitem__
    order = sorted(kept, key=key, reverse=True)
    if len(set(map(key, top := order[: size + 1]))) == len(top):
        return Fixed(count, weights, order[:size])
    return Ranked(count, weights, [list(tier) for _, tier in groupby(order, key)])


def _top_k(scores: Floats, k: int, weights: Sequence[float]) -> Pages:
    count, scored = len(scores), scores > -np.inf
    if k >= np.count_nonzero(scored):
        tiers = scored.nonzero()[0].tolist(), (~scored).nonzero()[0].tolist()
        return Ranked(count, weights, [tier for tier in tiers if tier])
    cut = kth_best(scores, k)
    sure, tied = (scores > cut).nonzero()[0].tolist(), (scores == cut).nonzero()[0].tolist()
    if not sure or len(sure) + len(tied) == k:
        return Ranked(count, weights, [sure + tied])
    return TiedTop(count, weights, k, sure, tied)
