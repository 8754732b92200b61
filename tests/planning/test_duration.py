"""How long to log for a winner."""

from math import ceil, log, sqrt
from statistics import NormalDist

import numpy as np
import pytest

from app.reproduce.power import cases, found_by_look
from propensity.model.errors import Problem
from propensity.model.limits import Limits
from propensity.planning.plan import plan_from_dict

SLOW = pytest.mark.slow
Z = NormalDist().inv_cdf
CONTRAST, NEYMAN = {"kind": "contrast"}, {"kind": "neyman"}
MIXED = {"kind": "table", "scores": "mix"}
# A is worth 0.38 and B 0.34. Under their even mix, b and c each have a weight of 2.
CONTEXT = {"estimates": [0.5, 0.2, 0.1], "A": [0.6, 0.4, 0], "B": [0.6, 0, 0.4], "C": [0, 1, 0]}
CONTEXT["mix"] = [0.6, 0.2, 0.2]
MIXED_VARIANCE = 4 * 0.2 * (0.2 + 0.1) - 0.04**2
AB_VARIANCE = 2 * (0.38 * 0.62 + 0.34 * 0.66)
SMALL = 0.001  # a lift that takes so many decisions that the gamma interval is the normal one


@pytest.fixture
def two(experiment):
    def two(names="AB", context=CONTEXT, **spec):
        targets = {name: {"kind": "table", "scores": name} for name in names}
        return experiment({"x": context}, targets=targets, baseline="A", **spec)

    return two


def codes(plan):
    return [notice.code for notice in plan.warnings]


def one_look(variance, gap, alpha=0.05, power=0.8):
    return variance * ((Z(1 - alpha / 2) + Z(power)) / gap) ** 2


def many_looks(variance, gap, horizon, alpha=0.05):
    n = one_look(variance, gap)
    for _ in range(50):
        s = n / horizon * (-2 * log(alpha) + log(1 - 2 * log(alpha)))
        n = variance * ((sqrt((s + 1) / s * log((s + 1) / alpha**2)) + Z(0.8)) / gap) ** 2
    return n


@pytest.mark.parametrize(("level", "power"), [(0.95, 0.8), (0.99, 0.8), (0.95, 0.95)])
def test_one_look_takes_the_textbooks_number(two, ask, level, power):
    plan = ask(two(), min_lift=SMALL, looks="one", level=level, power=power, designs=[MIXED])
    ours, theirs = (
        one_look(variance, 0.38 * SMALL, 1 - level, power)
        for variance in (MIXED_VARIANCE, AB_VARIANCE)
    )
    assert plan.designs[0].decisions_needed == pytest.approx(ours, rel=0.003)
    assert plan.ab_test["B"].decisions_needed == pytest.approx(theirs, abs=2)
    assert plan.ab_test_of_all.decisions_needed == plan.ab_test["B"].decisions_needed
    assert (plan.goal, plan.looks, plan.power, plan.margin) == ("compare", "one", power, None)


@pytest.mark.parametrize(
    ("spec", "asked", "horizon"),
    [
        ({}, {}, 100_000),
        ({"horizon": 10**7}, {}, 10**7),
        ({"horizon": 5}, {"horizon": 10**8}, 10**8),
    ],
)
def test_many_looks_are_the_default_and_follow_the_horizon(two, ask, spec, asked, horizon):
    plan = ask(two(**spec), min_lift=SMALL, designs=[MIXED], **asked)
    ours, theirs = (many_looks(v, 0.38 * SMALL, horizon) for v in (MIXED_VARIANCE, AB_VARIANCE))
    assert plan.designs[0].decisions_needed == pytest.approx(ours, rel=0.003)
    assert plan.ab_test["B"].decisions_needed == pytest.approx(theirs, abs=2)
    assert (plan.looks, plan.horizon) == ("many", horizon)


def test_days_and_earnings(two, ask):
    plan = ask(two(), min_lift=0.05, decisions_per_day=400, designs=[MIXED, CONTRAST])
    assert plan.baseline_value == pytest.approx(0.38)
    contrast = 0.006 * 0.5 + 0.58227 * 0.2 + 0.41173 * 0.1
    entries = *plan.designs, plan.ab_test["B"], plan.ab_test_of_all
    for entry, earned in zip(entries, (0.36, contrast, 0.36, 0.36), strict=True):
        assert entry.days_needed == entry.decisions_needed / 400
        assert entry.logging_value == pytest.approx(earned, rel=1e-4)
        assert entry.value_ratio == pytest.approx(earned / 0.38, rel=1e-4)
        forgone = (0.38 - earned) * entry.decisions_needed
        assert entry.reward_forgone == pytest.approx(forgone, rel=1e-4)
    gap = plan.designs[0].differences["B"]
    assert (gap.lift, gap.days_needed) == (pytest.approx(-0.04 / 0.38), plan.designs[0].days_needed)
    assert plan.ab_test["B"].value == pytest.approx(-0.04)


