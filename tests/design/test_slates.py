"""Pages: worked values, policies on paper, and the draw."""

from collections import Counter
from itertools import permutations
from math import exp, nan

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError
from scipy.stats import chi2

from propensity.design import page_optimal
from propensity.design.slates import allocate_page
from propensity.model.context import Context
from propensity.model.errors import InvalidInput
from propensity.model.spec import Slate, Spec

THETA, MU = [1, 0.5], [0.5, 0.2, 0.1, 0.05]
A, B, C = [0, 1], [0, 2], [1, 2]
UNIFORM = {"kind": "uniform"}
SAFE = {"kind": "contrast", "min_value_ratio": 0.95}
LAST_DRAW = 1 - 2**-53


@pytest.mark.parametrize(
    ("design", "estimates", "targets", "expected"),
    [
        ("neyman", MU, {"A": A}, [1, 0.5, 0, 0]),
        ("neyman", MU, {"A": A, "B": B}, [1, 0.2929, 0.2071, 0]),
        ("neyman", MU, {"U": UNIFORM}, [0.6261, 0.3960, 0.2800, 0.1980]),
        ("neyman", [0.9, 0.01, 0.01, 0.01], {"U": UNIFORM}, [1, 0.1667, 0.1667, 0.1667]),
        ("contrast", MU, {"A": A, "B": B}, [0.01, 0.8728, 0.6172, 0]),
        (SAFE, MU, {"A": A, "B": B}, [0.9674, 0.3303, 0.2023, 0]),
        ("contrast", MU, {"A": A, "C": C}, [0.9741, 0.3080, 0.2178, 0]),
        (SAFE | {"min_value_ratio": 1.0}, MU, {"A": A, "B": B}, [1, 0.5, 0, 0]),
        # Shrunk all the way, the estimates are equal, and b and c share what a's floor leaves.
        ({"kind": "contrast", "shrinkage": 1.0}, MU, {"A": A, "B": B}, [0.01, 0.745, 0.745, 0]),
        ("on_policy", MU, {"A": A, "C": C}, [0.5, 0.75, 0.25, 0]),
        ("auto", MU, {}, [0.375] * 4),
        ({"kind": "power", "degree": 1.0}, [0.4, 0.3, 0.2, 0.1], {}, [0.6, 0.45, 0.3, 0.15]),
        ({"kind": "power", "degree": 1.0, "k": 3}, [0.5, 0.3, 0.2, 0.1], {}, [0.75, 0.45, 0.3, 0]),
        ({"kind": "power", "degree": 1.0}, [0.4, 0, 0, 0], {}, [1, 1 / 6, 1 / 6, 1 / 6]),
        ({"kind": "softmax", "alpha": 1e6}, [0.1, 0.5, 0.3, 0.2], {}, [0, 1, 0.5, 0]),
    ],
)
def test_worked_cases(page, design, estimates, targets, expected):
    exposure = page(design, THETA, estimates, targets).logging.exposure()
    assert exposure == pytest.approx(expected, abs=6e-5)


@pytest.mark.parametrize(
    ("design", "estimates", "targets", "used"),
    [
        ("auto", MU, {}, "uniform"),
        ("auto", None, {"A": A, "C": C}, "on_policy"),
        ("auto", MU, {"A": A, "C": C}, "neyman"),
        ("contrast", MU, {"A": A, "B": A}, "neyman"),
        ("contrast", [0.5, 0, 0, 0], {"A": A, "B": B}, "neyman"),
        ("contrast", [0, 0, 0, 0.5], {"A": A, "C": C}, "on_policy"),
    ],
)
def test_auto_and_fallbacks_name_the_design_really_used(page, design, estimates, targets, used):
    ours, named = (page(d, THETA, estimates, targets, scores={"s": MU}) for d in (design, used))
    assert ours.design == used
    assert ours.logging.placements() == pytest.approx(named.logging.placements())


