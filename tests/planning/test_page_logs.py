"""`calibrate` and `tune` on logs of pages and of inline requests, and under a log's options."""

import json

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize

from propensity.design.slates import allocate_page
from propensity.model.errors import InvalidInput
from propensity.model.stored import SampledRequest
from propensity.planning.calibrate import calibrate
from propensity.planning.position_fit import completed, likeliest_weights, weight_errors
from propensity.planning.slope import SlopeSums
from propensity.planning.tune import tune
from propensity.stats.positions import PositionFit, RewardedSlots

RANKERS = {
    "targets": {"old": {"kind": "ranking"}, "new": {"kind": "ranking", "scores": "v2"}},
    "baseline": "old",
}
ESTIMATES = np.array([0.6, 0.5, 0.4, 0.2, 0.1])
RATES = 0.2 + 0.5 * ESTIMATES  # so the right shrinkage is 0.5
CONTEXT = {"estimates": ESTIMATES, "v2": [2, 1, 5, 4, 3], "true": RATES}
TRUE_WEIGHTS = np.array([1, 0.4, 0.2])
EXPLORING = {"kind": "epsilon_greedy", "epsilon": 0.5}


def codes(answer):
    return [notice.code for notice in answer.warnings]


@pytest.fixture
def carousel(experiment):
    def carousel(design=EXPLORING, **slate):
        return experiment({"x": CONTEXT}, **RANKERS, design=design, slate={"size": 3} | slate)

    return carousel


def page_log(stored, count, seed=0):
    """As the service exports it."""
    rng, allocation = np.random.default_rng(seed), allocate_page(stored.spec, stored.stored["x"])
    actions = np.array([allocation.draw(unit) for unit in rng.random(count).tolist()]).ravel()
    positions, placements = np.tile(np.arange(3), count), allocation.logging.placements()
    return {
        "event_id": np.repeat(np.arange(count), 3),
        "version": "v-1",
        "eligibility": "all",
        "context": "x",
        "action": actions,
        "propensity": placements[actions, positions],
        "reward": rng.binomial(1, RATES[actions] * TRUE_WEIGHTS[positions]),
        "estimate": ESTIMATES[actions],
        "position": positions + 1,
        "slots": 3,
        "position_weight": np.array(allocation.position_weights)[positions],
        "placements": np.array([json.dumps(row) for row in placements.tolist()])[actions],
    }


def without(log, *names):
    return {name: cells for name, cells in log.items() if name not in names}


def test_wrong_weights_are_put_right_and_leave_the_shrinkage_right(carousel, on_log):
    stored = carousel()
    log = page_log(stored, 10_000)
    fit = on_log(calibrate, stored, log)
    found = fit.position_weights
    assert found.used == pytest.approx(stored.spec.slate.weights)
    assert np.all(np.abs(found.fitted - TRUE_WEIGHTS) <= 3 * np.array(found.stderr))
    assert (found.groups, found.p_value < 1e-9, fit.warnings) == ([[1, 2, 3]], True, [])
    assert found.rewarded_slots == log["reward"].sum()

    clicked = log["reward"] == 1
    placements = np.array([json.loads(cell) for cell in log["placements"][clicked]])

    def surprise(logs):
        weights = np.exp(np.r_[0, logs])
        return (
            np.log(placements @ weights).sum() - np.log(weights[log["position"][clicked] - 1]).sum()
        )

    assert found.fitted[1:] == pytest.approx(np.exp(minimize(surprise, [0, 0]).x), rel=1e-4)
    weights = np.array(found.fitted)[log["position"] - 1]
    slope = np.polyfit(log["estimate"], log["reward"] / weights, 1, w=weights**0.5)[0]
    assert fit.slope == pytest.approx(slope)
    assert fit.shrinkage == pytest.approx(0.5, abs=3 * fit.stderr)
    assert fit.stored_in(stored.spec).slate.weights == pytest.approx(found.fitted)
    gaps = pl.Series(log["estimate"]).scatter(range(0, 30_000, 7), None)
    for other in (without(log, "estimate"), log | {"estimate": gaps}):
        assert on_log(calibrate, stored, other).slope == pytest.approx(slope)


