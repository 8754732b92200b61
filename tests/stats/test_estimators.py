from fractions import Fraction
from math import sqrt

import numpy as np
import pytest
from estimators.bandits import ips, snips
from scipy import stats

from tests.stats.logs import checked, target_of

WIDE = (-20.0, 20.0)


def random_columns(rows, seed=0):
    random = np.random.default_rng(seed)
    return {
        "weights": random.exponential(size=rows) * (random.random(rows) < 0.8),
        "rewards": random.normal(1, 3, rows),
        "estimates": random.random(rows),
        "direct": random.random(rows),
        "uncovered": random.random(rows) / 100,
    }


def weights_and_rewards(rows):
    columns = random_columns(rows)
    return columns["weights"], columns["rewards"]


def test_four_rows_worked_on_paper():
    rows = checked([0.5, 3, 0, 0.5], [1, 1, 0, 0], estimates=[0.4, 0.8, 0.1, 0.4], direct=[0.7] * 4)
    found = target_of(rows)
    assert found.ipw.estimate == 3.5 / 4
    assert found.ipw.stderr == pytest.approx(sqrt((9.25 - 3.5**2 / 4) / 3 / 4))
    assert found.snipw.estimate == pytest.approx(3.5 / 4)
    assert found.dr.estimate == pytest.approx(0.7 + (0.3 + 0.6 + 0 - 0.2) / 4)
    assert found.diagnostics.ess == pytest.approx(4**2 / 9.5)


def test_estimates_and_standard_errors_match_the_textbook_formulas():
    columns = random_columns(500)
    w, r = columns["weights"], columns["rewards"]
    ratio = (w * r).sum() / w.sum()
    dr = columns["direct"] + w * (r - columns["estimates"])
    expected = {
        "ipw": ((w * r).mean(), stats.sem(w * r)),
        "snipw": (ratio, stats.sem(w * (r - ratio)) / w.mean()),  # the delta method
        "dr": (dr.mean(), stats.sem(dr)),
    }
    target = target_of(checked(**columns), span=WIDE)
    for name, numbers in expected.items():
        found = getattr(target, name)
        assert (found.estimate, found.stderr) == pytest.approx(numbers)


def test_estimates_match_vw_estimators():
    w, r = weights_and_rewards(300)
    found = target_of(checked(w, r), span=WIDE)
    for ours, theirs in ((found.ipw, ips.Estimator()), (found.snipw, snips.Estimator())):
        for weight, reward in zip(w, r, strict=True):
            theirs.add_example(0.01, reward, 0.01 * weight)
        assert ours.estimate == pytest.approx(theirs.get())


def test_dr_is_ipw_with_estimates_of_zero_and_exact_with_perfect_ones():
    w, r = weights_and_rewards(200)
    blind = target_of(checked(w, r, estimates=0 * r, direct=0 * r), span=WIDE)
    assert blind.dr.interval == pytest.approx(blind.ipw.interval)
    perfect = target_of(checked(w, r, estimates=r, direct=np.full(200, 0.3)), span=WIDE)
    assert perfect.dr.estimate == pytest.approx(0.3)
    assert target_of(checked(w, r), span=WIDE).dr is None


def test_the_difference_is_paired_and_so_narrower_than_either_value():
    random = np.random.default_rng(0)
    mine, rewards = random.exponential(size=5000), 1.0 * (random.random(5000) < 0.3)
    theirs = mine * random.uniform(0.9, 1.1, 5000)
    target = target_of(checked(mine, rewards, baseline=theirs))
    found, paired = target.versus_baseline, stats.ttest_rel(mine * rewards, theirs * rewards)
    assert found.estimate / found.stderr == pytest.approx(paired.statistic)
    assert found.interval == pytest.approx(paired.confidence_interval(), abs=found.stderr / 2)
    assert found.stderr < target.ipw.stderr / 10


@pytest.mark.parametrize("thinned", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_sums_of_chunks_merge_in_any_order_to_those_of_the_whole(seed, thinned):
    random, columns = np.random.default_rng(seed), random_columns(400, seed)
    columns["baseline"] = np.ones(400)
    if thinned:
        columns["events"] = random.uniform(1, 9, 400)
    parts = np.split(random.permutation(400), [0, 1, 2, *sorted(random.integers(2, 400, 5))])
    chunks = [checked(**{name: each[part] for name, each in columns.items()}) for part in parts]
    merged, whole = target_of(*chunks, span=WIDE), target_of(checked(**columns), span=WIDE)
    for name in ("ipw", "snipw", "dr", "versus_baseline", "versus_baseline_snipw"):
        ours, theirs = (
            [found.estimate, found.stderr, *found.interval]
            for found in (getattr(merged, name), getattr(whole, name))
        )
        assert ours == pytest.approx(theirs)
    for name in ("max_weight", "rewarded_rows", "weight_histogram"):
        assert getattr(merged.diagnostics, name) == getattr(whole.diagnostics, name)
    assert merged.diagnostics.uncovered_mass == pytest.approx(whole.diagnostics.uncovered_mass)


def test_a_large_offset_costs_no_precision():
    values = 1e9 + np.random.default_rng(0).random(1000)
    exact = list(map(Fraction, values))
    mean = sum(exact) / 1000
    stderr = sqrt(sum((value - mean) ** 2 for value in exact) / 999 / 1000)
    merged = target_of(*(checked(np.ones(len(part)), part) for part in np.split(values, [300])))
    assert merged.ipw.stderr == pytest.approx(stderr, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_rewards_unit_only_scales_the_answer(unit):
    w, r = weights_and_rewards(200)
    plain = target_of(checked(w, r), span=WIDE).ipw
    scaled = target_of(checked(w, r * unit), span=(-20 * unit, 20 * unit)).ipw
    assert [end / unit for end in scaled.interval] == pytest.approx(plain.interval)


def test_negated_rewards_mirror_the_interval():
    w, r = weights_and_rewards(200)
    low, high = target_of(checked(w, r), span=(-10, 20)).ipw.interval
    assert target_of(checked(w, -r), span=(-20, 10)).ipw.interval == pytest.approx((-high, -low))