def test_more_targets_share_the_level_and_the_ab_tests_traffic(two, ask):
    plan = ask(two("ABC"), min_lift=SMALL, looks="one", designs=[{"kind": "uniform"}])
    gap, (forecast,) = 0.38 * SMALL, plan.designs
    variances = {"B": 3 * 0.16 * 0.3 - 0.04**2, "C": 3 * 0.36 * 0.7 - 0.18**2}
    for name, variance in variances.items():
        needed = forecast.differences[name].decisions_needed
        assert needed == pytest.approx(one_look(variance, gap, 0.025), rel=0.003)
    assert forecast.decisions_needed == forecast.differences["C"].decisions_needed
    split = plan.ab_test_of_all
    assert split.decisions_needed == pytest.approx(one_look(1.5 * AB_VARIANCE, gap, 0.025), abs=2)
    assert (split.arms, split.logging_value) == (3, pytest.approx(0.92 / 3))


def test_a_lift_beyond_the_forecast_brings_its_own_variance(two, ask):
    """Both are worth 0.1, and differ in 1% of their mass. A lift of 1% doubles that part."""
    context = {"estimates": [0.1] * 3, "A": [0.99, 0.01, 0], "B": [0.99, 0, 0.01]}
    context["mix"] = [0.99, 0.005, 0.005]
    plan = ask(two(context=context), min_lift=0.01, looks="one", designs=[MIXED])
    normal = one_look(4 * 0.005 * (0.1 + 0.2), 0.001)
    assert normal < plan.designs[0].decisions_needed < 1.1 * normal
    ab_test = one_look(2 * 0.09 * (1 + 1.01), 0.001)
    assert plan.ab_test["B"].decisions_needed == pytest.approx(ab_test, abs=2)


def test_a_ramp_mixes_in_the_baseline(two, ask):
    asked = {"min_lift": SMALL, "looks": "one", "designs": [MIXED]}
    variance = 0.16 * (0.2 / 0.38 + 0.1 / 0.02) - 0.04**2  # logging is (0.6, 0.38, 0.02)
    for plan in (ask(two(ramp=0.1), **asked), ask(two(ramp=0.7), ramp=0.1, **asked)):
        (forecast,) = plan.designs
        assert forecast.logging_value == pytest.approx(0.378)
        assert forecast.targets["B"].max_weight == pytest.approx(20)
        needed = one_look(variance, 0.38 * SMALL)
        assert forecast.decisions_needed == pytest.approx(needed, rel=0.01)
        assert (plan.ramp, "ramped" in codes(plan)) == (0.1, True)
    off = ask(two(), ramp=0, **asked)
    assert (off.designs[0].decisions_needed, off.designs[0].reward_forgone) == (None, None)
    assert "lift_out_of_reach" in codes(off)


def test_what_logging_leaves_out_can_hide_a_lift(two, ask):
    """Without a cap `contrast` drops the shared action, which might earn up to 0.001."""
    context = {"estimates": [0.5, 0.2, 0.1], "A": [0.001, 0.999, 0], "B": [0.001, 0, 0.999]}
    value, stored = 0.0005 + 0.1998, two(context=context)
    designs = [CONTRAST | {"max_weight": None}, CONTRAST]

    def needed(gap):
        plan = ask(stored, min_lift=gap / value, looks="one", designs=designs)
        return [entry.decisions_needed for entry in plan.designs]

    assert needed(0.0009)[0] is None
    uncapped, capped = needed(0.002)
    assert uncapped / capped == pytest.approx(4, rel=0.01)


def test_equal_targets_have_no_lift_to_find(two, ask):
    plan = ask(two(context=CONTEXT | {"B": CONTEXT["A"]}), min_lift=0.05)
    assert {entry.decisions_needed for entry in plan.designs} == {None}
    assert (plan.n, "lift_out_of_reach" in codes(plan)) == (100_000, True)


def test_the_goal_decides_the_recommendation_and_the_length(two, ask):
    winner = ask(two(), min_lift=0.05)
    by_label = {entry.label: entry for entry in winner.designs}
    assert winner.recommended == winner.recommended_for_differences == by_label["contrast"].design
    assert winner.n == min(entry.decisions_needed or np.inf for entry in winner.designs)
    assert by_label["contrast (min_value_ratio 0.98)"].value_ratio == pytest.approx(0.98)
    assert codes(winner) == ["estimates_taken_as_true"]
    assert ask(two(), goal="compare", n=1000).recommended.kind == "contrast"

    values = ask(two(), goal="values", min_lift=0.05, decisions_per_day=10)
    assert (values.recommended.kind, values.margin) == ("neyman", pytest.approx(0.019))
    assert values.n == values.designs[0].samples_needed == values.designs[0].decisions_needed
    assert values.ab_test_of_all.decisions_needed == ceil(2 * 0.38 * 0.62 * (Z(0.975) / 0.019) ** 2)
    assert ask(two(), goal="values", min_lift=0.05, margin=0.5).margin == 0.5


