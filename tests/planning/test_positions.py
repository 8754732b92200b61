import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize

from propensity.stats.positions import PositionSums, RewardedSlots
from propensity.stats.rows import Pages

TRUE = 1 / np.arange(1, 5)
DEFAULT = 1 / np.log2(np.arange(2, 6))
ORDERS = np.array([[0, 1, 2, 3], [1, 0, 3, 2], [0, 2, 1, 4], [4, 1, 3, 0]])
CHANCES = np.array([0.4, 0.3, 0.2, 0.1])
RATES = np.array([0.2, 0.15, 0.1, 0.1, 0.05])


def placements_of(orders, chances):
    placements = np.zeros((len(RATES), orders.shape[1]))
    for order, chance in zip(orders, chances, strict=True):
        placements[order, np.arange(len(order))] += chance
    return placements


def clicks(rng, count, orders=ORDERS, chances=CHANCES):
    actions = orders[rng.choice(len(orders), count, p=chances)]
    page, positions = np.nonzero(rng.random(actions.shape) < RATES[actions] * TRUE)
    placements = placements_of(orders, chances)[actions[page, positions]]
    return RewardedSlots(positions, np.ones(len(page)), placements)


def pages_of(lengths, placements, weights=DEFAULT):
    positions = np.concatenate([np.arange(length) for length in lengths])
    starts = np.flatnonzero(positions == 0)
    return Pages(starts, positions, weights[positions], pl.Series(placements, dtype=pl.List(float)))


def test_two_positions_by_hand():
    """An even swap with 60 clicks on top and 20 below: the odds are 1/3, and log odds have the
    variance 1/60 + 1/20. Equal weights expect 40 and 40, with a variance of 20.
    """
    slots = RewardedSlots(np.repeat([0, 1], [60, 20]), np.ones(80), np.full((80, 2), 0.5))
    fit = PositionSums.of_slots(slots, np.ones(2)).fit(np.ones(2))
    assert fit.fitted == pytest.approx([1, 1 / 3])
    assert fit.stderr == pytest.approx([0, (1 / 60 + 1 / 20) ** 0.5 / 3])
    assert fit.p_value == pytest.approx(7.7442e-6, rel=1e-4)  # chi-square 20, one degree
    assert (fit.groups, fit.rewarded_slots) == ([[1, 2]], 80)


def test_one_pass_under_wrong_weights_finds_the_true_ones_within_its_errors():
    rng = np.random.default_rng(0)
    fits = [PositionSums.of_slots(clicks(rng, 8000), DEFAULT).fit(DEFAULT) for _ in range(200)]
    fitted, errors = (np.array([getattr(f, name) for f in fits]) for name in ("fitted", "stderr"))
    assert fitted.mean(axis=0) == pytest.approx(TRUE, rel=0.02)
    assert fitted.std(axis=0) == pytest.approx(errors.mean(axis=0), rel=0.15)
    assert np.mean([fit.p_value < 0.001 for fit in fits]) > 0.9


@pytest.mark.parametrize("chances", [CHANCES, np.array([0.997, 0.001, 0.001, 0.001])])
def test_right_weights_are_seldom_contradicted(chances):
    rng = np.random.default_rng(1)
    sums = (PositionSums.of_slots(clicks(rng, 1500, chances=chances), TRUE) for _ in range(400))
    p_values = np.array([each.fit(TRUE).p_value for each in sums])
    assert np.mean(p_values < 0.01) <= 0.015


def test_repeating_the_fit_gives_the_likeliest_weights():
    slots = clicks(np.random.default_rng(2), 2000)

    def surprise(logs):
        chances = slots.placements * np.exp(np.r_[0, logs])
        taken = chances[np.arange(len(chances)), slots.positions]
        return -np.log(taken / chances.sum(axis=1)).sum()

    weights = DEFAULT
    for _ in range(20):
        weights = np.array(PositionSums.of_slots(slots, weights).fit(weights).fitted)
    assert weights[1:] == pytest.approx(np.exp(minimize(surprise, np.zeros(3)).x), rel=1e-4)


def test_positions_that_were_never_mixed_have_no_fit():
    orders = np.array([[0, 1, 2, 3], [0, 2, 1, 3]])
    slots = clicks(np.random.default_rng(3), 50_000, orders, [0.5, 0.5])
    fit = PositionSums.of_slots(slots, DEFAULT).fit(DEFAULT)
    assert fit.groups == [[2, 3]]
    third = pytest.approx(DEFAULT[1] * 2 / 3, abs=3 * fit.stderr[2])
    assert fit.fitted == [None, DEFAULT[1], third, None]

    fixed = PositionSums.of_slots(clicks(np.random.default_rng(3), 99, orders, [1, 0]), DEFAULT)
    assert fixed.fit(DEFAULT)[1:5] == ([None] * 4, [None] * 4, [], None)


def test_pages_of_any_length_merge_in_any_order():
    placements = [[0.6, 0.4], [0.4, 0.6], [0.5, 0.3, 0.2], None, [0.1, 0.2, 0.7], [1.0]]
    rewards, events = np.array([1, np.nan, 2, 1, 1, 1]), np.array([3.0, 0, 1, 0, 0, 1])
    whole = PositionSums.of(pages_of([2, 3, 1], placements), rewards, events)
    first = PositionSums.of(pages_of([2], placements[:2]), rewards[:2], events[:2])
    rest = PositionSums.of(pages_of([3, 1], placements[2:]), rewards[2:], events[2:])
    by_hand = RewardedSlots(
        np.array([0, 0, 2, 0]),
        np.array([3.0, 2, 1, 1]),
        np.array([[0.6, 0.4, 0], placements[2], placements[4], [1, 0, 0]]),
    )
    for sums in (whole, first + rest, rest + PositionSums() + first):
        assert sums.pairs == pytest.approx(PositionSums.of_slots(by_hand, DEFAULT[:3]).pairs)
        assert (sums.rewarded_slots, sums.used) == (4, pytest.approx(DEFAULT[:3]))


def test_a_log_with_no_placements_or_no_rewards_tests_nothing():
    pages = pages_of([2], [[0.5, 0.5]] * 2)
    for sums in (
        PositionSums.of(pages._replace(placements=None), np.ones(2)),
        PositionSums.of(pages, np.zeros(2)),
    ):
        assert sums.fit() == (pytest.approx(DEFAULT[:2]), [None] * 2, [None] * 2, [], None, 0)
    assert PositionSums().fit() == ([], [], [], [], None, 0)
