"""`calibrate` and `tune`, on files."""

import json

import numpy as np
import pytest

from propensity.model.errors import InvalidInput
from propensity.planning import sampling
from propensity.planning.calibrate import calibrate
from propensity.planning.slope import SlopeSums
from propensity.planning.tune import tune

TOP_3 = {"t": {"kind": "top_k", "k": 3}}
UNIFORM = {"t": {"kind": "uniform"}}


def codes(answer):
    return [notice.code for notice in answer.warnings]


def noisy_rows(rng, rows):
    """Signal and noise have variances 0.01 and 0.0025, so the best weight is 0.2."""
    rates = rng.normal(0.5, 0.1, rows).clip(0, 1)
    return rates + rng.normal(0, 0.05, rows), rng.binomial(1, rates).astype(float)


def test_the_weight_is_the_papers(experiment, on_log):
    estimates, rewards = noisy_rows(np.random.default_rng(0), 100_000)
    fit = on_log(calibrate, experiment({}), {"estimate": estimates, "reward": rewards})
    covariance = np.cov(estimates, rewards)
    assert fit.shrinkage == pytest.approx(1 - covariance[0, 1] / covariance[0, 0])
    assert fit.shrinkage == pytest.approx(0.2, abs=3 * fit.stderr)
    assert (fit.rows, fit.estimates, fit.warnings) == (100_000, "log", [])


def test_the_standard_error_is_the_spread_of_the_slope():
    rng, fits = np.random.default_rng(0), []
    for _ in range(1_000):
        sums = SlopeSums()
        for rows in (3, 400, 97):
            rates = rng.random(rows) ** 4
            sums.add(1e6 + rates, rng.binomial(1, rates).astype(float))
        fits.append(sums.fit()[:2])
    slopes, errors = np.transpose(fits)
    assert slopes.mean() == pytest.approx(1, abs=0.01)
    assert errors.mean() == pytest.approx(slopes.std(), rel=0.07)


def test_a_row_without_an_estimate_takes_the_stored_one(experiment, on_log):
    stored = experiment({"x": [0.1, 0.9], "*": [0.9, 0.1]})
    # Rewards average 0.25 where the estimate is 0.1 and 0.75 where it is 0.9: a slope of 0.625.
    rows = {
        "context": ["x"] * 8 + ["new"] * 32 + ["x"],
        "action": [0] * 4 + [1] * 4 + ([1] * 4 + [0] * 4) * 4 + [7],
        "reward": [1, 0, 0, 0, 1, 1, 1, 0] * 5 + [1],
    }
    fit = on_log(calibrate, stored, rows)
    assert (fit.shrinkage, fit.estimates) == (pytest.approx(0.375), "stored")
    assert (fit.rows, fit.skipped) == (40, 1)
    assert codes(fit) == ["fallback_rows", "rows_without_estimate", "stored_estimates", "imprecise"]
    mixed = on_log(calibrate, stored, rows | {"estimate": [0.1] + [None] * 40})
    assert (mixed.shrinkage, mixed.estimates) == (pytest.approx(0.375), "both")


@pytest.mark.parametrize(("rewards", "weight"), [([0, 1], 0), ([1, 0], 1)])
def test_the_weight_is_clipped(experiment, on_log, rewards, weight):
    fit = on_log(calibrate, experiment({}), {"estimate": [0.4, 0.6] * 20, "reward": rewards * 20})
    assert fit.shrinkage == weight
    assert ("estimates_inverted" in codes(fit)) == bool(weight)


@pytest.mark.parametrize(
    ("columns", "code"),
    [
        ({"estimate": [0.1, 0.2], "reward": [0, 1]}, "too_few_rows"),
        ({"estimate": [0.1] * 40, "reward": [0, 1] * 20}, "constant_estimates"),
        ({"estimate": [0.1, 0.2] * 20, "reward": [0] * 40}, "constant_rewards"),
        ({"estimate": [0.1, 1e200] * 20, "reward": [0, 1] * 20}, "bad_rows"),
        ({"action": [0, 1] * 20, "reward": [0, 1] * 20}, "missing_column"),
        ({"context": ["y"] * 40, "action": [0, 1] * 20, "reward": [0, 1] * 20}, "bad_rows"),
    ],
)
def test_calibration_refuses_what_it_cannot_fit(experiment, on_log, columns, code):
    with pytest.raises(InvalidInput) as refusal:
        on_log(calibrate, experiment({"x": [0.1, 0.9]}), columns)
    assert refusal.value.code == code