RANKING, TOP_3 = {"kind": "ranking", "scores": "s"}, {"kind": "top_k", "k": 3, "scores": "s"}
GREEDY = {"kind": "epsilon_greedy", "epsilon": 0.4, "scores": "s"}
POLICIES = [
    (RANKING, [1, 3, 2, 0], [[0, 0], [1, 0], [0, 1], [0, 0]]),
    (RANKING, [3, 3, 2, 0], [[0.5, 0.5], [0.5, 0.5], [0, 0], [0, 0]]),
    (RANKING, [3, 2, 2, 2], [[1, 0], [0, 1 / 3], [0, 1 / 3], [0, 1 / 3]]),
    (RANKING, [nan, -5, nan, nan], [[0, 1 / 3], [1, 0], [0, 1 / 3], [0, 1 / 3]]),
    (UNIFORM, [1, 3, 2, 0], [[0.25] * 2] * 4),
    (TOP_3, [1, 3, 2, 0], [[1 / 3] * 2] * 3 + [[0, 0]]),
    (TOP_3, [3, 2, 1, 1], [[1 / 3] * 2] * 2 + [[1 / 6] * 2] * 2),
    (TOP_3, [3, 1, 1, 1], [[1 / 3] * 2] + [[2 / 9] * 2] * 3),
    (TOP_3, [1, 1, 1, 1], [[0.25] * 2] * 4),
    (TOP_3, [3, nan, 1, nan], [[0.5, 0.5], [0, 0], [0.5, 0.5], [0, 0]]),
    (GREEDY, [1, 3, 2, 0], [[0.1, 0.1], [0.7, 0.1], [0.1, 0.7], [0.1, 0.1]]),
    (GREEDY, [nan, 3, 2, nan], [[0, 0], [0.8, 0.2], [0.2, 0.8], [0, 0]]),
]


@pytest.mark.parametrize(("policy", "scores", "expected"), POLICIES)
def test_a_policy_has_the_same_placements_as_target_and_as_design(page, policy, scores, expected):
    allocation = page(policy, THETA, targets={"T": policy}, scores={"s": scores})
    for pages in (allocation.logging, allocation.targets["T"]):
        assert pages.placements() == pytest.approx(np.array(expected))
        assert pages.exposure() == pytest.approx(np.array(expected) @ THETA)
        for action, row in enumerate(expected):
            filled = {position: p for position, p in enumerate(row) if p}
            assert pages.rows.get(action, {}) == pytest.approx(filled)
    assert allocation.has_page_weights("T")


@pytest.mark.parametrize(("policy", "scores", "expected"), POLICIES)
def test_whole_pages_come_with_their_stated_probability(page, policy, scores, expected):
    pages = page(policy, THETA, scores={"s": scores}).logging
    stated = {p: exp(pages.log_probability(p)) for p in permutations(range(4), 2)}
    marginals = np.zeros((4, 2))
    for drawn, probability in stated.items():
        marginals[drawn, [0, 1]] += probability
    assert marginals == pytest.approx(np.array(expected))
    seen = Counter(tuple(pages.draw(u)) for u in np.random.default_rng(0).random(2000).tolist())
    assert fit(np.array([seen[p] for p in stated]), np.array(list(stated.values()))) > 0.001


def fit(counts, probabilities):
    """The p-value of Pearson's chi-square test."""
    possible = probabilities > 0
    assert not counts[~possible].any()
    expected = probabilities[possible] * counts.sum()
    statistic = ((counts[possible] - expected) ** 2 / expected).sum()
    return chi2.sf(statistic, max(possible.sum() - 1, 1))


@pytest.mark.parametrize(
    ("design", "more"),
    [
        ("contrast", {}),
        (SAFE | {"min_value_ratio": 0.98}, {"ramp": 0.3}),
        ("on_policy", {"importance": {"B": 3.0}}),
        ({"kind": "softmax", "alpha": 2.0}, {}),
    ],
)
def test_actions_come_at_each_position_as_stated_and_a_skew_is_caught(page, design, more):
    rng = np.random.default_rng(1)
    targets = {"A": [0, 1, 2, 3], "B": [1, 4, 0, 5]}
    allocation = page(design, [0.6, 1, 0.3, 0.5], np.linspace(0.9, 0.2, 8), targets, **more)
    stated, units = allocation.logging.placements(), rng.random(10_000)

    def worst_fit(units):
        pages = np.array([allocation.draw(unit) for unit in units.tolist()])
        return min(fit(np.bincount(pages[:, j], minlength=8), stated[:, j]) for j in range(4))

    assert worst_fit(units) > 0.001 / 4
    assert worst_fit(units**1.15) < 0.001 / 4


