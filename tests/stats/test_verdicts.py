"""Anytime intervals, lifts, verdicts, and how much longer to log."""

from datetime import date, timedelta
from math import ceil, log, sqrt

import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

from benchmarks.coverage import looks, winners
from propensity.stats.looks import anytime_z
from tests.stats.logs import arms, evaluated, messages

Z = stats.norm.ppf(0.975)


def gap_of(log_, name="new", **options):
    return evaluated(log_, baseline="old", **options).targets[name].versus_baseline


def half_width(interval):
    return (interval[1] - interval[0]) / 2


def mixture_z(n, horizon, alpha=0.05):
    """Where Robbins's normal mixture of likelihood ratios reaches 1/alpha, found numerically."""
    variance = (-2 * log(alpha) + log(1 - 2 * log(alpha))) / horizon

    def evidence(z):
        mixed = stats.norm.logpdf(z, scale=sqrt(1 + n * variance))
        return mixed - stats.norm.logpdf(z) + log(alpha)

    return optimize.brentq(evidence, 0, 1_000)


def test_the_anytime_multiple_at_a_tenth_of_the_horizon_at_it_and_at_ten_times():
    assert anytime_z([100, 1_000, 10_000], 1_000, 0.05) == pytest.approx(
        [3.86, 3.04, 3.24], abs=5e-3
    )


@pytest.mark.parametrize(("horizon", "level"), [(4_000, 0.95), (400_000, 0.95), (40_000, 0.8)])
def test_the_anytime_interval_is_the_normal_mixtures(horizon, level):
    gap = gap_of(arms({"old": 6_000, "new": 6_100}, 20_000), horizon=horizon, level=level)
    expected = mixture_z(40_000, horizon, 1 - level) * gap.stderr
    assert half_width(gap.anytime_interval) == pytest.approx(expected, rel=0.005)


def test_the_lifts_interval_is_fiellers():
    log_ = arms({"old": 6_000, "new": 6_600}, 20_000)
    terms = [(2 * log_[f"target_{name}"] * log_["reward"]).to_numpy() for name in ("new", "old")]
    (a, c), (_, b) = np.cov(terms) / 40_000
    new, old = 0.33, 0.3
    lift = gap_of(log_).lift
    for z, found in ((Z, lift.interval), (mixture_z(40_000, 100_000), lift.anytime_interval)):
        ends = np.roots([old**2 - z**2 * b, -2 * (new * old - z**2 * c), new**2 - z**2 * a])
        assert found == pytest.approx(np.sort(ends) - 1, abs=3e-4)
    assert lift.estimate == pytest.approx(0.1)


def test_a_smaller_cost_is_a_positive_lift():
    log_ = arms({"old": 600, "new": 300}, 2_000).rename({"reward": "loss"})
    gap = gap_of(log_, cost="loss")
    assert (gap.lift.estimate, gap.verdict) == (pytest.approx(0.5), "better")
    assert 0.35 < gap.lift.interval[0] < 0.5 < gap.lift.interval[1] < 0.6


@pytest.mark.parametrize(("clicks", "rows"), [(0, 1_000), (1, 1), (1, 2), (1, 1_000)])
def test_a_lift_with_no_useful_bound_is_null(clicks, rows):
    gap = gap_of(arms({"old": clicks, "new": 1}, rows))
    assert (gap.estimate, gap.lift) == (pytest.approx((1 - clicks) / rows), None)


def test_a_few_clicks_bound_a_lift_for_one_look_before_they_do_for_many():
    lift = gap_of(arms({"old": 5, "new": 10}, 1_000)).lift
    assert (lift.estimate, lift.anytime_interval) == (pytest.approx(1), None)
    assert -1 < lift.interval[0] < 0 < 1 < lift.interval[1] < 10


@pytest.mark.parametrize(
    ("clicks", "one", "many"),
    [
        (2_050, "undecided", "undecided"),  # 0.8 standard errors
        (2_160, "better", "undecided"),  # 2.5
        (2_300, "better", "better"),  # 4.6
        (1_850, "worse", "undecided"),
        (1_700, "worse", "worse"),
    ],
)
def test_the_verdict_goes_by_the_interval_for_its_looks(clicks, one, many):
    log_ = arms({"old": 2_000, "new": clicks}, 20_000)
    once, often = gap_of(log_), gap_of(log_, looks="many")
    assert (once.verdict, once.verdict_interval) == (one, once.interval)
    assert (often.verdict, often.verdict_interval) == (many, once.anytime_interval)


def test_the_targets_share_the_chance_of_a_wrong_verdict():
    log_ = arms({"old": 2_000, "new": 2_140, "b": 2_000, "c": 2_000}, 20_000)  # 2.2 standard errors
    once, often = gap_of(log_), gap_of(log_, looks="many")
    assert (once.interval[0] > 0, once.verdict) == (True, "undecided")
    for gap, z in ((once, stats.norm.isf(0.025 / 3)), (often, mixture_z(80_000, 1e5, 0.05 / 3))):
        assert half_width(gap.verdict_interval) == pytest.approx(z * gap.stderr, rel=0.01)
    assert gap_of(log_.drop("target_b", "target_c")).verdict == "better"


