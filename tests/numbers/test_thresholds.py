"""Each warning just within and just past its limit, with the figure that it gives."""

from math import log, log1p

import polars as pl
import pytest

import propensity
from tests.numbers.logs import codes, evaluated, message, unit


def weighted(weights, rewards=None, **columns):
    """The result for a target with these weights. By default every row has a reward of 0.5."""
    log = {"propensity": 2**-10, "target_t": [weight * 2**-10 for weight in weights]}
    log["reward"] = [float(reward) for reward in rewards or [0.5] * len(weights)]
    return propensity.evaluate(pl.DataFrame(log | columns)).to_dict()["targets"]["t"]


def assert_warns(part, code, figure):
    """With no figure, there must be no such warning."""
    assert figure in message(part, code) if figure else code not in codes(part)


@pytest.mark.parametrize(
    ("taken", "rows", "figure"),
    [
        (100, 100, None),
        (99, 99, "only 99, from 99 rows"),
        (200, 1_999, None),
        (200, 2_001, "only 200, from 2,001 rows"),
        (1_001, 20_000, None),
        (999, 20_000, "only 999,"),
    ],
)
def test_a_low_effective_sample(taken, rows, figure):
    assert_warns(weighted([rows / taken] * taken + [0] * (rows - taken)), "low_ess", figure)


@pytest.mark.parametrize(
    ("mean", "spread", "uncovered", "figure"),
    [
        (1.049, 0, 0, None),
        (1.051, 0, 0, "is 1.05 where it should be near 1,"),
        (0.949, 0, 0, "every action of the target"),
        # The standard error of the mean weight is 0.5 / √100.
        (1.17, 0.5, 0, None),
        (1.18, 0.5, 0, "were filtered out."),
        (0.76, 0, 0.2, None),
        (0.74, 0, 0.2, "near 0.8,"),
    ],
)
def test_a_mean_weight_that_is_off(mean, spread, uncovered, figure):
    weights = [mean - spread, mean + spread] * 50 + [mean]
    assert_warns(weighted(weights, uncovered_t=float(uncovered)), "mean_weight", figure)


@pytest.mark.parametrize(("rows", "is_told"), [(1, False), (2, True)])
def test_one_row_has_no_mean_weight_to_speak_of(rows, is_told):
    assert ("mean_weight" in codes(weighted([3] * rows))) == is_told


@pytest.mark.parametrize(("clicks", "figure"), [(30, None), (29, "on 29 rows"), (1, "on 1 row ")])
def test_few_rewards(clicks, figure):
    found = weighted([0, 2] + [1] * 98, [1] + [1] * clicks + [0] * (99 - clicks))
    assert_warns(found, "few_rewards", figure)


@pytest.mark.parametrize(
    ("weights", "rewards", "figure"),
    [
        ([1] * 6, [1.2, 1, 1, 1, 1, 1], None),
        ([1] * 6, [-1.3, 1, 1, -1, 1, 1], "makes up 21%"),
        ([1.3, 1, 1, 1, 1, 1], [0] * 6, "makes up 21%"),
        ([1] * 5, [9, 1, 1, 1, 1], None),
    ],
)
def test_a_dominant_row(weights, rewards, figure):
    assert_warns(weighted(weights, rewards), "dominant_row", figure)


@pytest.mark.parametrize(
    ("weight", "reward", "figure"),
    [
        (1, 1, None),
        (1, -2, None),
        (1.001, 1, "1.001, is outside the rewards' range of 0 to 1"),
        (1.001, -2, "-2.002, is outside the rewards' range of -2 to 1"),
    ],
)
def test_an_impossible_estimate(weight, reward, figure):
    assert_warns(weighted([weight] * 9, [reward] * 9), "impossible_estimate", figure)


@pytest.mark.parametrize(
    ("estimates", "figure"),
    [((-1.39, 3.39), None), ((-1.41, 3), "from -1.41 to 3,"), ((0, 3.41), "run from -1 to 3,")],
)
def test_estimates_may_stray_by_a_tenth_of_the_range(estimates, figure):
    rows = [{"action": a, "propensity": 0.5, "reward": r} for a, r in (("a", -1), ("b", 3))]
    table = pl.DataFrame({"action": ["a", "b"], "estimate": map(float, estimates)})
    answer = evaluated(rows, target=table.select("action"), estimates=table)
    assert_warns(answer, "estimates_out_of_range", figure)


@pytest.mark.parametrize(
    ("heavy", "alone", "figure"),
    [(2, 49, None), (2, 48, "count as 48 of"), (27, 60, "count as 10 of"), (26, 60, None)],
)
def test_few_units(heavy, alone, figure):
    # With one user of 27 rows the effective number is 87² / (27² + 60) = 9.6, and with 26, 10.05.
    users = [unit(0)] * heavy + [None] * alone
    rows = [{"user": user, "propensity": 1, "target_t": 1, "reward": 1} for user in users]
    assert_warns(evaluated(rows), "few_units", figure)


@pytest.mark.parametrize(("count", "weight"), [(400, 1), (400, 3), (40_000, 1)])
def test_the_fewest_rows_of_an_action_that_show_wrong_propensities(count, weight):
    def is_wrong(taken):
        """Both claim a half. A bet on 1/p > 1 must grow by 2 actions / 0.5% false alarms."""
        excess = 2 * taken - count
        return excess - count * log1p(excess / count) > log(2 / 0.005) and excess > 0.05 * count

    fewest = next(filter(is_wrong, range(count // 2, count)))
    for taken, figure in ((fewest - 1, None), (fewest, f"taken {2 * fewest / count:.3g} times")):
        actions = ["a"] * taken + ["b"] * (count - taken)
        log_ = {"action": actions, "propensity": 0.5, "target_t": 0.5, "reward": 1, "k": weight}
        options = {"row_weight": "k"} if weight > 1 else {}
        answer = propensity.evaluate(pl.DataFrame(log_), **options).to_dict()
        assert_warns(answer, "wrong_propensities", figure)


@pytest.mark.parametrize(
    ("propensity_", "rows", "figure"),
    [(1, 30, None), (1, 31, "25% of"), (0.25, 91, None), (0.25, 92, "log's 92 rows: 'b'")],
)
def test_the_fewest_rows_that_show_an_action_never_to_occur(propensity_, rows, figure):
    # A quarter of the rows must exceed ln(2 actions / 0.1%) = 7.6, times the largest weight or 1.
    table = pl.DataFrame({"action": ["a", "b"], "probability": [0.75, 0.25]})
    answer = evaluated(
        [{"action": "a", "propensity": propensity_, "reward": 1}] * rows, target=table
    )
    assert_warns(answer["targets"]["target"], "unseen_actions", figure)


@pytest.mark.parametrize("users", [4_096, 30_000])
def test_units_are_counted_exactly_up_to_4096_and_then_to_two_digits(users):
    log_ = pl.DataFrame({"user": [*range(users)] * 2, "propensity": 1, "target_t": 1, "reward": 1})
    found = propensity.evaluate(log_).to_dict()["units"]
    assert found == pytest.approx(users, rel=0.05 * (users > 4_096))
    assert found % 1_000 == users % 1_000
