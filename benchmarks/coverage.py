"""How often the 95% intervals hold the true value, and how wide they are.

    python -m benchmarks.coverage [--logs 1000] [--rival-logs 1000]

Logs are seeded, so the figures do not depend on the machine. The rivals are from `vw-estimators`.
"""

import argparse
import statistics
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from propensity.design.allocation import allocate
from propensity.model.context import Context, Floats
from propensity.model.spec import Spec
from propensity.stats import estimators
from propensity.stats.intervals import Interval
from propensity.stats.sums import DifferenceSums, TargetRows, TargetSums

LEVEL = 0.95
Z = statistics.NormalDist().inv_cdf((1 + LEVEL) / 2)
ACTIONS = 1_000
CLICK_RATES = 0.1 * 0.99 ** np.arange(1, ACTIONS + 1)
ESTIMATORS = ("IPW", "SNIPW", "DR", "difference")


@dataclass(frozen=True)
class Case:
    """The baseline is the target's own rule on a rival model's scores."""

    name: str
    rows: int
    design: dict[str, object]
    target: dict[str, object]
    truth: Floats

    def policies(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The logging distribution, the target, the baseline and the noisy estimates for DR."""
        noise = np.random.default_rng(0).normal(1, 0.25, (2, ACTIONS))
        estimates, rival = np.clip(self.truth * noise, 0, 1)
        context = Context([f"{at:04}" for at in range(ACTIONS)], self.truth, {"rival": rival})
        targets = {"target": self.target, "baseline": self.target | {"scores": "rival"}}
        both = allocate(Spec.model_validate({"targets": targets}), context)
        # The design serves the target alone, so the baseline keeps to the actions that it logs.
        spec = Spec.model_validate({"targets": {"target": self.target}, "design": self.design})
        logging = allocate(spec, context).logging
        baseline = both.targets["baseline"] * (logging > 0)
        return logging, both.targets["target"], baseline / baseline.sum(), estimates


TOP_30 = {"kind": "top_k", "k": 30}
CASES = (
    Case("`neyman`, n 1,000", 1_000, {"kind": "neyman"}, TOP_30, CLICK_RATES),
    Case("uniform logging, n 1,000", 1_000, {"kind": "uniform"}, TOP_30, CLICK_RATES),
    Case("click rate 0.4%, n 500", 500, {"kind": "neyman"}, TOP_30, CLICK_RATES * 0.004 / 0.0859),
    Case(
        "softmax α 60 logging, top-200 target, n 2,000",
        2_000,
        {"kind": "softmax", "alpha": 60},
        {"kind": "top_k", "k": 200},
        CLICK_RATES,
    ),
    Case(
        "rewards .3–.9, softmax target, uniform logging, n 500",
        500,
        {"kind": "uniform"},
        {"kind": "softmax", "alpha": 5},
        np.linspace(0.3, 0.9, ACTIONS),
    ),
)


@dataclass(frozen=True)
class Outcome:
    coverage: float
    median_width: float

    def __str__(self) -> str:
        return f"{self.coverage:.3f}, {self.median_width:.3f}"


def study(case: Case, logs: int, rival_logs: int = 0) -> dict[str, Outcome]:
    """For each of ESTIMATORS, and for `normal <estimator>`: estimate ± z·stderr."""
    logging, target, baseline, estimates = case.policies()
    value = float(target @ case.truth)
    random = np.random.default_rng(1)
    found: defaultdict[str, list[tuple[float, float]]] = defaultdict(list)
    for log in range(logs):
        actions = random.choice(ACTIONS, case.rows, p=logging)
        rewards = (random.random(case.rows) < case.truth[actions]).astype(float)
        weights, others = target[actions] / logging[actions], baseline[actions] / logging[actions]
        direct = np.full(case.rows, target @ estimates)
        sums = TargetSums.of(TargetRows(weights, rewards, None, estimates[actions], direct))
        pair = DifferenceSums.of(weights - others, rewards)
        theirs = TargetSums.of(TargetRows(others, rewards))
        span = Interval(0.0, 1.0)
        results = (
            estimators.ipw(sums, span, LEVEL),
            estimators.snipw(sums, span, LEVEL),
            estimators.doubly_robust(sums, span, LEVEL),
            estimators.difference(pair, sums, theirs, span, LEVEL),
        )
        for name, (estimate, stderr, interval) in zip(ESTIMATORS, results, strict=True):
            margin = Z * (stderr or 0.0)
            found[name].append(interval)
            found[f"normal {name}"].append((estimate - margin, estimate + margin))
        if log < rival_logs:
            for name, interval in _rivals(logging[actions], rewards, target[actions]):
                found[name].append(interval)
    gap = value - float(baseline @ case.truth)
    return {
        name: _outcome(intervals, gap if name.endswith("difference") else value)
        for name, intervals in found.items()
    }


def _rivals(
    propensities: Floats, rewards: Floats, targets: Floats
) -> Iterator[tuple[str, tuple[float, float]]]:
    from estimators.bandits import clopper_pearson, cressieread, gaussian

    rows = list(zip(propensities.tolist(), rewards.tolist(), targets.tolist(), strict=True))
    for name, module in (
        ("Gaussian", gaussian),
        ("Clopper-Pearson", clopper_pearson),
        ("Cressie-Read", cressieread),
    ):
        interval = module.Interval()
        for row in rows:
            interval.add_example(*row)
        yield name, tuple(interval.get(1 - LEVEL))


def _outcome(intervals: list[tuple[float, float]], truth: float) -> Outcome:
    low, high = np.array(intervals, dtype=float).T
    return Outcome(float(np.mean((low <= truth) & (truth <= high))), float(np.median(high - low)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--logs", type=int, default=1_000)
    parser.add_argument("--rival-logs", type=int, default=1_000)
    arguments = parser.parse_args()
    results = {case.name: study(case, arguments.logs, arguments.rival_logs) for case in CASES}
    rivals = ["Gaussian", "Clopper-Pearson", "Cressie-Read"] * (arguments.rival_logs > 0)
    others = [name for own in ESTIMATORS[1:] for name in (own, f"normal {own}")]
    print("Coverage, median width")
    for names in (["IPW", *(rivals or ["normal IPW"])], others):
        print(f"\n| Case | {' | '.join(names)} |\n|{'---|' * (len(names) + 1)}")
        for case, outcomes in results.items():
            print(f"| {case} | {' | '.join(str(outcomes[name]) for name in names)} |")
    first = results[CASES[0].name]
    ratios = (
        f"{n} {first[n].median_width / first[f'normal {n}'].median_width:.2f}" for n in ESTIMATORS
    )
    print(f"\nWidth over the normal interval's, in the first case: {', '.join(ratios)}")


if __name__ == "__main__":
    main()