def test_a_target_that_is_better_overall_and_worse_in_a_segment():
    log_ = pl.concat(
        [
            arms({"old": 2_000, "new": 3_000}, 20_000, device="desktop"),
            arms({"old": 1_000, "new": 700}, 10_000, device="mobile"),
            arms({"old": 1_000, "new": 905}, 10_000, device="tablet"),  # 2.2 standard errors
        ]
    )
    answer = evaluated(log_, baseline="old", by="device")
    gaps = {name: part.targets["new"].versus_baseline for name, part in answer.segments.items()}
    assert {name: (gap.lift.estimate, gap.verdict) for name, gap in gaps.items()} == {
        "desktop": (pytest.approx(0.5), "better"),
        "mobile": (pytest.approx(-0.3), "worse"),
        "tablet": (pytest.approx(-0.095), "undecided"),
    }
    margin = stats.norm.isf(0.025 / 3) * gaps["tablet"].stderr
    assert half_width(gaps["tablet"].verdict_interval) == pytest.approx(margin, rel=0.01)
    assert "worse in 'mobile'. " in messages(answer.targets["new"])["worse_in_segment"]
    worse = evaluated(log_.filter(pl.col("device") != "desktop"), baseline="old", by="device")
    assert messages(worse.targets["new"]) == {}


def test_a_target_that_is_better_overall_and_worse_on_a_metric():
    log_ = arms({"old": 2_000, "new": 3_000}, 20_000).with_columns(
        revenue=20 * arms({"old": 1_000, "new": 700}, 20_000)["reward"],
        likes=arms({"old": 1_000, "new": 905}, 20_000)["reward"],
    )
    answer = evaluated(log_, baseline="old", metrics=["revenue", "likes"])
    revenue, likes = (part.targets["new"].versus_baseline for part in answer.metrics.values())
    assert (revenue.estimate, revenue.verdict) == (pytest.approx(-0.3), "worse")
    assert (likes.interval[1] < 0, likes.verdict) == (True, "undecided")
    assert "worse on 'revenue'. " in messages(answer.targets["new"])["worse_on_metric"]


def test_segments_past_the_largest_hundred_are_pooled():
    sizes = np.r_[np.full(100, 10), 4, 3, 3]
    shops = np.arange(103).repeat(sizes)
    log_ = pl.DataFrame({"shop": shops, "reward": 1.0 * (shops == 100)})
    segments = evaluated(log_.with_columns(propensity=1, target_t=1), by="shop").segments
    assert set(segments) == {*map(str, range(100)), "(other)"}
    pooled = segments["(other)"].targets["t"].ipw
    assert (pooled.estimate, pooled.stderr) == pytest.approx((0.4, stats.sem([1] * 4 + [0] * 6)))


def days_of(clicks, rows):
    """One day for each number of rows in an arm, with those clicks in a thousand."""
    return pl.concat(
        arms(
            {name: count * each // 1_000 for name, count in clicks.items()},
            each,
            time=date(2026, 3, 1) + timedelta(day),
        )
        for day, each in enumerate(rows)
    )


def test_each_cumulative_day_is_the_log_up_to_its_end():
    log_ = days_of({"old": 100, "new": 110}, [1_000, 3_000, 2_000])
    days = evaluated(log_, baseline="old", by="day", looks="many").cumulative
    ours = days["2026-03-02"].targets["new"].versus_baseline
    theirs = gap_of(log_.head(8_000), looks="many")
    assert ours.verdict_interval == pytest.approx(theirs.verdict_interval)


@pytest.mark.parametrize("looks_", ["one", "many"])
def test_the_decisions_and_days_still_needed(looks_):
    clicks = {"old": 100, "new": 105}
    gap = gap_of(days_of(clicks, [1_000, 4_000, 6_000, 1_000]), looks=looks_, days=True)
    deviation = sqrt(2 * 0.205 - 0.005**2)

    def slack(n):
        return 0.005 - (Z if looks_ == "one" else mixture_z(n, 100_000)) * deviation / sqrt(n)

    more = optimize.brentq(slack, 1e3, 1e7) - 24_000
    assert more <= gap.needed.decisions <= 1.1 * more
    assert gap.needed.days == ceil(gap.needed.decisions / 10_000)  # the whole days' pace
    enough = ceil((24_000 + gap.needed.decisions) / 2_000) * 1_000
    assert gap_of(days_of(clicks, [enough]), looks=looks_).verdict == "better"


@pytest.mark.parametrize(("old", "new"), [(1_000, 1_020), (1_000, 2_000), (8, 16)])
def test_nothing_is_forecast_from_noise_or_after_a_verdict(old, new):
    assert gap_of(arms({"old": old, "new": new}, 10_000)).needed is None


@pytest.mark.parametrize("case", [looks.Case("", horizon=6_000), looks.Case("", users=100)])
def test_repeated_looks_seldom_name_a_false_winner(case):
    found = looks.study(case, 60, rows=6_000, looks=30)
    assert max(found[name] for name in ("all", "IPW", "SNIPW", "DR")) <= 0.05
    assert case.users or found["ordinary"] > 0.1


@pytest.mark.slow
def test_equal_candidates_seldom_name_a_winner():
    winner, _, by_ordinary_intervals = winners.study(4, 1, 300)
    assert winner <= 0.05 < by_ordinary_intervals
