"""Intervals where users come back."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from benchmarks.coverage import users
from tests.stats.logs import evaluated, messages

# The targets' probabilities of the actions a and b, and the estimates of their rewards.
POLICIES = {"old": np.array([0.9, 0.1]), "new": np.array([0.3, 0.7])}
ESTIMATES = np.array([0.4, 0.5])
TABLES = {
    "target": pl.DataFrame(
        {"action": ["a", "b"]} | {f"target_{n}": p for n, p in POLICIES.items()}
    ),
    "estimates": pl.DataFrame({"action": ["a", "b"], "estimate": ESTIMATES}),
    "baseline": "old",
}


def visits(count, rows):
    """Each user has a click rate for each action."""
    random = np.random.default_rng(0)
    who, shown = random.integers(count, size=rows), random.integers(2, size=rows)
    clicks = random.random(rows) < random.uniform(0.2, 0.8, (count, 2))[who, shown]
    columns = {"user": who, "action": np.array(["a", "b"])[shown], "reward": 1.0 * clicks}
    return pl.DataFrame(columns).with_columns(propensity=0.5)


def linearised(log, estimator, policy):
    """The estimate, and each row's share in its error."""
    shown, r = (log["action"] == "b").cast(int).to_numpy(), log["reward"].to_numpy()
    w = policy[shown] / 0.5
    if estimator == "snipw":
        value = w @ r / w.sum()
        return value, w * (r - value) / w.sum()
    terms = w * r if estimator == "ipw" else policy @ ESTIMATES + w * (r - ESTIMATES[shown])
    return terms.mean(), (terms - terms.mean()) / len(r)


def sandwich(shares, clusters):
    """Liang and Zeger's standard error."""
    sums = np.bincount(np.unique(clusters, return_inverse=True)[1], shares)
    return np.sqrt(len(sums) / (len(sums) - 1) * sums @ sums)


@pytest.mark.parametrize("estimator", ["ipw", "snipw", "dr"])
@pytest.mark.parametrize("unit", ["user", "row", "user, where named"])
def test_values_and_differences_have_the_sandwich_standard_error(estimator, unit):
    log = visits(20, 2_000)
    clusters = np.arange(2_000) if unit == "row" else log["user"].to_numpy()
    if unit == "user, where named":
        clusters = np.where(clusters < 15, clusters, 100 + np.arange(2_000))
        log = log.with_columns(user=pl.when(pl.col("user") < 15).then("user"))
    answer = evaluated(log, **TABLES, **({"unit": "row"} if unit == "row" else {}))
    (new, mine), (old, theirs) = (linearised(log, estimator, POLICIES[n]) for n in ("new", "old"))
    target = answer.targets["new"]
    gap = getattr(target, f"versus_baseline_{estimator}".removesuffix("_ipw"))
    value = getattr(target, estimator)
    assert (value.estimate, value.stderr) == pytest.approx((new, sandwich(mine, clusters)))
    expected = new - old, sandwich(mine - theirs, clusters)
    assert (gap.estimate, gap.stderr) == pytest.approx(expected)


def test_with_more_users_than_buckets_the_standard_error_is_nearly_the_sandwich():
    log = visits(20_000, 200_000)
    answer = evaluated(log, **TABLES)
    _, shares = linearised(log, "ipw", POLICIES["new"])
    expected = sandwich(shares, log["user"].to_numpy())
    assert answer.targets["new"].ipw.stderr == pytest.approx(expected, rel=0.035)
    assert expected > 1.1 * sandwich(shares, np.arange(200_000))
    assert (answer.units, answer.columns["unit"]) == (pytest.approx(20_000, rel=0.05), "user")


def test_few_users_get_a_wider_interval_and_a_warning():
    means = 100 + np.arange(8.0)
    log = pl.DataFrame({"user": np.tile(np.arange(8), 500), "reward": np.tile(means, 500)})
    answer = evaluated(log.with_columns(propensity=1, target_t=1), reward_max=200)
    # The lower end joins Student's margin with the exact bound for a kind of user that never came.
    unusual = 2 * means.std() / 8
    margin = np.hypot(stats.t.ppf(0.975, 7) * stats.sem(means), -np.log(0.025) * unusual)
    assert 103.5 - answer.targets["t"].ipw.interval[0] == pytest.approx(margin, rel=0.01)
    assert "8 different units" in messages(answer)["few_units"]


def test_one_users_rows_tell_nothing_of_other_users():
    answer = evaluated(visits(1, 5_000), **TABLES).targets["new"]
    assert (answer.ipw.interval, answer.versus_baseline.verdict) == ((0, 1), "undecided")


def test_contexts_that_act_like_users_are_named_with_the_widening():
    log = visits(100, 20_000).rename({"user": "context"})
    gap = linearised(log, "ipw", POLICIES["new"])[1] - linearised(log, "ipw", POLICIES["old"])[1]
    widest = max(
        sandwich(shares, log["context"].to_numpy()) / sandwich(shares, np.arange(20_000))
        for shares in (gap, *(linearised(log, "ipw", p)[1] for p in POLICIES.values()))
    )
    assert f"up to {widest:.1f} times" in messages(evaluated(log, **TABLES))["dependent_rows"]
    assert messages(evaluated(log, **TABLES, unit="context")) == {}


@pytest.mark.parametrize(
    "case",
    [
        users.Case("", 300),
        users.Case("", 30),
        users.Case("", 30, times=30),
        users.Case("", 300, heavy_share=0.1),
    ],
)
def test_intervals_cover_where_those_by_row_do_not(case):
    by_user, by_row = users.coverage(case, 200)
    assert min(found.coverage for name, found in by_user.items() if "normal" not in name) >= 0.93
    assert by_row["IPW"].coverage < 0.92


def test_users_who_come_once_cost_no_width():
    assert users.widening(users.Case("", 3_000, once=True), 50).max() <= 1.05