def test_the_slopes_error_on_pages_counts_that_of_the_weights(carousel, on_log):
    """Under little exploring, estimates and positions go together, and the weights' error tells."""
    stored = carousel({"kind": "epsilon_greedy", "epsilon": 0.1})
    log = page_log(stored, 4_000)
    actions, positions = log["action"], log["position"] - 1
    placements = np.array([json.loads(cell) for cell in log["placements"]])
    rng, slopes, fitted = np.random.default_rng(1), [], []
    for _ in range(150):
        rows = (3 * rng.integers(4_000, size=(4_000, 1)) + np.arange(3)).ravel()
        rewards = rng.binomial(1, RATES[actions[rows]] * TRUE_WEIGHTS[positions]).astype(float)
        clicked = rewards > 0
        slots = [RewardedSlots(positions[clicked], rewards[clicked], placements[rows][clicked])]
        fitted.append(weights := np.array(likeliest_weights(slots, TRUE_WEIGHTS).fitted))
        sums = SlopeSums()
        sums.add(ESTIMATES[actions[rows]], rewards, 1.0, positions)
        slopes.append(sums.fit(weights).slope)
    stated = np.hypot.reduce(weight_errors(slots, weights)) * weights
    assert stated == pytest.approx(np.std(fitted, axis=0), rel=0.3)
    assert on_log(calibrate, stored, log).stderr == pytest.approx(np.std(slopes), rel=0.2)


def test_the_slope_on_pages_is_a_weighted_fit_with_whites_error():
    rng = np.random.default_rng(0)
    x, positions, events = rng.random(60), rng.integers(3, size=60), rng.integers(1, 4, 60) * 1.0
    weights = TRUE_WEIGHTS[positions]
    rewards = weights * (5 + x) + rng.normal(0, 0.2, 60)
    sums = SlopeSums()
    for part in (slice(20), slice(20, 60)):
        sums.add(x[part], rewards[part], events[part], positions[part])
    slope, intercept = np.polyfit(x, rewards / weights, 1, w=(weights * events) ** 0.5)
    centred = x - (mean := np.average(x, weights=weights * events))
    scores = events * centred * (rewards - weights * (intercept + slope * x))
    stderr = (scores @ scores * 60 / 58) ** 0.5 / (weights * events * centred**2).sum()
    assert sums.fit(TRUE_WEIGHTS) == pytest.approx((slope, stderr, mean, intercept + slope * mean))


def test_gaps_in_a_fit_keep_their_ratio_to_the_position_before():
    fit = PositionFit([], [1, 0.25, None, 0.5, 0.1], [], [[1, 2], [4, 5]], None, 0)
    assert completed(fit, [2, 1, 0.8, 0.4, 0.3, 0.15]) == pytest.approx(
        [2, 0.5, 0.4, 0.2, 0.04, 0.02]
    )


def test_what_cannot_be_fitted_is_said(carousel, on_log):
    fixed = carousel({"kind": "ranking"})
    fit = on_log(calibrate, fixed, page_log(fixed, 2_000))
    assert (fit.position_weights.fitted, codes(fit)[0]) == ([None] * 3, "positions_not_mixed")
    with pytest.raises(InvalidInput, match="No position weights were fitted"):
        fit.stored_in(fixed.spec)

    stored = carousel()
    log = page_log(stored, 300)
    stored.stored.clear()
    fit = on_log(calibrate, stored, without(log, "estimate"))
    assert (fit.shrinkage, fit.rows, fit.position_weights.groups) == (None, 900, [[1, 2, 3]])
    assert codes(fit) == ["imprecise_positions", "too_few_rows"]

    foreign = {name: log[name] for name in ("event_id", "position", "estimate", "reward")}
    options = {"slate": "event_id", "position_weights": TRUE_WEIGHTS}
    fit = on_log(calibrate, stored, foreign, options)
    assert codes(fit)[0] == "no_placements"
    assert fit.mean_reward == pytest.approx(log["reward"].sum() / 300 / 1.6)
    assert "no_pages" in codes(on_log(calibrate, stored, without(foreign, "event_id")))


