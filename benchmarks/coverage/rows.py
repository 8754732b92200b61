"""Coverage and width where every row is independent."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.coverage.simulation import LEVEL, intervals, outcomes, reduced, table
from propensity.design.allocation import allocate
from propensity.model.context import Context, Floats
from propensity.model.spec import Spec
from propensity.stats.rows import CheckedRows, TargetColumns

ACTIONS = 1_000
CLICK_RATES = 0.1 * 0.99 ** np.arange(1, ACTIONS + 1)
RIVALS = ("Gaussian", "Clopper-Pearson", "Cressie-Read")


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


def study(case, logs, *, rivals=False):
    logging, target, baseline, estimates = case.policies()
    draws = np.random.default_rng(1).random((logs, 2, case.rows))
    actions = np.searchsorted(np.cumsum(logging) / logging.sum(), draws[:, 0].ravel(), side="right")
    rewards, propensities = 1.0 * (draws[:, 1].ravel() < case.truth[actions]), logging[actions]
    targets = {
        name: TargetColumns(
            policy[actions] / propensities,
            estimates[actions],
            np.full(len(actions), policy @ estimates),
        )
        for name, policy in (("new", target), ("old", baseline))
    }
    found = intervals([reduced(CheckedRows(rewards, propensities, targets), [case.rows] * logs)])
    theirs = defaultdict(list)
    for log in np.split(np.arange(len(actions)), logs) if rivals else ():
        for name, ends in _rivals(propensities[log], rewards[log], target[actions[log]]):
            theirs[name].append(ends)
    found |= {name: np.array(ends, float).T for name, ends in theirs.items()}
    return outcomes(found, target @ case.truth, baseline @ case.truth)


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


def report(logs):
    results = {case.name: study(case, logs, rivals=True) for case in CASES}
    print("Coverage, median width")
    for names in (
        ["IPW", *RIVALS],
        ["SNIPW", "normal SNIPW", "DR", "normal DR", "IPW difference", "normal IPW difference"],
        ["SNIPW difference", "DR difference", "IPW lift", "SNIPW lift", "DR lift"],
    ):
        table(["Case", *names], ([case, *(row[n] for n in names)] for case, row in results.items()))
    first = results[CASES[0].name]
    ratios = (
        f"{name} {first[name].median_width / first[f'normal {name}'].median_width:.2f}"
        for name in ("IPW", "SNIPW", "DR", "IPW difference")
    )
    print(f"\nWidth over the normal interval's, in the first case: {', '.join(ratios)}")
