from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

from benchmarks.coverage.rows import CASES, study
from propensity.stats.intervals import Interval
from tests.stats.logs import checked, target_of

CLICKS = Interval(0.0, 1.0)
VALUES = ("IPW", "SNIPW", "DR")
DIFFERENCES = tuple(f"{name} {kind}" for name in VALUES for kind in ("difference", "lift"))
LOGS = 400


class Found(NamedTuple):
    estimate: float
    stderr: float | None
    interval: Interval


def ipw(weights, rewards, level=0.95, span=CLICKS, **others):
    found = target_of(checked(weights, rewards, **others), span=span, level=level).ipw
    return Found(found.estimate, found.stderr, Interval(*found.interval))


@cache
def outcomes(case):
    return study(CASES[case], LOGS)


@pytest.mark.parametrize("case", range(len(CASES)))
def test_every_interval_covers_the_truth(case):
    assert min(outcomes(case)[name].coverage for name in VALUES + DIFFERENCES) >= 0.93


def test_the_same_study_catches_the_normal_interval_out_on_rare_clicks():
    assert outcomes(2)["normal IPW"].coverage < 0.9


@pytest.mark.parametrize("name", [*VALUES, "IPW difference"])
def test_a_well_logged_interval_is_little_wider_than_the_normal_one(name):
    assert outcomes(0)[name].median_width <= 1.15 * outcomes(0)[f"normal {name}"].median_width


def test_intervals_cover_with_rewards_of_both_signs():
    random = np.random.default_rng(0)
    span, truth, hits = Interval(-5.0, 40.0), 0.02 * 40 - 0.1 * 5, 0
    for _ in range(200):
        weights = random.choice([0.25, 4.0], 300, p=[0.8, 0.2])
        rewards = random.choice([40, -5, 0], 300, p=[0.02, 0.1, 0.88])
        low, high = ipw(weights, rewards, span=span).interval
        hits += low <= truth <= high
    assert hits >= 0.93 * 200


def test_the_upper_end_is_fay_and_feuers():
    random = np.random.default_rng(0)
    weights, rewards = random.exponential(size=2000), random.random(2000) < 0.02
    terms, jump = weights * rewards, weights.max()
    mean, variance = terms.sum() + jump, 2000 * terms.var(ddof=1) + jump**2
    upper = stats.gamma.ppf(0.975, mean**2 / variance, scale=variance / mean) / 2000
    mean, variance = terms.sum(), 2000 * terms.var(ddof=1)
    lower = stats.gamma.ppf(0.025, mean**2 / variance, scale=variance / mean) / 2000
    found = ipw(weights, rewards).interval
    assert found.high == pytest.approx(upper)
    assert 0.99 * lower < found.low < lower


def test_no_clicks_give_the_exact_poisson_bound_and_no_standard_error():
    estimate, stderr, interval = ipw(np.ones(1000), np.zeros(1000))
    assert (estimate, stderr) == (0, None)
    assert interval == pytest.approx((0, -np.log(0.025) / 1000))


@pytest.mark.parametrize("reward", [1.0, 0.3])
def test_constant_rewards_give_an_interval_that_narrows_with_more_rows(reward):
    short, long = (ipw(np.ones(rows), np.full(rows, reward)) for rows in (50, 5000))
    assert short.stderr is None
    assert short.interval.low < long.interval.low < reward <= long.interval.high
    assert short.interval.low == pytest.approx(reward * stats.binomtest(50, 50).proportion_ci().low)


@pytest.mark.parametrize("reward", [0, 1])
def test_one_row_rules_nothing_out(reward):
    assert ipw([1], [reward]) == (reward, None, (0, 1))


def test_a_target_that_takes_no_logged_action_could_have_any_value():
    assert ipw([0] * 500, [1] * 500).interval == CLICKS


def test_a_higher_level_gives_a_wider_interval():
    rewards = np.arange(1000) % 10 == 0
    (a, b), (c, d) = (ipw(np.ones(1000), rewards, level).interval for level in (0.8, 0.99))
    assert c < a < 0.1 < b < d


def test_uncovered_mass_widens_the_interval_by_all_that_it_might_earn():
    weights, rewards = np.full(1000, 0.8), np.arange(1000) % 10 == 0
    low, high = ipw(weights, rewards).interval
    widened = ipw(weights, rewards, uncovered=np.full(1000, 0.2)).interval
    assert widened == pytest.approx((low, high + 0.2))