def test_tuning_on_pages_finds_what_the_truth_gives(carousel, on_log, ask):
    stored = carousel(position_weights=TRUE_WEIGHTS.tolist())
    plan = on_log(tune, stored, page_log(stored, 10_000))
    assert (plan.basis, plan.n, plan.slate.size) == ("calibrated", 10_000, 3)
    for found, true in zip(plan.designs, ask(stored, n=10_000, truth="true").designs, strict=True):
        assert found.difference_mse == pytest.approx(true.difference_mse, rel=0.04)
        assert found.logging_value == pytest.approx(true.logging_value, rel=0.04)


@pytest.mark.parametrize(
    ("spec", "change", "options", "code"),
    [
        ({}, {}, {}, "pages_without_slate"),
        ({"slate": {"size": 2}}, {}, {}, "pages_too_long"),
        ({"slate": {"size": 3}}, {"reward": 0}, {}, "no_rewards"),
        ({"slate": {"size": 3}}, {"reward": -1}, {}, "negative_rewards"),
        ({"slate": {"size": 3}}, {"slots": None}, {}, "no_pages"),
        ({"slate": {"size": 3}}, {}, {"position_weights": [1, 1, 1]}, "inapplicable_option"),
    ],
)
def test_tuning_refuses_pages_that_do_not_fit(
    carousel, experiment, on_log, spec, change, options, code
):
    log = {
        name: cells
        for name, cells in (page_log(carousel(), 9) | change).items()
        if cells is not None
    }
    with pytest.raises(InvalidInput) as refusal:
        on_log(tune, experiment({"x": CONTEXT}, **RANKERS, **spec), log, options)
    assert refusal.value.code == code


# Rewards of 2 come in 1 of 4 rows at the estimate 0.2, and in 3 of 4 at 0.6: 2.5 × the estimate.
INLINE_LOG = {
    "event_id": list(range(8)),
    "version": "v-1",
    "eligibility": "inline",
    "context": "u",
    "action": [0] * 8,
    "propensity": 0.5,
    "estimate": [0.2] * 4 + [0.6] * 4,
    "reward": [2, 0, 0, 0, 2, 2, 2, 0],
}


@pytest.mark.parametrize("has_stored_contexts", [False, True])
def test_inline_rows_tune_on_the_recent_requests(experiment, on_log, has_stored_contexts):
    stored = experiment({"x": {"estimates": [0.4, 0.0], "v2": [0, 1]}}, **RANKERS)
    stored.recent = [SampledRequest(stored.stored["x"], None, None)]
    if not has_stored_contexts:
        stored.stored.clear()
    plan = on_log(tune, stored, INLINE_LOG)
    assert (plan.basis, plan.contexts.source, plan.n) == ("calibrated", "requests", 8)
    assert codes(plan)[:3] == ["forecast_from_calibration", "few_rewarded_rows", "requests_sampled"]
    values = [target.value for target in plan.designs[0].targets.values()]
    assert values == pytest.approx([1, 0.01])  # the line, and a hundredth of the mean at the least
    assert plan.ab_test["new"].variance == pytest.approx(2 * (2 - 1 + 0.02 - 0.0001) / 8)
    for flat in (without(INLINE_LOG, "estimate"), INLINE_LOG | {"estimate": [0.6] * 4 + [0.2] * 4}):
        assert on_log(tune, stored, flat, source="requests").ab_test["new"].value == 0