numbers = st.one_of(st.sampled_from([0, 0.25, 0.5, 1e-300, 1e-17]), st.floats(0, 1))


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(st.tuples(numbers, numbers, numbers), min_size=1, max_size=9),
    theta=st.lists(st.one_of(st.just(1.0), st.floats(1e-6, 1e6)), min_size=1, max_size=5),
    kind=st.sampled_from(["neyman", "contrast"]),
    cap=st.sampled_from([None, 2.0, 100.0, 1e20]),
    ratio=st.sampled_from([None, 0.9, 0.999999, 1.0]),
)
def test_placements_are_exactly_the_shares_of_all_draws(rows, theta, kind, cap, ratio):
    mu, x, y = np.array(rows, float).T
    spec = Spec(
        slate={"size": len(theta), "position_weights": theta},
        targets={name: {"kind": "ranking", "scores": name} for name in "xy"},
        baseline="x",
        design={"kind": kind, "max_weight": cap, "min_value_ratio": ratio},
    )
    allocation = allocate_page(spec, Context(list("abcdefghi")[: len(mu)], mu, {"x": x, "y": y}))
    stated, exposure = allocation.logging.placements(), allocation.logging.exposure()
    baseline = allocation.targets["x"].exposure()
    assert exposure @ mu >= (ratio or 0) * baseline @ mu - 1e-9 * sum(theta) * mu.max()
    if allocation.design == "on_policy" and ratio is None:
        return

    # The page changes only where a piece of the schedule ends.
    shares = np.zeros(stated.shape)
    cuts = sorted({int(end * 2**53) for p in allocation.logging._pieces for end, _ in p})
    for start, end in zip([0, *cuts], cuts, strict=False):
        drawn = allocation.draw(start / 2**53)
        assert drawn == allocation.draw((end - 1) / 2**53)
        assert len(set(drawn)) == len(drawn) == min(len(theta), len(mu))
        shares[drawn, range(len(drawn))] += (end - start) / 2**53
    assert (shares == stated).all()


def test_a_page_is_short_if_asked_or_if_few_are_eligible(page):
    theta, targets = [0.5, 1, 0.25], {"A": [3, 2, 1, 0]}
    asked = page("neyman", theta, MU, targets, size=2)
    assert (asked.position_weights, asked.draw(0.5)) == ((0.5, 1), [3, 2])
    few = page("neyman", theta, MU, targets, eligible=[0, 2])
    assert few.logging.exposure() == pytest.approx([1, 0.5])
    assert few.estimates == pytest.approx([0.5, 0.1])


@pytest.mark.parametrize("ramp", [0, 0.01, 0.5])
def test_a_ramp_mixes_the_design_with_the_baseline(page, run, ramp):
    full, mixed = (page("contrast", THETA, MU, {"A": A, "C": C}, ramp=r) for r in (1, ramp))
    expected = ramp * full.logging.placements() + (1 - ramp) * np.eye(4, 2)
    assert mixed.logging.placements() == pytest.approx(expected)
    assert mixed.draw(ramp) == mixed.draw(LAST_DRAW) == A
    single = run("uniform", tables={"A": [0.8, 0.2, 0, 0]}, baseline="A", ramp=ramp).logging
    assert single == pytest.approx(ramp / 4 + (1 - ramp) * np.array([0.8, 0.2, 0, 0]))


def test_on_policy_picks_by_weight_within_the_cap(page):
    both = {"A": A, "C": C}
    free = page("on_policy", THETA, MU, both, importance={"C": 3.0})
    assert [free.page_weight(name, A) for name in "AC"] == pytest.approx([4, 0])
    capped = page({"kind": "on_policy", "max_weight": 5.0}, THETA, MU, both, importance={"C": 99.0})
    assert capped.page_weight("A", A) == pytest.approx(5)
    assert capped.page_weight("C", C) == pytest.approx(1.25)


