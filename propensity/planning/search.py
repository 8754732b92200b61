"""Finds the k, alpha, degree or epsilon with the least error, and the curve around it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from math import isfinite
from typing import Any

import numpy as np
from pydantic import TypeAdapter
from scipy.optimize import minimize_scalar

from propensity.model.context import Floats
from propensity.model.errors import InvalidInput
from propensity.model.spec import Design
from propensity.planning.answers import CurvePoint, Parameter
from propensity.planning.candidates import Candidate, OpenPower, OpenSoftmax
from propensity.planning.curves import Curves, Prediction
from propensity.planning.population import Aim, Population

_DESIGN: TypeAdapter[Design] = TypeAdapter(Design)
_K_POINTS = 200
_DECADES = (-1, 6)  # of greed × the spread of the scores: from all but uniform to all but greedy
_EPSILONS = np.unique(np.r_[np.geomspace(1e-3, 1e-2, 9).round(4), np.arange(1, 101) / 100])
_SAME_WITHIN = 1e-9


@dataclass(frozen=True)
class Tuned:
    design: Design
    parameters: list[Parameter] = field(default_factory=list)
    curve: list[CurvePoint] | None = None  # over the first of `parameters`


class Tuner:
    def __init__(self, population: Population, n: int, aim: Aim = "values") -> None:
        self._population = population
        self._n = n
        self._aim = aim
        self._kept: dict[bool, tuple[str | None, Curves]] = {}

    def settle(self, candidate: Candidate) -> Tuned:
        """Give the open parameters their best values. A design with none is returned as it is."""
        fields = candidate.model_dump()
        best: dict[Parameter, Any] = {}
        curve = None
        if candidate.kind == "softmax" or candidate.kind == "power":
            best, curve = self._soft(candidate)
        elif candidate.kind == "top_k" and candidate.k == "auto":
            best["k"], curve = _best_k(self._curves(candidate.scores), 0.0)
        elif candidate.kind == "epsilon_greedy" and candidate.epsilon == "auto":
            outcomes = self._curves(candidate.scores).epsilon_greedy(_EPSILONS)
            curve = _curve(dict(zip(_EPSILONS.tolist(), outcomes, strict=True)))
            best["epsilon"] = curve[_first_least(np.array([point.mse for point in curve]))].value
        return Tuned(_DESIGN.validate_python({**fields, **best}), list(best), curve)

    def _curves(self, scores: str | None, *, logarithmic: bool = False) -> Curves:
        """Curves are several times the population's size, so only the latest two are kept."""
        if self._population.spec.slate is not None:
            raise InvalidInput(
                "cannot_tune_pages",
                "a parameter cannot be tuned for a slate; give k, alpha, degree or epsilon a "
                "value, and list the design once for each value to compare",
            )
        kept = self._kept.get(logarithmic)
        if kept is None or kept[0] != scores:
            curves = Curves(self._population, self._n, self._aim, scores, logarithmic=logarithmic)
            kept = self._kept[logarithmic] = (scores, curves)
        return kept[1]

    def _soft(
        self, candidate: OpenSoftmax | OpenPower
    ) -> tuple[dict[Parameter, Any], list[CurvePoint] | None]:
        name: Parameter = "alpha" if candidate.kind == "softmax" else "degree"
        greed, k = getattr(candidate, name), candidate.k

        def curves(greed: float) -> Curves:
            # Degree 0 also takes the actions that score 0, which no other degree does.
            return self._curves(candidate.scores, logarithmic=name == "degree" and greed > 0)

        if k == "auto":
            best: dict[Parameter, Any] = {}
            if greed == "auto":
                greed = best[name] = _search(
                    lambda greed: curves(greed).mse_by_k(greed).min(), curves(1).spread, 2
                )[0]
            best_k, curve = _best_k(curves(greed), greed)
            return {"k": best_k, **best}, curve
        if greed != "auto":
            return {}, None

        outcomes: dict[float, Prediction] = {}

        def mse(greed: float) -> float:
            outcomes[greed] = curves(greed).at(greed, k)
            return outcomes[greed].mse

        greed, grid = _search(mse, curves(1).spread, 8)
        return {name: greed}, _curve({value: outcomes[value] for value in (*grid, greed)})


def _search(
    mse: Callable[[float], float], spread: float, steps_per_decade: int
) -> tuple[float, list[float]]:
    """The best greed, and the grid that bracketed it.

    For a fixed k the error is convex in the greed, so the grid ends once it has risen well above
    that of no greed at all.
    """
    errors = {0.0: mse(0.0)}
    low, high = _DECADES
    steps = np.logspace(low, high, (high - low) * steps_per_decade + 1).tolist()
    for step in steps if spread > 1e-290 else ():
        greed = _rounded(step / spread)
        errors[greed] = mse(greed)
        if errors[greed] > 10 * errors[0.0]:
            break
    grid = list(errors)
    at = _first_least(np.array(list(errors.values())))
    if len(grid) == 1:
        return 0.0, grid

    # The solver sees the error's logarithm, and greed as a share of `right`, so nothing overflows.
    left, right = grid[max(at - 1, 0)], grid[min(at + 1, len(grid) - 1)]
    found = minimize_scalar(
        lambda share: np.log(np.clip(mse(share * right), 1e-300, 1e300)),
        bounds=(left / right, 1),
        method="bounded",
        options={"xatol": 1e-3 / steps_per_decade, "maxiter": 25},
    )
    refined = _rounded(found.x * right)
    better = mse(refined) < errors[grid[at]] - _SAME_WITHIN * abs(errors[grid[at]])
    return refined if better else grid[at], grid


def _best_k(curves: Curves, greed: float) -> tuple[int, list[CurvePoint]]:
    """Every k is tried; a long curve is thinned to points evenly spread on a log scale."""
    errors, values = curves.mse_by_k(greed), curves.logging_value_by_k(greed)
    best = _first_least(errors) + 1
    shown = list(range(1, curves.size + 1))
    if curves.size > _K_POINTS:
        shown = [best, *np.geomspace(1, curves.size, _K_POINTS).round().astype(int).tolist()]
    return best, _curve({k: Prediction(errors[k - 1], values[k - 1]) for k in shown})


def _first_least(errors: Floats) -> int:
    """So that rounding never decides between equal errors."""
    least = errors.min()
    return int((errors <= least + _SAME_WITHIN * abs(least)).argmax())


def _curve(outcomes: Mapping[Any, Prediction]) -> list[CurvePoint]:
    return [
        CurvePoint(value=value, mse=max(mse, 0.0), logging_value=logging_value)
        for value, (mse, logging_value) in sorted(outcomes.items())
        if isfinite(mse)
    ]


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")
