"""Two studies that the paper does not have: against an A/B test, and against epsilon-greedy."""

import numpy as np

from app.reproduce import world
from app.reproduce.results import Finding, Panel, Series, StudyResult, number
from app.reproduce.world import Run
from propensity.design.error import ab_test_error
from propensity.model.context import Floats
from propensity.model.spec import Design, EpsilonGreedy, Optimal, SafeOptimal

_NOISE = 0.25
_K = 30
_SWAPS = (22, 15, 8, 4, 2, 1)
_N = 1_000


def contrast_against_ab(run: Run) -> StudyResult:
    rates = world.geometric_rates(1_000)
    spec = world.spec("old", old=world.top(_K, "old"), new=world.top(_K, "new"))
    designs = {
        "contrast": SafeOptimal(kind="contrast"),
        "contrast, min_value_ratio 0.95": SafeOptimal(kind="contrast", min_value_ratio=0.95),
        "neyman": SafeOptimal(kind="neyman"),
    }
    outcomes = np.empty((len(designs), 2, len(_SWAPS), run.trials(1_000)))
    for at, trial in np.ndindex(outcomes.shape[2:]):
        old = run.noisy(rates, _NOISE)
        new = _swapped(run, old, _SWAPS[at])
        context = world.context(run.noisy(rates, _NOISE), old=old, new=new)
        traffic = world.population(spec, [context], [rates])
        target, baseline = traffic.targets["new"], traffic.targets["old"]
        ab_test = ab_test_error(traffic.arm("new"), traffic.arm("old"))
        for row, design in enumerate(designs.values()):
            _, model = traffic.under(design)
            saving = ab_test.row_variance / model.error(target - baseline).row_variance
            earned = 2 * model.logging_value / (target + baseline).dot(rates)
            outcomes[row, :, at, trial] = saving, earned

    medians = dict(zip(designs, np.median(outcomes, axis=3), strict=True))
    shared = [100 * (1 - swaps / _K) for swaps in _SWAPS]
    findings = [
        Finding(
            f"{name}, {shared[at]:.0f}% of actions shared",
            f"{number(savings[at])} times fewer samples, {earned[at]:.1%} of the reward",
        )
        for at in (_SWAPS.index(8), _SWAPS.index(2))
        for name, (savings, earned) in medians.items()
    ]

    def series(row: int) -> list[Series]:
        return [
            Series(name, shared, found[row], "dots", colour)
            for colour, (name, found) in enumerate(medians.items())
        ]

    overlap, level = "actions that the two top-30 targets share (%)", {"A/B test": 1.0}
    panels = [
        Panel(
            "Samples saved", overlap, "an A/B test's samples over ours", series(0), level, log="y"
        ),
        Panel("Reward earned", overlap, "reward over an A/B test's", series(1), level),
    ]
    return StudyResult("Telling two policies apart, against a 50/50 A/B test", findings, [panels])


def _swapped(run: Run, scores: Floats, swaps: int) -> Floats:
    """Scores under which some of the best actions change places with some of the next best."""
    order = np.argsort(-scores)
    leaving = run.rng.choice(order[:_K], swaps, replace=False)
    entering = run.rng.choice(order[_K : 2 * _K], swaps, replace=False)
    swapped = scores.copy()
    swapped[leaving], swapped[entering] = scores[entering], scores[leaving]
    return swapped


def against_epsilon_greedy(run: Run) -> StudyResult:
    rates = world.geometric_rates(1_000)
    spec = world.spec(t=world.top(_K, "t"))
    designs: dict[str, Design] = {
        "neyman": SafeOptimal(kind="neyman"),
        "on_policy": Optimal(kind="on_policy"),
        "minimax": Optimal(kind="minimax"),
    }
    worlds = []
    for _ in range(run.trials(300)):
        context = world.context(run.noisy(rates, _NOISE), t=run.noisy(rates, _NOISE))
        worlds.append(world.population(spec, [context], [rates]))

    def outcome(design: Design) -> list[float]:
        """The mean reward and the mean error."""
        return [float(mean) for mean in np.mean([world.outcome(w, design, _N) for w in worlds], 0)]

    earned, errors = np.transpose([outcome(_greedy(e)) for e in np.linspace(0.02, 1, 50).tolist()])
    series, findings = [Series("epsilon-greedy, from 1 to 0.02", earned, errors)], []
    most, least = outcome(_greedy(0.0))[0], earned[-1]  # the reward is linear in between
    for colour, (name, design) in enumerate(designs.items(), start=1):
        reward, mse = outcome(design)
        series.append(Series(name, [reward], [mse], "stars", colour))
        found = "no epsilon earns as much"
        if reward < most:
            epsilon = float((most - reward) / (most - least))
            found = f"{number(outcome(_greedy(epsilon))[1] / mse)} (epsilon {epsilon:.2f})"
        findings.append(Finding(f"MSE of epsilon-greedy over {name}'s, at equal reward", found))
    panel = Panel(
        "1,000 actions, top-30 target, n = 1,000",
        "reward earned while logging",
        "MSE",
        series,
        log="y",
    )
    return StudyResult("Against epsilon-greedy", findings, [[panel]])


def _greedy(epsilon: float) -> Design:
    return EpsilonGreedy(kind="epsilon_greedy", epsilon=epsilon)
