"""Two rankers on a page: what `contrast` saves against an A/B test, and what it costs."""

import numpy as np

from app.reproduce import world
from app.reproduce.results import Finding, Panel, Series, StudyResult, number
from app.reproduce.world import Run
from propensity.design.error import ab_test_error
from propensity.model.context import Context
from propensity.model.spec import SafeOptimal, Slate, Spec

SLATE = Slate(size=10)
RATES = world.geometric_rates(200, 0.98)
_SPREADS = (0.05, 0.15, 0.4)
DESIGNS = {
    "contrast": SafeOptimal(kind="contrast"),
    "contrast, min_value_ratio 0.98": SafeOptimal(kind="contrast", min_value_ratio=0.98),
}
SPEC = Spec.model_validate(
    {
        "targets": {"old": {"kind": "ranking"}, "new": {"kind": "ranking", "scores": "new"}},
        "baseline": "old",
        "design": DESIGNS["contrast"],
        "slate": SLATE,
    }
)


def rankers(run: Run, spread: float) -> Context:
    estimates = (RATES * run.rng.lognormal(0, 0.25, len(RATES))).clip(max=1)
    return world.context(estimates, new=estimates * run.rng.lognormal(0, spread, len(RATES)))


def pages_against_ab(run: Run) -> StudyResult:
    findings, shared = [], []
    savings: dict[str, list[float]] = {name: [] for name in DESIGNS}
    for spread in _SPREADS:
        trials = [_saving(rankers(run, spread)) for _ in range(run.trials(150))]
        overlap, baseline, *outcomes = np.median(trials, axis=0)
        shared.append(100 * overlap)
        for name, saving, earned in zip(DESIGNS, outcomes[::2], outcomes[1::2], strict=True):
            savings[name].append(saving)
            ours = f"{number(saving)} times fewer pages, {earned:.1%} of {baseline:.3f} clicks"
            findings.append(Finding(f"{name}, σ {spread:g}, {overlap:.0%} of items shared", ours))
    series = [Series(name, shared, y, "dots", at) for at, (name, y) in enumerate(savings.items())]
    labels = "items that the two rankers share (%)", "an A/B test's pages over ours"
    panel = Panel("200 actions, ten slots", *labels, series, {"A/B test": 1.0}, log="y")
    return StudyResult("Telling two rankers apart, against a 50/50 A/B test", findings, [[panel]])


def _saving(context: Context) -> list[float]:
    """The share of items in common and the baseline's value; then for each design, an A/B test's
    variance over its own, and its reward over the baseline's.
    """
    traffic = world.population(SPEC, [context], [RATES])
    old, new = traffic.arm("old"), traffic.arm("new")
    common = np.count_nonzero(traffic.targets["old"] * traffic.targets["new"])
    found = [common / SLATE.size, old.value]
    for design in DESIGNS.values():
        _, model = traffic.under(design)
        variance = model.error(traffic.gap("new")).row_variance
        saving = ab_test_error(new, old).row_variance / variance if variance else np.inf
        found += [saving, model.logging_value / old.value]
    return found
