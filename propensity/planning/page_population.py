"""A population whose decisions are pages, under the click model `exposure`.

Exposures take the place of probabilities. A page's term is the sum over its slots, so its variance
also has the products of pairs of slots. Those depend on which actions are shown together, and are
averaged over a fixed set of drawn pages.
"""

from collections.abc import Iterable, Sequence
from math import ceil

import numpy as np

from propensity.design.arrays import dot
from propensity.design.error import Error, ErrorModel
from propensity.design.pages import Mixture, Pages
from propensity.design.slates import logging_pages, page_weights, target_pages
from propensity.model.context import Floats, Indices
from propensity.model.spec import Design, Spec
from propensity.planning.population import Population, WeightedChoice, in_context

DRAWS = 2_000  # for one design, shared among the contexts by their traffic


class PagePopulation(Population):
    def __init__(self, spec: Spec, choices: Sequence[WeightedChoice], draws: int = DRAWS) -> None:
        self._target_pages: list[dict[str, Pages]] = []
        self._draws = draws
        super().__init__(spec, choices)

    def _targets_of(self, each: WeightedChoice) -> dict[str, Floats]:
        weights = page_weights(self.spec, each.choice, each.slots)
        self._target_pages.append(targets := target_pages(self.spec, each.choice, weights))
        return {name: pages.exposure() for name, pages in targets.items()}

    def under(self, design: Design) -> tuple[list[str], ErrorModel]:
        kinds, ramp = set(), self.spec.ramp

        def logging(each: WeightedChoice, targets: dict[str, Pages]) -> Pages:
            weights = page_weights(self.spec, each.choice, each.slots)
            with in_context(each.id):
                kind, pages = logging_pages(design, self.spec, each.choice, targets, weights)
            kinds.add(kind)
            if ramp == 1:
                return pages
            return Mixture([(ramp, pages), (1 - ramp, targets[str(self.spec.baseline)])])

        model = self._model(map(logging, self.choices, self._target_pages))
        return sorted(kinds), model

    def arm(self, name: str) -> Error:
        model = self._model(targets[name] for targets in self._target_pages)
        return model.error(self.targets[name])

    def _model(self, by_choice: Iterable[Pages]) -> "PageErrorModel":
        counts = [ceil(self._draws * each.probability) or 1 for each in self.choices]
        size = self.spec.slate.size if self.spec.slate else 1
        actions, weights = np.zeros((sum(counts), size), np.intp), np.zeros((sum(counts), size))
        exposure, rng, first = np.empty(len(self.rewards)), np.random.default_rng(0), 0
        for pages, span, count in zip(by_choice, self.spans, counts, strict=True):
            exposure[span] = pages.exposure()
            units = (np.arange(count) + rng.uniform(0, 0.999, count)) / count
            drawn = np.s_[first : first + count, : len(pages.weights)]
            actions[drawn] = np.array([pages.draw(unit) for unit in units.tolist()]) + span.start
            weights[drawn] = pages.weights
            first += count
        return PageErrorModel(exposure, self, actions, weights, counts)


class PageErrorModel(ErrorModel):
    """`actions` and their positions' `weights` have a row for each drawn page, with a weight of 0
    past its end. `counts` says how many of the pages belong to each choice.
    """

    def __init__(
        self,
        exposure: Floats,
        population: Population,
        actions: Indices,
        weights: Floats,
        counts: Sequence[int],
    ) -> None:
        super().__init__(exposure, population.rewards, population.squares)
        self._starts, self._counts, self._actions = population.starts[:-1], counts, actions
        self._probabilities = np.array([each.probability for each in population.choices])
        traffic = population.traffic
        means = np.divide(population.rewards, traffic, out=0 * traffic, where=traffic > 0)
        self._covered_means = means * ~self.dropped
        shown = np.where(self.dropped, 1.0, exposure)[actions]
        self._slot_terms = weights * self._covered_means[actions] / shown

    def second_moment(self, target: Floats) -> float:
        # Pairs of slots give E[(Σ y)² − Σ y²], y being a slot's expected term. The mean of Σ y is
        # known exactly for each choice, so the drawn pages need only give the spread around it.
        means = np.add.reduceat(target * self._covered_means, self._starts)
        terms = target[self._actions] * self._slot_terms
        spreads = (terms.sum(axis=1) - np.repeat(means, self._counts)) ** 2
        spreads -= (terms * terms).sum(axis=1)
        pairs = dot(spreads, np.repeat(self._probabilities / self._counts, self._counts))
        return super().second_moment(target) + pairs + dot(means * means, self._probabilities)
