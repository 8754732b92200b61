"""Why the logging policy matters: the paper's histogram, and its example with two actions."""

import numpy as np

from app.reproduce import world
from app.reproduce.results import Finding, Panel, Series, StudyResult, figure, number
from app.reproduce.world import Run
from propensity.design.error import ErrorModel
from propensity.model.context import Floats
from propensity.model.spec import Design, SafeOptimal, TopK, Uniform

_SIZES = (1_000, 100_000)
_BINS = np.linspace(-0.005, 0.255, 27)


def histogram(run: Run) -> StudyResult:
    rates = world.geometric_rates(10_000)
    spec = world.spec(t=world.top(10, "truth"))
    personalised = TopK(kind="top_k", k=10)
    # The appendix gives the noise as σ² = 0.25, and elsewhere uses 0.25 as the deviation.
    designs: dict[str, tuple[Design, float]] = {
        "uniform": (Uniform(kind="uniform"), 0.0),
        "personalised, noise 0.5": (personalised, 0.5),
        "personalised, noise 0.25": (personalised, 0.25),
        "neyman, noise 0.5": (SafeOptimal(kind="neyman"), 0.5),
    }
    estimates: dict[tuple[str, int], list[float]] = {(d, n): [] for d in designs for n in _SIZES}
    for name, (design, noise) in designs.items():
        for _ in range(run.trials(3_000)):
            context = world.context(run.noisy(rates, noise), truth=rates)
            traffic = world.population(spec, [context], [rates])
            logging, target = traffic.under(design)[1].logging, traffic.targets["t"]
            for n in _SIZES:
                estimates[name, n].append(_simulated_ipw(run, n, logging, target, rates))

    value = float(target.dot(rates))
    mse = {key: float(np.mean((np.array(found) - value) ** 2)) for key, found in estimates.items()}
    to_match = mse["uniform", 100_000]
    findings = [figure("MSE, uniform, n 100,000", to_match)]
    for name in list(designs)[1:]:
        error = mse[name, 1_000]
        claim = ("matches uniform at 100,000", error <= 1.1 * to_match)
        paper, agrees = claim if name.startswith("personalised") else ("", None)
        findings.append(Finding(f"MSE, {name}, n 1,000", number(error), paper, agrees))

    def bars(name: str, n: int, colour: int) -> Series:
        counts = np.histogram(np.minimum(estimates[name, n], _BINS[-1]), _BINS)[0]
        return Series(name, _BINS, counts / counts.sum(), "bars", colour)

    shown = ("uniform", "personalised, noise 0.25", "neyman, noise 0.5")
    panels = [
        Panel(
            f"n = {n:,}",
            "IPW estimate (the last bar holds all above it)",
            "share of simulated logs",
            [bars(name, n, colour) for colour, name in enumerate(shown)],
            marks={"true value": value},
        )
        for n in _SIZES
    ]
    return StudyResult("IPW estimates by logging policy", findings, [panels])


def _simulated_ipw(run: Run, n: int, logging: Floats, target: Floats, rates: Floats) -> float:
    """Only actions that both policies take add to the sum, so the rest are drawn as one."""
    both = np.flatnonzero(logging * target)
    taken = run.rng.multinomial(n, np.append(logging[both] * (1 - 1e-12), 0))[:-1]
    clicks = run.rng.binomial(taken, rates[both])
    return float((target[both] / logging[both]).dot(clicks) / n)


def alignment(run: Run) -> StudyResult:
    rates = np.array([0.9, 0.1])
    spec = world.spec(t={"kind": "table", "scores": "t"})
    grid = np.linspace(0.001, 0.999, 999)
    findings, panels = [], []
    for name, first, paper in (("Aligned", 0.9, 0.96), ("Misaligned", 0.1, 0.25)):
        target = np.array([first, 1 - first])
        traffic = world.population(spec, [world.context(rates, t=target)], [rates])
        best = float(traffic.under(SafeOptimal(kind="neyman"))[1].logging[0])
        *curve, least, on_policy = (
            ErrorModel(np.array([p, 1 - p]), rates, rates).error(target).mse(1)
            for p in (*grid, best, first)
        )
        findings.append(figure(f"{name}: optimal probability of action 1", best, paper))
        series = [
            Series("", grid, curve),
            Series("neyman", [best], [least], "stars", 1),
        ]
        panels.append(
            Panel(
                f"{name}: the target's probability is {first}, the best {best:.3f}",
                "logging probability of action 1",
                "MSE of one row",
                series,
                levels={"on-policy": on_policy},
                y_range=(0, 1),
            )
        )
    return StudyResult("Two actions, with click rates 0.9 and 0.1", findings, [panels])