def test_a_comparison_without_a_lift_goes_by_the_margin(two, ask):
    plan = ask(two(), goal="compare", n=10, margin=0.01, designs=[MIXED])
    per_variance = (Z(0.975) / 0.01) ** 2
    assert plan.designs[0].decisions_needed == ceil(MIXED_VARIANCE * per_variance)
    assert plan.ab_test_of_all.decisions_needed == ceil(AB_VARIANCE * per_variance)


def test_a_comparison_tunes_for_the_difference(two, ask):
    grid = [{"kind": "epsilon_greedy", "epsilon": step / 10} for step in range(1, 11)]
    plan = ask(two(), goal="compare", n=1000, designs=[{"kind": "epsilon_greedy"}, *grid])
    tuned, *fixed = plan.designs
    assert tuned.design.epsilon == 1  # the best action is the one that the targets agree on
    curve = {point.value: point.mse for point in tuned.curve}
    assert [curve[f.design.epsilon] for f in fixed] == pytest.approx(
        [f.difference_mse for f in fixed]
    )


def test_without_a_baseline_a_lift_is_a_share_of_the_best_value(experiment, ask):
    stored = experiment(
        {"x": [0.5, 0.1]}, targets={"t": {"kind": "uniform"}, "r": {"kind": "ranking"}}
    )
    plan = ask(stored, min_lift=0.1, designs=[{"kind": "ranking"}, NEYMAN])
    assert (plan.goal, plan.margin, plan.ab_test_of_all) == ("values", pytest.approx(0.05), None)
    assert (plan.designs[0].logging_value, plan.designs[0].value_ratio) == (0.5, None)


@pytest.mark.parametrize(
    ("name", "looks", "logs"),
    [
        ("top 30, contrast", "many", 100),
        pytest.param("top 30, contrast, a lift that the estimates miss", "one", 600, marks=SLOW),
        pytest.param("ten slots, contrast", "one", 600, marks=SLOW),
    ],
)
def test_logging_for_the_planned_time_finds_the_lift(name, looks, logs):
    _, found = found_by_look(cases()[name], looks, logs, np.random.default_rng(0), count=1)
    assert found[:, -1].mean() == pytest.approx(0.8, abs=3 * sqrt(0.16 / logs))


BODY = {
    "targets": {"A": {"kind": "ranking"}, "B": {"kind": "uniform"}},
    "contexts": {"x": {"estimates": {"a": 0.5, "b": 0.1}}},
}


def test_a_plan_from_a_dict_is_a_dict():
    answer = plan_from_dict(BODY | {"baseline": "A", "min_lift": 0.1}, Limits())
    assert (answer["recommended"], answer["baseline_value"]) == (CONTRAST, 0.5)
    assert answer["contexts"] == {"source": "body", "total": 1, "used": 1, "sampled": False}


@pytest.mark.parametrize(
    ("changes", "code", "named"),
    [
        ({}, "invalid_request", "n is missing"),
        ({"n": 9, "goal": "compare"}, "nothing_to_compare", "baseline"),
        ({"n": 9, "ramp": 0.5}, "invalid_request", "set 'baseline'"),
        ({"min_lift": 0}, "invalid_request", "`min_lift` is 0"),
        ({"min_lift": 0.1, "power": 80}, "invalid_request", "`power` is 80"),
        ({"n": 9, "decisions_per_day": 0}, "invalid_request", "`decisions_per_day` is 0"),
        ({"n": 9, "source": "requests"}, "invalid_request", "'source'"),
        ({"n": 9, "experiment": "home"}, "invalid_request", "Only the service"),
        ({"min_lift": 0.1, "contexts": {"x": {"estimates": {"a": 0}}}}, "no_value_to_lift", "be 0"),
    ],
)
def test_an_unanswerable_question_is_named(changes, code, named):
    with pytest.raises(Problem) as refusal:
        plan_from_dict(BODY | changes, Limits())
    assert refusal.value.code == code
    assert named in refusal.value.detail


def test_extreme_numbers_give_a_finite_duration(two, ask):
    rng = np.random.default_rng(0)
    for trial in range(30):
        top = float(rng.choice([1, 1e30]))
        estimates = np.r_[rng.choice([1e-200, 1e-20, 1]), rng.choice([0, 5e-324, 1e-9, 1], 2)] * top
        plan = ask(
            two(context=CONTEXT | {"estimates": estimates}, reward={"max": top}),
            min_lift=[1e-6, 100.0][trial % 2],
            level=float(rng.choice([1e-9, 1 - 1e-15])),
            horizon=int(rng.choice([1, 2**53])),
            decisions_per_day=1e-3,
            designs=[CONTRAST, MIXED],
        )
        assert type(plan).model_validate_json(plan.model_dump_json()) == plan
