"""Policies: scores in, a distribution out. Each serves both as a target and as a design."""

from math import isnan

import numpy as np

from propensity.design.arrays import kth_best, largest, smallest, total, uniform
from propensity.design.choice import Choice
from propensity.model.context import Context, Floats, Indices
from propensity.model.errors import InvalidInput, shown
from propensity.model.spec import EpsilonGreedy, Policy, Power, Ranking, Softmax, TopK

TABLE_TOLERANCE = 1e-3


def policy_distribution(
    policy: Policy, context: Context, eligible: Indices | None = None
) -> Floats:
    """The policy's probability of each eligible action, in the context's order."""
    return distribution(policy, Choice(context, eligible))


def distribution(policy: Policy, choice: Choice) -> Floats:
    if policy.kind == "uniform":
        return uniform(choice.size)
    if policy.kind == "table":
        return _table(policy.scores, choice)
    if policy.scores is None:
        return _from_scores(policy, choice.required_estimates(policy.kind))

    scores = choice.restrict(choice.score_set(policy.scores))
    if policy.kind == "power":
        refuse_negative(scores, policy.scores, choice, "use 'softmax', or shift the scores")
    if not isnan(largest(scores)):
        return _from_scores(policy, scores)
    scored = ~np.isnan(scores)
    if not scored.any():
        return uniform(choice.size)
    probabilities = np.zeros(choice.size)
    probabilities[scored] = _from_scores(policy, scores[scored])
    return probabilities


def refuse_negative(scores: Floats, name: str, choice: Choice, remedy: str) -> None:
    negative = scores < 0
    first = int(negative.argmax())
    if negative[first]:
        raise InvalidInput(
            "negative_score",
            f"the score set {name!r} gives action {shown(choice.action(first))} the value "
            f"{scores[first]:g}, where none may be negative; {remedy}",
        )


def _from_scores(
    policy: Ranking | TopK | Softmax | Power | EpsilonGreedy, scores: Floats
) -> Floats:
    if policy.kind == "ranking":
        return top_k(scores, 1)
    if policy.kind == "top_k":
        return top_k(scores, policy.k)
    if policy.kind == "epsilon_greedy":
        return top_k(scores, 1) * (1.0 - policy.epsilon) + policy.epsilon / len(scores)
    if policy.kind == "softmax":
        weights = softmax_weights(scores, policy.alpha)
    else:
        weights = power_weights(scores, policy.degree)
    if policy.k is not None:
        weights *= top_k(scores, policy.k)
    weights /= total(weights)
    return weights


def top_k(scores: Floats, k: int) -> Floats:
    """1/k for each of the k best. Those tied at the cut share what is left equally."""
    count = len(scores)
    if k >= count:
        return uniform(count)
    cut = kth_best(scores, k)
    kept = scores >= cut
    probabilities: Floats = kept.astype(np.float64)
    surplus = np.count_nonzero(kept) - k
    if surplus:
        tied = scores == cut
        ties = np.count_nonzero(tied)
        probabilities[tied] = (ties - surplus) / ties
    probabilities /= k
    return probabilities


def softmax_weights(scores: Floats, alpha: float) -> Floats:
    """exp(alpha × score), scaled so that the largest is 1."""
    if alpha == 0:
        return np.ones(len(scores))
    with np.errstate(over="ignore"):  # an exponent of -inf is a weight of 0
        weights = scores - largest(scores)
        weights *= alpha
    return np.exp(weights, out=weights)


def power_weights(scores: Floats, degree: float) -> Floats:
    """Scores of at least 0 to the power `degree`, scaled so that the largest is 1."""
    best = largest(scores)
    if best == 0 or degree == 0:
        return np.ones(len(scores))
    weights = scores / best
    weights **= degree
    return weights


def _table(name: str, choice: Choice) -> Floats:
    given = choice.score_set(name)
    if isnan(largest(given)):
        given = np.where(np.isnan(given), 0.0, given)
    if smallest(given) < 0 or largest(given) > 1 + TABLE_TOLERANCE:
        at = int(given.argmin() if smallest(given) < 0 else given.argmax())
        raise InvalidInput(
            "bad_probabilities",
            f"the score set {name!r} is read as probabilities, but gives action "
            f"{shown(choice.context.actions[at])} {given[at]:g}; use values from 0 to 1",
        )
    mass = total(given)
    if abs(mass - 1) > TABLE_TOLERANCE + 1e-12:
        raise InvalidInput(
            "bad_probabilities",
            f"the score set {name!r} is read as probabilities, but sums to {mass:.6g}; "
            f"make it sum to 1 within {TABLE_TOLERANCE:g}, or use 'power' with degree 1",
        )
    if choice.eligible is not None:
        given = choice.restrict(given)
        mass = total(given)
    return given / mass if mass > 0 else uniform(choice.size)
