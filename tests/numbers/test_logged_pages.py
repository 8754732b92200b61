"""The numbers that a served page leaves in the log for each target, from lists of whole pages."""

from itertools import permutations

import numpy as np
import pytest

from propensity.design.slates import allocate_page
from propensity.model.context import Context
from propensity.model.spec import Spec

ESTIMATES = [0.5, 0.3, 0.2, 0.1]
SCORES = {"v2": [1, 3, 2, 4], "tied": [1, 1, 2, 0]}
EVERY = list(permutations(range(4), 2))
POLICIES = {
    "first": ({"kind": "ranking"}, {(0, 1): 1}),
    "second": ({"kind": "ranking", "scores": "v2"}, {(3, 1): 1}),
    "tied": ({"kind": "ranking", "scores": "tied"}, {(2, 0): 0.5, (2, 1): 0.5}),
    "best_two": ({"kind": "top_k", "k": 2}, {(0, 1): 0.5, (1, 0): 0.5}),
    "tied_two": (
        {"kind": "top_k", "k": 2, "scores": "tied"},
        dict.fromkeys([(2, 0), (0, 2), (2, 1), (1, 2)], 0.25),
    ),
    "uniform": ({"kind": "uniform"}, dict.fromkeys(EVERY, 1 / 12)),
    "greedy": (
        {"kind": "epsilon_greedy", "epsilon": 0.6},
        dict.fromkeys(EVERY, 0.05) | {(0, 1): 0.45},
    ),
}


@pytest.mark.parametrize("design", POLICIES)
def test_direct_terms_missed_mass_and_page_weights(design):
    logged = POLICIES[design][1]
    spec = Spec(
        design=POLICIES[design][0],
        slate={"size": 2},
        targets={name: policy for name, (policy, _) in POLICIES.items()},
    )
    scores = {name: np.array(values, float) for name, values in SCORES.items()}
    found = allocate_page(spec, Context(list("abcd"), np.array(ESTIMATES), scores))
    for name, (_, pages) in POLICIES.items():
        expected = np.zeros((3, 2))
        for page, chance in pages.items():
            for at, action in enumerate(page):
                is_never_shown = all(action not in shown for shown in logged)
                is_never_there = all(action != shown[at] for shown in logged)
                terms = ESTIMATES[action], is_never_shown, is_never_there
                expected[:, at] += np.multiply(chance, terms)
        assert np.array(found.by_position(name)) == pytest.approx(expected), name
        if found.has_page_weights(name):
            assert pages.keys() <= logged.keys(), name
            weights = [found.page_weight(name, page) for page in logged]
            assert weights == pytest.approx([pages.get(page, 0) / logged[page] for page in logged])
        else:
            assert logged.keys() != set(EVERY), name
            assert pages != logged, name


def test_a_mixture_supports_whole_pages_only_for_the_targets_that_it_shows():
    targets = {name: POLICIES[name][0] for name in ("first", "second", "uniform")}
    spec = Spec(
        design=targets["second"], slate={"size": 2}, targets=targets, baseline="first", ramp=0.25
    )
    context = Context(list("abcd"), np.array(ESTIMATES), {"v2": np.array(SCORES["v2"], float)})
    found = allocate_page(spec, context)
    assert [found.has_page_weights(name) for name in targets] == [True, True, False]
    assert found.page_weight("first", (0, 1)) == pytest.approx(1 / 0.75)
    assert found.page_weight("second", (3, 1)) == pytest.approx(1 / 0.25)


def test_a_design_with_ties_at_its_cut_supports_every_page_that_they_can_fill():
    design = {"kind": "top_k", "k": 3}
    spec = Spec(design=design, slate={"size": 2}, targets={"t": {"kind": "uniform"}})
    found = allocate_page(spec, Context(list("abcd"), np.array([0.1, 0.1, 0.1, 0.2])))
    assert found.has_page_weights("t")
    # One time in three the first two are both among the three, which then have six pages.
    assert found.page_weight("t", (0, 1)) == pytest.approx((1 / 12) / (1 / 3 / 6))
