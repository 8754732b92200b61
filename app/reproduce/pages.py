"""Two rankers on a page: what `contrast` saves, and what a wrong click model does to the answer."""

from collections.abc import Callable
from itertools import product

import numpy as np

from app.reproduce import world
from app.reproduce.results import Finding, Panel, Result, Series, number
from app.reproduce.world import Run
from propensity.design.error import ab_test_error
from propensity.design.slates import allocate_page
from propensity.model.context import Context, Floats, Indices
from propensity.model.spec import Optimal, SafeOptimal, Slate, Spec
from propensity.planning.position_fit import completed, likeliest_weights
from propensity.stats.positions import RewardedSlots

_SLATE = Slate(size=10)
_WEIGHTS = np.array(_SLATE.weights)
_RATES = world.geometric_rates(200, 0.98)
_SPREADS = (0.05, 0.15, 0.4)
_DESIGNS = {
    "contrast": SafeOptimal(kind="contrast"),
    "contrast, min_value_ratio 0.98": SafeOptimal(kind="contrast", min_value_ratio=0.98),
}
_SPEC = Spec.model_validate(
    {
        "targets": {"old": {"kind": "ranking"}, "new": {"kind": "ranking", "scores": "new"}},
        "baseline": "old",
        "design": _DESIGNS["contrast"],
        "slate": _SLATE,
    }
)
_LOGGING: dict[str, dict[str, object]] = {
    **{name: {"design": design} for name, design in _DESIGNS.items()},
    "the same at ramp 0.9": {"design": _DESIGNS["contrast, min_value_ratio 0.98"], "ramp": 0.9},
    "on_policy": {"design": Optimal(kind="on_policy")},
}
_GRID = 1_000  # pages that stand for the logging distribution


def _until_a_click(chances: Floats) -> Floats:
    reached = np.cumprod(1 - chances, axis=1) / (1 - chances)
    return chances * reached


# From the rates of the actions on some pages to each slot's chance of a click.
USERS: dict[str, Callable[[Floats], Floats]] = {
    "true weights 1/j": lambda rates: rates / np.arange(1, _SLATE.size + 1),
    "stops at the first click": lambda rates: _until_a_click(rates * _WEIGHTS),
    "reads every slot until a click": _until_a_click,
}


def rankers(run: Run, spread: float) -> Context:
    estimates = (_RATES * run.rng.lognormal(0, 0.25, len(_RATES))).clip(max=1)
    return world.context(estimates, new=estimates * run.rng.lognormal(0, spread, len(_RATES)))


def pages_against_ab(run: Run) -> Result:
    findings, shared = [], []
    savings: dict[str, list[float]] = {name: [] for name in _DESIGNS}
    for spread in _SPREADS:
        trials = [_saving(rankers(run, spread)) for _ in range(run.trials(150))]
        overlap, baseline, *outcomes = np.median(trials, axis=0)
        shared.append(100 * overlap)
        for name, saving, earned in zip(_DESIGNS, outcomes[::2], outcomes[1::2], strict=True):
            savings[name].append(saving)
            ours = f"{number(saving)} times fewer pages, {earned:.1%} of {baseline:.3f} clicks"
            findings.append(Finding(f"{name}, σ {spread:g}, {overlap:.0%} of items shared", ours))
    series = [Series(name, shared, y, "dots", at) for at, (name, y) in enumerate(savings.items())]
    labels = "items that the two rankers share (%)", "an A/B test's pages over ours"
    panel = Panel("200 actions, ten slots", *labels, series, {"A/B test": 1.0}, log="y")
    return Result("Telling two rankers apart, against a 50/50 A/B test", findings, [[panel]])


def _saving(context: Context) -> list[float]:
    """The share of items in common and the baseline's value; then for each design, an A/B test's
    variance over its own, and its reward over the baseline's.
    """
    traffic = world.population(_SPEC, [context], [_RATES])
    old, new = traffic.arm("old"), traffic.arm("new")
    common = np.count_nonzero(traffic.targets["old"] * traffic.targets["new"])
    found = [common / _SLATE.size, old.value]
    for design in _DESIGNS.values():
        _, model = traffic.under(design)
        variance = model.error(traffic.gap("new")).row_variance
        saving = ab_test_error(new, old).row_variance / variance if variance else np.inf
        found += [saving, model.logging_value / old.value]
    return found


def wrong_click_models(run: Run) -> Result:
    contexts = [rankers(run, _SPREADS[1]) for _ in range(run.trials(150))]
    lifts = {
        name: 100 * np.array([lifts_as_read(_SPEC.model_copy(update=change), c) for c in contexts])
        for name, change in _LOGGING.items()
    }
    findings, panels = [], []
    for at, user in enumerate(USERS):
        true = lifts["contrast"][:, at, 0]
        findings.append(Finding(f"{user}: the lift's size", f"{np.median(np.abs(true)):.1f}%"))
        series = [Series("the truth", np.sort(true), np.sort(true), colour=2)]
        for name, (colour, weights) in product(lifts, enumerate(("default", "fitted"))):
            read = lifts[name][:, at, 1 + colour]
            error, wrong = np.median(np.abs(read - true)), np.mean(read * true < 0)
            ours = f"off by {error:.1f} points, wrong sign in {wrong:.0%}"
            findings.append(Finding(f"{user}: {name}, {weights} weights", ours))
            if name == "contrast":
                series.append(Series(f"{weights} weights", true, read, "points", colour))
        panels.append(Panel(user, "true lift (%)", "lift as read (%)", series))
    return Result("Logging by contrast, with users who break the click model", findings, [panels])


def lifts_as_read(spec: Spec, context: Context) -> list[tuple[float, float, float]]:
    """For each of `USERS`: the true lift, and what an endless log gives under the default weights
    and under those that `/calibrate` fits.
    """
    allocation = allocate_page(spec, context)
    pages = np.array([allocation.draw((at + 0.5) / _GRID) for at in range(_GRID)])
    own_pages = np.array([target.draw(0) for target in allocation.targets.values()])
    placements = _by_action(pages, np.ones(pages.shape))
    found = []
    for clicks_on in USERS.values():
        clicks = _by_action(pages, clicks_on(_RATES[pages]))
        actions, positions = clicks.nonzero()
        slots = [RewardedSlots(positions, clicks[actions, positions], placements[actions])]
        fitted = np.array(completed(likeliest_weights(slots, _WEIGHTS), _SLATE.weights))
        values = [clicks_on(_RATES[own_pages]).sum(axis=1)]
        for weights in (_WEIGHTS, fitted):
            rates = clicks.sum(axis=1)[own_pages] / (placements @ weights)[own_pages]
            values.append(rates @ weights)
        true, default, calibrated = (float(new / old - 1) for old, new in values)
        found.append((true, default, calibrated))
    return found


def _by_action(pages: Indices, by_slot: Floats) -> Floats:
    """The mean over pages, by action and position."""
    sums = np.zeros((len(_RATES), _SLATE.size))
    np.add.at(sums, (pages, np.arange(_SLATE.size)), by_slot)
    return sums / len(pages)
