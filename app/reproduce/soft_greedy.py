"""Error against greediness, for the paper's simple classes and for their top-k forms."""

from dataclasses import replace

import numpy as np

from app.reproduce import world
from app.reproduce.results import Finding, Panel, Series, StudyResult, figure, number
from app.reproduce.world import Run
from propensity.model.context import Floats
from propensity.model.spec import Optimal, SafeOptimal
from propensity.planning.candidates import Candidate, OpenPower, OpenSoftmax, OpenTopK
from propensity.planning.population import Population
from propensity.planning.search import Tuned, Tuner

_N = 1_000
_SIZES = (1_000, 100_000)
_TOP_K = OpenTopK(kind="top_k")
_CLASSES: tuple[Candidate, ...] = (_TOP_K, OpenSoftmax(kind="softmax"), OpenPower(kind="power"))
_QUANTITIES = ("k", "its MSE", "alpha", "its MSE", "degree", "its MSE")
# The caption's best parameter and error for each class, in its panels (a) and (b).
_CAPTION = {
    "a": (181, 3.93e-5, 71.46, 1.94e-3, 0.91, 5.04e-5),
    "b": (249, 5.20e-8, 66.34, 2.49e-6, 0.91, 5.21e-8),
}
# The caption, the text and the appendix differ. Each reading: panel, actions, n and noise.
_READINGS = {
    "(a) as the appendix has it": ("a", 1_000, 1_000, 0.0),
    "(a) in the closest set-up": ("a", 100_000, 1_000, 0.22),
    "(b) as the appendix has it": ("b", 100_000, 1_000, 0.0),
    "(b) as the text has it": ("b", 100_000, 100_000, 0.22),
    "(b) in the closest set-up": ("b", 100_000, 1_000_000, 0.22),
}


def soft_greedy(run: Run) -> StudyResult:
    findings = []
    for name, (panel, actions, n, noise) in _READINGS.items():
        rates = world.geometric_rates(actions)
        draws = run.trials(21) if noise else 1
        bests = [_bests(_traffic(rates, run.noisy(rates, noise)), n) for _ in range(draws)]
        pairs = zip(_QUANTITIES, np.median(bests, axis=0), _CAPTION[panel], strict=True)
        each = [figure(*pair) for pair in pairs]
        findings += [
            Finding(
                f"{name}: best {best.quantity}, and its MSE",
                f"{best.ours}, {error.ours}",
                f"{best.paper}, {error.paper}",
                best.agrees and error.agrees,
            )
            for best, error in zip(each[::2], each[1::2], strict=True)
        ]

    rows = []
    for actions in _SIZES:
        traffic = _exact(actions)
        tuner, levels = Tuner(traffic, _N), _levels(traffic)
        rows.append([_class_panel(tuner.settle(c), actions, levels) for c in _CLASSES])
    return StudyResult(
        "Soft-greedy logging: exact estimates, top-200 target, n = 1,000", findings, rows
    )


def top_k_forms(run: Run) -> StudyResult:
    forms: dict[str, Candidate] = {"top-k": _TOP_K}
    for degree in (0.5, 1.0):
        forms[f"power, degree {degree:g}"] = OpenPower(kind="power", degree=degree, k="auto")
    for alpha in (10.0, 50.0):
        forms[f"softmax, alpha {alpha:g}"] = OpenSoftmax(kind="softmax", alpha=alpha, k="auto")

    findings, panels = [], []
    for actions in _SIZES:
        traffic = _exact(actions)
        tuner = Tuner(traffic, _N)
        series = [
            replace(_curve(tuner.settle(form)), label=name, colour=colour)
            for colour, (name, form) in enumerate(forms.items())
        ]
        panels.append(
            Panel(
                f"{actions:,} actions",
                "k",
                "MSE",
                series,
                _levels(traffic),
                log="xy",
                x_range=(50, actions),
            )
        )
        plain, proportional = series[0].y, series[2].y
        best, widest = min(proportional) / min(plain), proportional[-1] / plain[-1]
        ratio = f"{actions:,} actions: MSE of power, degree 1, over top-k's"
        findings += [
            Finding(f"{ratio}, best k", number(best), "comparable", abs(best - 1) <= 0.1),
            Finding(f"{ratio}, largest k", number(widest), "below 1", widest < 1),
        ]
    return StudyResult(
        "Softmax and power over the top k: top-200 target, n = 1,000", findings, [panels]
    )


def _traffic(rates: Floats, estimates: Floats) -> Population:
    spec = world.spec(t=world.top(200, "truth"))
    return world.population(spec, [world.context(estimates, truth=rates)], [rates])


def _exact(actions: int) -> Population:
    rates = world.geometric_rates(actions)
    return _traffic(rates, rates)


def _levels(traffic: Population) -> dict[str, float]:
    return {
        "on-policy": traffic.mse(Optimal(kind="on_policy"), _N),
        "neyman": traffic.mse(SafeOptimal(kind="neyman"), _N),
    }


def _bests(traffic: Population, n: int) -> list[float]:
    """Each class's best parameter, followed by its error."""
    tuner, found = Tuner(traffic, n), []
    for tuned in map(tuner.settle, _CLASSES):
        found += [getattr(tuned.design, tuned.parameters[0]), traffic.mse(tuned.design, n)]
    return found


def _curve(tuned: Tuned) -> Series:
    points = [point for point in tuned.curve or () if point.value > 0]
    return Series("", [point.value for point in points], [point.mse for point in points])


def _class_panel(tuned: Tuned, actions: int, levels: dict[str, float]) -> Panel:
    curve, parameter = _curve(tuned), tuned.parameters[0]
    best, least = getattr(tuned.design, parameter), min(curve.y)
    star = Series("best", [best], [least], "stars", 1)
    title = (
        f"{tuned.design.kind}, {actions:,} actions\nleast MSE {number(least)}, at {number(best)}"
    )
    return Panel(title, parameter, "MSE", [curve, star], levels, log="xy", y_range=(2e-5, 5e-2))