@pytest.mark.parametrize(
    ("design", "target", "supported"),
    [
        ("on_policy", GREEDY, True),
        ("uniform", GREEDY, True),
        (GREEDY, TOP_3, True),
        (TOP_3, RANKING, True),
        (TOP_3, [0, 2], True),
        (TOP_3, [2, 3], False),  # the two tied actions never come together
        (TOP_3, UNIFORM, False),
        (RANKING, [1, 0], False),
        (RANKING, GREEDY, False),
        ("neyman", RANKING, False),
    ],
)
def test_pages_are_weighted_only_where_logging_shows_all_the_targets(
    page, design, target, supported
):
    allocation = page(design, THETA, MU, {"T": target}, scores={"s": [3, 2, 1, 1]})
    assert allocation.has_page_weights("T") is supported


@pytest.mark.parametrize(("kind", "needed"), [("neyman", "1.66667"), ("on_policy", "2")])
def test_a_cap_that_the_whole_context_cannot_meet_is_refused(page, kind, needed):
    with pytest.raises(InvalidInput, match=f"above {needed},") as raised:
        page({"kind": kind, "max_weight": 1.5}, THETA, MU, {"A": A, "C": C})
    assert raised.value.code == "infeasible_cap"


def test_a_cap_that_only_one_request_cannot_meet_gives_the_smallest_weights(page):
    design = {"kind": "neyman", "max_weight": 1.5}
    allocation = page(design, THETA, MU, {"A": [0, 1], "B": [1, 0]}, size=1)
    assert allocation.logging.exposure() == pytest.approx([0.5, 0.5, 0, 0])


def test_too_many_actions_for_the_solver_are_refused(page, monkeypatch):
    monkeypatch.setattr(page_optimal, "MAX_SOLVED_ACTIONS", 3)
    page("neyman", THETA, MU, {"A": A, "C": C})
    with pytest.raises(InvalidInput, match="4 actions could reach the page"):
        page("neyman", THETA, MU, {"U": UNIFORM})


def test_default_position_weights():
    assert Slate(size=3).weights == pytest.approx([1, 0.63093, 0.5], abs=1e-5)


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ({"slate": {"size": 0}}, "greater than or equal to 1"),
        ({"slate": {"size": 101}}, "less than or equal to 100"),
        ({"slate": {"size": 2, "position_weights": [1.0]}}, "1 entries and size is 2"),
        ({"slate": {"size": 1, "position_weights": [0.0]}}, "greater than"),
        ({"slate": {"size": 2}, "design": {"kind": "minimax"}}, "no form for a slate"),
        ({"slate": {"size": 4}, "targets": {"T": TOP_3}}, "target 'T' has k 3"),
        ({"slate": {"size": 4}, "design": TOP_3}, "the design has k 3"),
        ({"slate": {"size": 2}, "targets": {"T": {"kind": "power", "degree": 1.0}}}, "'T' is"),
        ({"ramp": 0.5}, "set 'baseline'"),
        ({"metrics": {"reward": {}}}, "built in"),
        ({"metrics": {"m": {"window_seconds": 86_401.0}}, "retention_days": 1}, "shorter than"),
    ],
)
def test_a_spec_that_cannot_work_is_refused_with_its_cause(spec, cause):
    with pytest.raises(ValidationError, match=cause):
        Spec.model_validate(spec)


@pytest.mark.parametrize(
    "new",
    [
        {"slate": {"size": 2}},
        {"metrics": {"m": {}}},
        {"ramp": 0.0},
        {"unit": "row"},
        {"horizon": 5},
        {"retention_days": 5},
        {"design": RANKING},
        {"targets": {"T": RANKING}},
    ],
)
def test_only_a_spec_that_uses_something_new_needs_the_new_format(new):
    old = {"targets": {"T": UNIFORM}, "baseline": "T", "ramp": 1.0, "unit": "user", "metrics": {}}
    assert Spec.model_validate(old).needs_format == 1
    assert list(Spec.model_validate(old).model_dump()) == [
        "targets",
        "baseline",
        "design",
        "reward",
    ]
    spec = Spec.model_validate(old | new)
    assert spec.needs_format == 2
    assert Spec.model_validate_json(spec.model_dump_json()) == spec
