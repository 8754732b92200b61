from fractions import Fraction
from math import sqrt

import numpy as np
import pytest
from scipy import stats

from propensity.stats import estimators
from propensity.stats.intervals import Interval
from propensity.stats.means import Mean
from propensity.stats.sums import DifferenceSums, TargetRows, TargetSums

CLICKS = Interval(0.0, 1.0)
ESTIMATORS = (estimators.ipw, estimators.snipw, estimators.doubly_robust)


def sums_of(weights, rewards, **others):
    arrays = {"weights": weights, "rewards": rewards, **others}
    return TargetSums.of(TargetRows(**{k: np.array(v, float) for k, v in arrays.items()}))


def random_rows(rows, seed=0):
    random = np.random.default_rng(seed)
    return TargetRows(
        weights=random.exponential(size=rows) * (random.random(rows) < 0.8),
        rewards=random.normal(1, 3, rows),
        estimates=random.random(rows),
        direct=random.random(rows),
        uncovered=random.random(rows) / 100,
    )


def test_four_rows_worked_on_paper():
    sums = sums_of([0.5, 3, 0, 0.5], [1, 1, 0, 0], estimates=[0.4, 0.8, 0.1, 0.4], direct=[0.7] * 4)
    ipw, snipw, dr = (estimator(sums, CLICKS, 0.95) for estimator in ESTIMATORS)
    assert ipw.estimate == 3.5 / 4
    assert ipw.stderr == pytest.approx(sqrt((9.25 - 3.5**2 / 4) / 3 / 4))
    assert snipw.estimate == pytest.approx(3.5 / 4)
    assert dr.estimate == pytest.approx(0.7 + (0.3 + 0.6 + 0 - 0.2) / 4)
    assert sums.snipw.whole.effective_rows == pytest.approx(4**2 / 9.5)


def test_estimates_and_standard_errors_match_the_textbook_formulas():
    rows = random_rows(500)
    w, r = rows.weights, rows.rewards
    ratio = (w * r).sum() / w.sum()
    dr = rows.direct + w * (r - rows.estimates)
    expected = [
        ((w * r).mean(), stats.sem(w * r)),
        (ratio, stats.sem(w * (r - ratio)) / w.mean()),  # the delta method
        (dr.mean(), stats.sem(dr)),
    ]
    for estimator, numbers in zip(ESTIMATORS, expected, strict=True):
        assert estimator(TargetSums.of(rows), Interval(-20, 20), 0.95)[:2] == pytest.approx(numbers)


def test_estimates_match_vw_estimators():
    pytest.importorskip("estimators", reason="vw-estimators comes with the bench extra")
    from estimators.bandits import ips, snips

    rows = random_rows(300)
    for ours, theirs in ((estimators.ipw, ips.Estimator()), (estimators.snipw, snips.Estimator())):
        for weight, reward in zip(rows.weights, rows.rewards, strict=True):
            theirs.add_example(0.01, reward, 0.01 * weight)
        found = ours(TargetSums.of(rows), Interval(-20, 20), 0.95)
        assert found.estimate == pytest.approx(theirs.get())


def test_dr_is_ipw_with_estimates_of_zero_and_exact_with_perfect_ones():
    w, r = random_rows(200)[:2]
    blind = sums_of(w, r, estimates=0 * r, direct=0 * r)
    span = Interval(-20, 20)
    assert estimators.doubly_robust(blind, span, 0.95) == estimators.ipw(blind, span, 0.95)
    perfect = sums_of(w, r, estimates=r, direct=np.full(200, 0.3))
    assert estimators.doubly_robust(perfect, span, 0.95).estimate == pytest.approx(0.3)
    assert estimators.doubly_robust(sums_of(w, r), span, 0.95) is None


def test_the_difference_is_paired_and_so_narrower_than_either_value():
    random = np.random.default_rng(0)
    mine, rewards = random.exponential(size=5000), 1.0 * (random.random(5000) < 0.3)
    theirs = mine * random.uniform(0.9, 1.1, 5000)
    target, baseline = sums_of(mine, rewards), sums_of(theirs, rewards)
    pair = DifferenceSums.of(mine - theirs, rewards)
    found = estimators.difference(pair, target, baseline, CLICKS, 0.95)
    paired = stats.ttest_rel(mine * rewards, theirs * rewards)
    assert found.estimate / found.stderr == pytest.approx(paired.statistic)
    assert found.interval == pytest.approx(paired.confidence_interval(), abs=found.stderr / 2)
    assert found.stderr < estimators.ipw(target, CLICKS, 0.95).stderr / 10


@pytest.mark.parametrize("thinned", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_sums_of_chunks_merge_in_any_order_to_those_of_the_whole(seed, thinned):
    random = np.random.default_rng(seed)
    rows = random_rows(400, seed)._replace(events=random.uniform(1, 9, 400) if thinned else None)
    parts = np.split(random.permutation(400), [0, 1, 2, *sorted(random.integers(2, 400, 5))])
    chunks = [TargetRows(*(a if a is None else a[part] for a in rows)) for part in parts]
    whole, merged = TargetSums.of(rows), sum(map(TargetSums.of, chunks), TargetSums())
    for estimator in ESTIMATORS:
        ours, theirs = (estimator(sums, Interval(-20, 20), 0.9) for sums in (merged, whole))
        assert [*ours[:2], *ours.interval] == pytest.approx([*theirs[:2], *theirs.interval])
    for name in ("rows", "max_weight", "largest_term", "rewarded_rows", "octaves"):
        assert getattr(merged, name) == getattr(whole, name)
    assert merged.uncovered_mass == pytest.approx(whole.uncovered_mass)
    pairs = (DifferenceSums.of(c.weights - 1, c.rewards, c.events) for c in chunks)
    ours, theirs = sum(pairs, DifferenceSums()), DifferenceSums.of(rows.weights - 1, *rows[1:3])
    assert ours.terms.whole.stderr == pytest.approx(theirs.terms.whole.stderr)
    assert ours.largest_excess == theirs.largest_excess
    assert ours.largest_shortfall == theirs.largest_shortfall


def test_a_large_offset_costs_no_precision():
    values = 1e9 + np.random.default_rng(0).random(1000)
    exact = list(map(Fraction, values))
    mean = sum(exact) / 1000
    stderr = sqrt(sum((value - mean) ** 2 for value in exact) / 999 / 1000)
    merged = Mean.of(values[:300]) + Mean.of(values[300:])
    assert merged.stderr == pytest.approx(stderr, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_rewards_unit_only_scales_the_answer(unit):
    w, r = random_rows(200)[:2]
    plain = estimators.ipw(sums_of(w, r), Interval(-20, 20), 0.95)
    scaled = estimators.ipw(sums_of(w, r * unit), Interval(-20 * unit, 20 * unit), 0.95)
    assert [end / unit for end in scaled.interval] == pytest.approx(plain.interval)


def test_negated_rewards_mirror_the_interval():
    w, r = random_rows(200)[:2]
    low, high = estimators.ipw(sums_of(w, r), Interval(-10, 20), 0.95).interval
    mirrored = estimators.ipw(sums_of(w, -r), Interval(-20, 10), 0.95).interval
    assert mirrored == pytest.approx((-high, -low))
