"""What noise in the estimates costs the optimal design, and how much shrinkage wins back."""

import numpy as np

from app.reproduce import world
from app.reproduce.results import Finding, Panel, Series, StudyResult, figure
from app.reproduce.world import Run
from propensity.model.context import Floats
from propensity.model.spec import Design, Optimal, SafeOptimal
from propensity.planning.slope import SlopeSums

_ON_POLICY = Optimal(kind="on_policy")
_ROWS = 50_000
_NOISES = (0.05, 0.1, 0.25, 0.5, 1.0)
_CURVE_NOISES = (0.25, 0.5, 1.0)
_WEIGHTS = np.array([0, 0.02, 0.05, *np.linspace(0.1, 1, 10)])


def error_against_noise(run: Run) -> StudyResult:
    rates = world.geometric_rates(1_000)
    spec = world.spec(t=world.top(30, "t"))
    uncapped = SafeOptimal(kind="neyman", max_weight=None)
    noises = np.linspace(0, 0.25, 11)
    errors, on_policy = [], []
    for _ in range(run.trials(1_000)):
        scores = run.noisy(rates, 0.25)
        draw = run.rng.standard_normal(len(rates))  # one draw at every level, for a smooth curve
        contexts = [world.context((rates * (1 + s * draw)).clip(0, 1), t=scores) for s in noises]
        worlds = [world.population(spec, [context], [rates]) for context in contexts]
        errors.append([traffic.mse(uncapped, 100) for traffic in worlds])
        on_policy.append(worlds[0].mse(_ON_POLICY, 100))

    means, level = np.mean(errors, axis=0), float(np.mean(on_policy))
    exact, noisiest = means[0] / level, means[-1] / level
    findings = [
        Finding("MSE over on-policy's, exact estimates", f"{exact:.3f}", "below 1", exact < 1),
        Finding("The same at noise 0.25", f"{noisiest:.3f}", "above 1", noisiest > 1),
        figure("Noise at which they are equal", float(np.interp(level, means, noises))),
    ]
    panel = Panel(
        "1,000 actions, top-30 target, n = 100",
        "noise in the estimates (standard deviation)",
        "MSE",
        [Series("neyman", noises, means)],
        levels={"on-policy": level},
    )
    return StudyResult("Error against noise", findings, [[panel]])


def shrinkage(run: Run) -> StudyResult:
    contexts = 50 if run.quick else 1_000
    spec = world.spec(t=world.top(100, "t"))
    trials = run.trials(30)
    # By noise and trial: the fitted weight, then MSE and reward with it, then MSE without.
    outcomes = np.empty((len(_NOISES), trials, 4))
    curves = {}
    for trial in range(trials):
        rates = run.rng.permuted(np.tile(np.linspace(0.4, 0, 1_000), (contexts, 1)), axis=1)
        scores = run.noisy(rates, 0.05**0.5)
        for at, noise in enumerate(_NOISES):
            estimates = run.noisy(rates, noise)
            users = [world.context(e, t=s) for e, s in zip(estimates, scores, strict=True)]
            traffic = world.population(spec, users, rates)
            on_policy = world.outcome(traffic, _ON_POLICY, _ROWS)
            weight = _fitted_weight(run, estimates, rates)
            reward, error = world.outcome(traffic, _neyman(weight), _ROWS) / on_policy
            unshrunk = traffic.mse(_neyman(0), _ROWS) / on_policy[1]
            outcomes[at, trial] = weight, error, reward, unshrunk
            if trial == 0 and noise in _CURVE_NOISES:
                curves[noise] = [traffic.mse(_neyman(w), _ROWS) / on_policy[1] for w in _WEIGHTS]

    findings = []
    weights, errors, rewards, raw_errors = outcomes.mean(axis=1).T
    for noise, weight, error, raw in zip(_NOISES, weights, errors, raw_errors, strict=True):
        ours = f"{error:.3f} (weight {weight:.2f}; unshrunk {raw:.2f})"
        findings.append(
            Finding(f"MSE over on-policy's, noise {noise:g}", ours, "below 1", error < 1)
        )
    least = rewards.min()
    findings.append(Finding("Least reward over on-policy's", f"{least:.3f}", "above 1", least > 1))
    return StudyResult(
        "Shrinkage, with 1,000 contexts of 1,000 actions", findings, [_panels(outcomes, curves)]
    )


def _neyman(weight: float) -> Design:
    return SafeOptimal(kind="neyman", shrinkage=float(weight))


def _fitted_weight(run: Run, estimates: Floats, rates: Floats) -> float:
    """As `/calibrate` fits it, on a held-out log of uniform decisions."""
    rows = run.rng.integers(rates.size, size=_ROWS)
    sums = SlopeSums()
    sums.add(estimates.flat[rows], run.rng.binomial(1, rates.flat[rows]).astype(np.float64))
    fit = sums.fit()
    return 1.0 if fit is None else fit.shrinkage


def _panels(outcomes: Floats, curves: dict[float, list[float]]) -> list[Panel]:
    by_weight = []
    for colour, (noise, curve) in enumerate(curves.items()):
        fitted = outcomes[_NOISES.index(noise)]
        by_weight.append(Series(f"noise {noise:g}", _WEIGHTS, curve, "line", colour))
        by_weight.append(Series("", fitted[:, 0], fitted[:, 1], "stars", colour))
    _, errors, rewards, _ = outcomes.mean(axis=1).T
    level, relative = {"on-policy": 1.0}, "MSE over on-policy's"
    noise_label = "noise (standard deviation)"
    return [
        Panel(
            "Stars are fitted weights",
            "shrinkage weight",
            relative,
            by_weight,
            level,
            y_range=(0.96, 1.3),
        ),
        Panel(
            "Error with the fitted weight",
            noise_label,
            relative,
            [Series("", _NOISES, errors, "dots", 3)],
            level,
        ),
        Panel(
            "Reward with the fitted weight",
            noise_label,
            "reward over on-policy's",
            [Series("", _NOISES, rewards, "dots", 3)],
            level,
        ),
    ]