def test_tuning_follows_the_formula_row_by_row(experiment, on_log):
    stored = experiment({"*": [0.5, 0.2, 0.1]}, targets=UNIFORM, design={"kind": "top_k", "k": 1})
    without_first = json.dumps({"exclude": ["a000000"]})
    rows = {
        "action": [0, 1, 1, 2],
        "propensity": [0.5, 0.25, 0.5, 0.5],
        "reward": [1, 1, 2, 0],
        "eligibility": ["all", "all", without_first, without_first],
    }
    plan = on_log(tune, stored, rows)
    (greedy,) = (entry.targets["t"] for entry in plan.designs if entry.current)
    # Greedy takes the actions of rows 1 and 3, where the target has 1/3 and 1/2, and not row 2's.
    mean, second_moment = (2 / 3 + 2) / 4, (2 / 9 + 2) / 4
    assert greedy.bias == pytest.approx(-(4 / 3) / 4)
    assert greedy.variance == pytest.approx((second_moment - mean**2) / 4)
    assert greedy.uncovered_mass == pytest.approx((2 / 3 + 1 / 2) / 2)
    assert (plan.n, plan.basis) == (4, "log")
    assert "few_rewarded_rows" in codes(plan)


def uniform_log(rng, rates, rows):
    contexts, actions = rng.integers(rates.shape, size=(rows, 2)).T
    return {
        "context": [f"u{at}" for at in contexts],
        "action": actions,
        "propensity": np.full(rows, 1 / rates.shape[1]),
        "reward": rng.binomial(1, rates[contexts, actions]),
    }


@pytest.mark.parametrize(("contexts", "budget", "within"), [(4, 2_000, 0.04), (3_000, 1_000, 0.15)])
def test_tuning_on_a_long_log_finds_what_the_truth_gives(
    experiment, on_log, ask, monkeypatch, contexts, budget, within
):
    rng = np.random.default_rng(0)
    rates = 0.3 * rng.random((contexts, 8)) ** 2
    estimates = (rates * rng.normal(1, 0.3, rates.shape)).clip(0.001, 1)
    numbers = {f"u{at}": {"estimates": estimates[at], "true": rates[at]} for at in range(contexts)}
    stored = experiment(numbers, targets=TOP_3)
    monkeypatch.setattr(sampling, "MAX_CONTEXTS", budget)
    plan = on_log(tune, stored, uniform_log(rng, rates, 100_000), n=5_000, margin=0.01)
    assert plan.contexts.sampled == ("contexts_sampled" in codes(plan)) == (contexts > budget)
    assert plan.contexts.used <= budget

    monkeypatch.setattr(sampling, "MAX_CONTEXTS", contexts)
    designs = [entry.design.model_dump() for entry in plan.designs]
    truth = ask(stored, n=5_000, margin=0.01, truth="true", designs=designs)
    for found, true in zip(plan.designs, truth.designs, strict=True):
        assert found.mse == pytest.approx(true.mse, rel=within), found.label
        assert found.logging_value == pytest.approx(true.logging_value, rel=within), found.label
    assert next(entry.design.k for entry in plan.designs if entry.design.kind == "top_k") == 3


def test_a_tuned_design_needs_a_clear_lead_on_a_log(experiment, on_log):
    stored = experiment({"*": [0.3, 0.2]}, targets=UNIFORM)

    def recommended(first_clicks):
        rewards = [1] * first_clicks + [0] * (100 - first_clicks) + [1] * 10 + [0] * 90
        rows = {"action": [0] * 100 + [1] * 100, "propensity": [0.5] * 200, "reward": rewards}
        plan = on_log(tune, stored, rows)
        assert min(plan.designs, key=lambda entry: entry.mse).tuned
        return next(entry for entry in plan.designs if entry.design == plan.recommended)

    assert not recommended(first_clicks=18).tuned
    assert recommended(first_clicks=90).tuned


def test_a_log_that_misses_part_of_a_target_is_flagged(experiment, on_log):
    stored = experiment({"*": [0.5, 0.2]}, targets=UNIFORM)
    plan = on_log(tune, stored, {"action": [0, 0], "propensity": [1, 1], "reward": [0, 1]})
    assert "poor_overlap" in codes(plan)


def test_extreme_rows_give_a_finite_plan(experiment, on_log):
    stored = experiment({"*": [0.5, 0.2, 0.1]}, targets=UNIFORM)
    rows = {"action": [0, 1, 2], "propensity": [1e-100, 1, 1e-100], "reward": [-1e30, 1, 1e30]}
    plan = on_log(tune, stored, rows, margin=0.1)
    assert json.loads(json.dumps(plan.model_dump(), allow_nan=False))["n"] == 3


@pytest.mark.parametrize(
    ("targets", "changes", "code"),
    [
        ({}, {}, "no_targets"),
        (UNIFORM, {"reward": [0]}, "no_rewards"),
        (UNIFORM, {"action": [9]}, "no_overlap"),
        (UNIFORM, {"eligibility": ["inline"]}, "bad_rows"),
    ],
)
def test_tuning_refuses_a_log_that_says_nothing(experiment, on_log, targets, changes, code):
    rows = {"action": [0], "propensity": [0.5], "reward": [1]} | changes
    with pytest.raises(InvalidInput) as refusal:
        on_log(tune, experiment({"*": [0.5, 0.2]}, targets=targets), rows)
    assert refusal.value.code == code