def test_rows_of_a_deleted_context_are_left_out_and_counted(experiment, on_log):
    stored = experiment({"x": [0.5, 0.2]}, targets={"t": {"kind": "uniform"}})
    log = INLINE_LOG | {"eligibility": "all", "context": ["x"] * 4 + ["gone"] * 4}
    plan = on_log(tune, stored, log)
    assert (plan.n, plan.designs[0].targets["t"].value) == (4, pytest.approx(0.5))
    assert "rows_without_context" in codes(plan)
    with pytest.raises(InvalidInput, match="None of the log's 8 rows has a context"):
        on_log(tune, stored, log | {"context": "gone"})

    long = {
        "context": ["x"] * 40 + ["gone"],
        "action": [0, 1] * 20 + [0],
        "reward": [1, 0] * 20 + [0],
    }
    own = {"event_id": range(41), "version": "v-1", "eligibility": "all"}
    for fit in (
        on_log(calibrate, stored, long | own),
        on_log(calibrate, stored, long, {"bad_rows": "skip"}),
        on_log(calibrate, stored, long | {"estimate": [0.5] + [None] * 40}),
    ):
        assert (fit.rows, fit.skipped, fit.slope) == (40, 1, pytest.approx(1 / 0.3))


PLAIN = pl.DataFrame(
    {
        "action": [0, 0, 0, 1, 1, 1] * 10,
        "propensity": [0.8, 0.8, 0.8, 0.2, 0.2, 0.2] * 10,
        "reward": [1.0, 1, 0, 1, 0, 0] * 10,
    }
)
THINNED = PLAIN.with_columns(w=pl.Series([2.0, 0, 1, 1, 2, 0] * 10)).filter(pl.col("w") > 0)
TIMED = pl.concat(
    [
        PLAIN.with_columns(at=pl.lit("2026-05-02T10:00:00Z")),
        PLAIN.with_columns(reward=1.0, at=pl.lit("2026-05-01T10:00:00Z")),
        PLAIN.with_columns(reward=0.0, at=pl.lit("2026-05-03T10:00:00Z")),
    ]
)


@pytest.mark.parametrize(
    ("log", "options"),
    [
        (THINNED, {"row_weight": "w"}),
        (THINNED.with_columns(w=1 / pl.col("w")), {"keep_probability": "w"}),
        (PLAIN.with_columns(loss=-pl.col("reward")).drop("reward"), {"cost": "loss"}),
        (PLAIN.with_columns(pl.col("propensity").log()), {"propensity_scale": "log"}),
        (PLAIN.with_columns(propensity=1 / pl.col("propensity")), {"propensity_scale": "inverse"}),
        (PLAIN.with_columns(pl.col("reward").replace(0, None)), {"missing_reward": 0}),
        (TIMED, {"time": "at", "since": "2026-05-02", "until": "2026-05-03"}),
    ],
    ids=lambda value: "" if isinstance(value, pl.DataFrame) else "-".join(value),
)
def test_another_form_of_the_same_log_gives_the_same_numbers(experiment, on_log, log, options):
    stored = experiment({"*": [0.6, 0.1]}, targets={"t": {"kind": "uniform"}})
    columns = log.to_dict()
    assert on_log(calibrate, stored, columns, options).slope == pytest.approx((1 / 3) / 0.5)
    plan = on_log(tune, stored, columns, options)
    value = 0.5 * (2 / 0.8 + 1 / 0.2) / 6
    assert (plan.n, plan.designs[0].targets["t"].value) == (60, pytest.approx(value))


def test_rewards_may_come_in_a_table_of_outcomes(experiment, on_log):
    stored = experiment({"*": [0.6, 0.1]}, targets={"t": {"kind": "uniform"}})
    log = PLAIN.with_row_index("event_id")
    halves = pl.concat([log.filter(reward=1).select("event_id", reward=0.5)] * 2)
    joined = log.drop("reward").to_dict(), {"combine": "sum"}, halves
    assert on_log(calibrate, stored, *joined).slope == pytest.approx((1 / 3) / 0.5)
    assert on_log(tune, stored, *joined).designs[0].targets["t"].value == pytest.approx(0.625)
    with pytest.raises(InvalidInput, match="no table of outcomes"):
        on_log(tune, stored, *joined[:2])
