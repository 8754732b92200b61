"""Logs drawn from a known truth, as the checked rows that an evaluation reduces."""

from collections.abc import Sequence

import numpy as np

from propensity.design.allocation import allocate
from propensity.design.slates import allocate_page
from propensity.evaluation.answers import Difference, Looks
from propensity.evaluation.result import Question, summarise
from propensity.evaluation.totals import Totals
from propensity.model.context import Context, Floats
from propensity.model.spec import Spec
from propensity.stats.rows import CheckedRows, Pages, TargetColumns


class Simulator:
    """One context under a spec. A slot is clicked with its position's weight times the rate.

    The served draw is made once at `grid` evenly spaced points, and logs pick among the results.
    """

    def __init__(self, spec: Spec, context: Context, rates: Floats, grid: int) -> None:
        self.spec = spec
        units = (np.arange(grid) + 0.5) / grid
        if spec.slate is None:
            single = allocate(spec, context)
            self._weights, logging, targets = np.ones(1), single.logging, single.targets
            self._pages = np.searchsorted(logging.cumsum(), units)[:, None]
            placements = logging[:, None]
        else:
            page = allocate_page(spec, context)
            self._weights, logging = np.array(page.position_weights), page.logging.exposure()
            targets = {name: target.exposure() for name, target in page.targets.items()}
            self._pages = np.array([page.draw(unit) for unit in units.tolist()])
            placements = page.logging.placements()
        self._rates, self._placements = rates, placements
        self._ratios = {
            name: np.divide(target, logging, out=np.zeros(len(rates)), where=logging > 0)
            for name, target in targets.items()
        }

    def rows(self, rng: np.random.Generator, decisions: int) -> CheckedRows:
        actions = self._pages[rng.integers(len(self._pages), size=decisions)].ravel()
        size = len(self._weights)
        positions = np.tile(np.arange(size), decisions)
        weights = self._weights[positions]
        pages = Pages(np.arange(decisions) * size, positions, weights)
        return CheckedRows(
            rewards=(rng.random(len(actions)) < self._rates[actions] * weights).astype(np.float64),
            propensities=self._placements[actions, positions],
            targets={name: TargetColumns(ratio[actions]) for name, ratio in self._ratios.items()},
            pages=None if self.spec.slate is None else pages,
        )

    def differences(
        self, rng: np.random.Generator, name: str, ends: Sequence[int], looks: Looks
    ) -> list[Difference]:
        """What the evaluation of one growing log says of a target, at each of these lengths."""
        spec, totals, found = self.spec, Totals(), []
        question = Question(
            targets=list(spec.targets), baseline=spec.baseline, looks=looks, horizon=spec.horizon
        )
        for decisions in np.diff(ends, prepend=0).tolist():
            totals += Totals.of(self.rows(rng, decisions), spec.baseline)
            difference = summarise(totals, question).targets[name].versus_baseline
            assert difference is not None
            found.append(difference)
        return found
