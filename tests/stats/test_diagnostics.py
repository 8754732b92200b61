import numpy as np
import pytest

from propensity.stats.diagnostics import HISTOGRAM_BINS
from tests.stats.logs import checked, messages, target_of

ROWS = np.arange(5000)
ONES, CLICKS = np.ones(5000), 1.0 * (ROWS % 10 == 0)


def doubts_of(weights, rewards, **others):
    return messages(target_of(checked(weights, rewards, **others)))


@pytest.mark.parametrize(
    ("code", "weights", "rewards", "figure", "remedy"),
    [
        ("low_ess", ONES[:60], ONES[:60], "only 60,", "Log for longer"),
        ("low_ess", 20.0 * (ROWS < 250), 1.0 * (ROWS % 2), "only 250, from 5,000", "closer"),
        ("few_rewards", ONES, 1.0 * (ROWS < 29), "29 rows", "Go by the interval"),
        ("dominant_row", ONES, np.where(ROWS == 1, 500, CLICKS), "50%", "largest rewards"),
        ("mean_weight", 2 * ONES, CLICKS, "is 2 ", "each propensity"),
        ("mean_weight", ONES / 2, CLICKS, "is 0.5 ", "every action of the target"),
        ("no_overlap", 0 * ONES, CLICKS, "never takes", "spell the action ids"),
        ("impossible_estimate", 1.04 * ONES, ONES, "1.04", "Prefer SNIPW"),
    ],
)
def test_each_fault_gets_its_own_warning_with_a_remedy(code, weights, rewards, figure, remedy):
    found = doubts_of(weights, rewards)
    assert list(found) == [code]
    assert figure in found[code]
    assert remedy in found[code]


def test_one_heavy_row_dominates_even_with_no_reward():
    assert "dominant_row" in doubts_of(np.where(ROWS == 1, 2500, 0.5), CLICKS)


def test_uncovered_mass_is_told_once_and_explains_a_low_mean_weight():
    found = doubts_of(0.7 * ONES, CLICKS, uncovered=0.3 * ONES)
    assert list(found) == ["uncovered_mass"]
    assert "30%" in found["uncovered_mass"]


def test_sound_logs_get_no_warning():
    random = np.random.default_rng(0)
    for _ in range(100):
        weights = random.choice([0.25, 4.0], 5000, p=[0.8, 0.2])
        assert doubts_of(weights, 1.0 * (random.random(5000) < 0.05)) == {}


def histogram(weights):
    bins = target_of(checked(weights, np.zeros(len(weights)))).diagnostics.weight_histogram
    return [(each.low, each.high, each.rows) for each in bins]


def test_the_histogram_has_bins_that_double():
    assert histogram([0, 0.5, 0.99, 2, 3.9]) == [(0, 0, 1), (0.5, 1, 2), (1, 2, 0), (2, 4, 2)]


def test_the_histogram_gathers_the_smallest_weights():
    bins = histogram([1e-30, 1e-20, 1e6])
    assert (len(bins), bins[0][0], bins[0][2], bins[-1][2]) == (HISTOGRAM_BINS, 0, 2, 1)
