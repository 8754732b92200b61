"""The error of every soft-greedy design at once, from one sort of each context.

With actions in descending order of score and weights w, the design that keeps the k best has
second moment (Σ w) × (Σ cost / w), both sums over the first k. Running sums give it for every k.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from propensity.design.choice import Choice
from propensity.design.policies import refuse_negative
from propensity.model.context import Floats, Indices
from propensity.planning.population import Aim, Population, in_context

# Weights stop at about 1e-200. Greed then never looks good merely because probabilities underflow.
_LEAST_EXPONENT = -460.0
_WIDEST = 1e300


class Prediction(NamedTuple):
    mse: float
    logging_value: float


@dataclass(frozen=True, slots=True)
class _Block:
    """Contexts of about one size, a row each, best action first, padded with zeros.

    Tied actions share their mass, so each of them holds the mean cost and reward of its tie.
    """

    real: Floats  # 1, or 0 for padding
    gaps: Floats  # the score minus the context's best
    costs: Floats  # the weighted mean of t² × Pr(x) × E[r²], t being a target or a difference
    rewards: Floats
    cut_costs: Floats | None  # what a cut here adds by spreading its mass over the rest of a tie


class Curves:
    """Softmax over the k best, for any alpha and k. Alpha 0 is `top_k`.

    `power` is softmax over the scores' logarithms, which is what `logarithmic` ranks by.
    """

    def __init__(
        self, population: Population, n: int, aim: Aim, scores: str | None, *, logarithmic: bool
    ) -> None:
        self._n = n
        orders, ranked_scores = [], []
        for each, span in zip(population.choices, population.spans, strict=True):
            with in_context(each.id):
                order, ranked = _ranked(each.choice, scores, logarithmic)
            orders.append(order + span.start)
            ranked_scores.append(ranked)
        sizes = np.array([len(order) for order in orders])
        order, ranked = np.concatenate(orders), np.concatenate(ranked_scores)
        firsts = np.repeat(sizes.cumsum() - sizes, sizes)
        scale = np.log(ranked) if logarithmic else ranked.clip(-_WIDEST, _WIDEST)
        gap = scale - scale[firsts]
        self.size = int(sizes.max())
        self.spread = float(-gap.min())

        rank = np.arange(len(order)) - firsts
        opens_tie = (rank == 0) | (ranked != np.roll(ranked, 1))
        tie = opens_tie.cumsum() - 1
        tie_size, tie_rank = np.bincount(tie)[tie], rank[opens_tie][tie]

        # Bias and the squared mean depend only on which actions are covered, and so only on k.
        self._offsets = np.zeros(self.size)
        costs = np.zeros(len(order))
        for weight, quantity in population.quantities(aim):
            gains = quantity * population.rewards
            covered = np.bincount(tie_rank, gains[order], self.size).cumsum()
            self._offsets += weight * ((gains.sum() - covered) ** 2 - covered**2 / n)
            costs += weight * (quantity**2 * population.squares)[order]

        costs = np.bincount(tie, costs)[tie] / tie_size
        rewards = np.bincount(tie, population.rewards[order])[tie] / tie_size
        taken = rank - tie_rank + 1
        self._blocks = _blocks(sizes, gap, costs, rewards, costs * (tie_size**2 / taken - taken))

    def at(self, alpha: float, k: int | None) -> Prediction:
        k = min(k or self.size, self.size)
        second_moment = value = 0.0
        for block in self._blocks:
            weights = _weights(block.gaps[:, :k], alpha)
            costs = (block.costs[:, :k] / weights).sum(axis=1)
            if block.cut_costs is not None and k <= block.gaps.shape[1]:
                costs += block.cut_costs[:, k - 1] / weights[:, -1]
            weights *= block.real[:, :k]
            totals = weights.sum(axis=1)
            second_moment += totals.dot(costs)
            value += (np.einsum("ij,ij->i", weights, block.rewards[:, :k]) / totals).sum()
        return Prediction(float(second_moment / self._n + self._offsets[k - 1]), float(value))

    def mse_by_k(self, alpha: float) -> Floats:
        """For k = 1 up to `size`."""
        second_moments = np.zeros(self.size)
        for block in self._blocks:
            weights = _weights(block.gaps, alpha)
            costs = (block.costs / weights).cumsum(axis=1)
            if block.cut_costs is not None:
                costs += block.cut_costs / weights
            weights *= block.real
            _add(second_moments, np.einsum("ij,ij->j", weights.cumsum(axis=1), costs))
        return second_moments / self._n + self._offsets

    def logging_value_by_k(self, alpha: float) -> Floats:
        values = np.zeros(self.size)
        for block in self._blocks:
            weights = _weights(block.gaps, alpha) * block.real
            earned = (weights * block.rewards).cumsum(axis=1) / weights.cumsum(axis=1)
            _add(values, earned.sum(axis=0))
        return values

    def epsilon_greedy(self, epsilons: Floats) -> list[Prediction]:
        """For epsilons above 0."""
        second_moments, values = np.zeros(len(epsilons)), np.zeros(len(epsilons))
        for block in self._blocks:
            best = block.real * (block.gaps == 0)
            rest = block.real - best
            low = epsilons[:, None] / block.real.sum(axis=1)
            high = low + (1 - epsilons[:, None]) / best.sum(axis=1)
            for part, probabilities in ((best, high), (rest, low)):
                second_moments += (1 / probabilities) @ (block.costs * part).sum(axis=1)
                values += probabilities @ (block.rewards * part).sum(axis=1)
        errors = second_moments / self._n + self._offsets[-1]
        return list(map(Prediction, errors.tolist(), values.tolist()))


def _ranked(choice: Choice, name: str | None, logarithmic: bool) -> tuple[Indices, Floats]:
    """The actions that such a policy can take, best first, and their scores."""
    if name is None:
        scores = choice.required_estimates("a tuned design")
    else:
        scores = choice.restrict(choice.score_set(name))
        if logarithmic:
            refuse_negative(scores, name, choice, "use 'softmax', or shift the scores")
    scored = np.flatnonzero(~np.isnan(scores))
    usable = np.flatnonzero(scores > 0) if logarithmic else scored
    if len(usable) == 0:
        tied = scored if len(scored) else np.arange(choice.size)
        return tied, np.ones(len(tied))
    order = usable[np.argsort(-scores[usable])]
    return order, scores[order]


def _blocks(sizes: Indices, *columns: Floats) -> list[_Block]:
    """Group contexts whose sizes are within a factor of 2, so that padding stays small."""
    groups = defaultdict(list)
    for at, size in enumerate(sizes.tolist()):
        groups[size.bit_length()].append(at)
    starts = sizes.cumsum() - sizes
    blocks = []
    for rows in groups.values():
        ranks = np.arange(sizes[rows].max())
        real = ranks < sizes[rows, None]
        positions = (starts[rows, None] + ranks) * real
        gaps, costs, rewards, cut_costs = (column[positions] * real for column in columns)
        cuts = cut_costs if cut_costs.any() else None
        blocks.append(_Block(real.astype(np.float64), gaps, costs, rewards, cuts))
    return blocks


def _weights(gaps: Floats, alpha: float) -> Floats:
    with np.errstate(over="ignore"):
        exponents = gaps * alpha
    np.maximum(exponents, _LEAST_EXPONENT, out=exponents)
    return np.exp(exponents, out=exponents)


def _add(by_k: Floats, part: Floats) -> None:
    """A k above a context's size means all of its actions."""
    by_k[: len(part)] += part
    by_k[len(part) :] += part[-1]
