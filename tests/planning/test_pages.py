"""Plans for pages, and for the recent requests of an inline experiment."""

import numpy as np
import pytest

from propensity.design.slates import allocate_page
from propensity.model.errors import Problem
from propensity.model.stored import SampledRequest
from propensity.planning import sampling

RANKERS = {
    "targets": {"old": {"kind": "ranking"}, "new": {"kind": "ranking", "scores": "v2"}},
    "baseline": "old",
}
SLATE = {"size": 3, "position_weights": [1, 0.8, 0.4]}
CONTEXTS = {
    "rich": {"estimates": [0.9, 0.7, 0.6, 0.5, 0.4], "v2": [1, 0, 3, 5, 4], "share": 1},
    "tied": {"estimates": [0.3, 0.2, 0.2, 0.2], "v2": [1, 1, 2, 0], "share": 2},
    "short": {"estimates": [0.1, 0.05], "v2": [0, 1], "share": 1},
}


def codes(plan):
    return [notice.code for notice in plan.warnings]


def simulated(stored, rng, served):
    """For the old ranker, the new one, their difference and the reward: one page's mean and
    variance. Clicks are independent given the page, so only pages need to be drawn.
    """
    moments = np.zeros((2, 4))
    for context in stored.stored.values():
        allocation = allocate_page(stored.spec, context)
        logging = allocation.targets.get(served, allocation.logging)
        pages = np.array([logging.draw(unit) for unit in rng.random(4000).tolist()])
        chances = context.estimates[pages] * allocation.position_weights
        old, new = (
            t.exposure()[pages] / logging.exposure()[pages] for t in allocation.targets.values()
        )
        weights = np.array([old, new, new - old, np.ones(pages.shape)])
        means = (weights * chances).sum(axis=2)
        noise = (weights**2 * chances * (1 - chances)).sum(axis=2)
        moments += context.share / 4 * np.array([means, means**2 + noise]).mean(axis=2)
    return moments[0], moments[1] - moments[0] ** 2


@pytest.mark.parametrize(
    ("design", "ramp"),
    [
        ({"kind": "contrast"}, 1),
        ({"kind": "neyman", "min_value_ratio": 0.99}, 1),
        ({"kind": "on_policy"}, 0.5),
        ({"kind": "uniform"}, 1),
    ],
    ids=str,
)
def test_the_forecast_matches_simulated_pages(experiment, ask, design, ramp):
    rng = np.random.default_rng(0)
    stored = experiment(CONTEXTS, **RANKERS, slate=SLATE, design=design, ramp=ramp)
    plan = ask(stored, n=1, designs=[design])
    (forecast,) = plan.designs
    predicted = [*forecast.targets.values(), forecast.differences["new"]]
    means, variances = simulated(stored, rng, None)
    assert [*(p.value for p in predicted), forecast.logging_value] == pytest.approx(means, abs=0.02)
    assert [p.variance for p in predicted] == pytest.approx(variances[:3], rel=0.05)

    arms = [simulated(stored, rng, name)[1][3] for name in ("old", "new")]
    assert plan.ab_test["new"].variance == pytest.approx(2 * sum(arms), rel=1e-3)
    assert (plan.slate.size, "click_model_assumed" in codes(plan)) == (3, True)


def test_two_slots_by_hand(experiment, ask):
    """Old shows a, b and new shows a, c. Each is logged half the time, so b and c weigh 2."""
    context = {"estimates": [0.5, 0.2, 0.1], "v2": [3, 1, 2]}
    slate = {"size": 2, "position_weights": [1, 0.5]}
    stored = experiment({"x": context}, **RANKERS, slate=slate)
    plan = ask(stored, n=1, designs=[{"kind": "on_policy"}, {"kind": "ranking"}])
    mixed, fixed = plan.designs
    assert mixed.differences["new"].variance == pytest.approx(2 * (0.1 + 0.05) - 0.05**2)
    assert mixed.targets["old"].variance == pytest.approx(0.25 + 2 * 0.1 - 0.1**2)
    assert plan.ab_test["new"].variance == pytest.approx(2 * (0.25 + 0.09 + 0.25 + 0.0475))
    missed = fixed.targets["new"]
    assert (missed.uncovered_mass, missed.bias, missed.variance) == pytest.approx(
        (1 / 3, -0.05, 0.25)
    )
    assert (fixed.biased, fixed.sufficiency) == (True, None)


def test_one_slot_is_a_single_action(experiment, ask):
    asked = {"min_lift": 0.05, "designs": [{"kind": "contrast"}, {"kind": "neyman"}]}
    contexts = {"rich": CONTEXTS["rich"], "short": CONTEXTS["short"]}
    single = ask(experiment(contexts, **RANKERS), **asked)
    paged = ask(experiment(contexts, **RANKERS, slate={"size": 1}), **asked)
    for one, other in zip(single.designs, paged.designs, strict=True):
        assert other.mse == pytest.approx(one.mse, rel=1e-3)
        assert other.decisions_needed == pytest.approx(one.decisions_needed, rel=1e-3)


def test_by_default_only_designs_for_pages_come_back(experiment, ask):
    plan = ask(experiment(CONTEXTS, **RANKERS, slate=SLATE), min_lift=0.02)
    assert [entry.label for entry in plan.designs] == [
        *("neyman", "contrast", "on_policy", "contrast (min_value_ratio 0.98)", "uniform"),
        *("epsilon_greedy (epsilon 0.1)", "auto"),
    ]
    assert plan.recommended.kind == "contrast"


@pytest.mark.parametrize(
    ("design", "code"),
    [
        ({"kind": "softmax"}, "cannot_tune_pages"),
        ({"kind": "minimax"}, "design_does_not_apply"),
        ({"kind": "top_k", "k": 2}, "design_does_not_apply"),
    ],
)
def test_a_design_that_fills_no_page_is_refused(experiment, ask, design, code):
    with pytest.raises(Problem) as refusal:
        ask(experiment(CONTEXTS, **RANKERS, slate=SLATE), n=9, designs=[design])
    assert refusal.value.code == code


def test_pages_have_a_smaller_budget(experiment, ask, monkeypatch):
    monkeypatch.setattr(sampling, "MAX_CONTEXTS", 8)
    plan = ask(experiment(CONTEXTS, **RANKERS, slate=SLATE), n=9, designs=[{"kind": "neyman"}])
    assert (plan.contexts.used, plan.contexts.sampled) == (2, True)


@pytest.fixture
def inline(experiment):
    """Requests worth 0.9 + 0.8 × 0.7 + 0.4 × 0.6, then 0.6 + 0.8 × 0.4, then 0.9."""
    stored = experiment(CONTEXTS | {"unscored": [0.5]}, **RANKERS, slate=SLATE)
    rich, unscored = stored.stored["rich"], stored.stored.pop("unscored")
    stored.recent = [
        SampledRequest(rich, None, None),
        SampledRequest(rich, np.array([2, 4]), None),
        SampledRequest(rich, None, 1),
        SampledRequest(unscored, None, None),
    ]
    return stored


def test_recent_requests_keep_their_eligible_actions_and_sizes(inline, ask):
    from_stored = ask(inline, n=9)
    assert from_stored.contexts.source == "stored"
    assert "inline_requests_left_out" in codes(from_stored)
    assert "inline_requests_left_out" not in codes(ask(inline, n=9, source="stored"))
    asked = ask(inline, n=9, source="requests")
    inline.stored.clear()
    assert ask(inline, n=9) == asked
    assert asked.baseline_value == pytest.approx((1.7 + 0.92 + 0.9) / 3)
    assert (asked.contexts.source, asked.contexts.used, asked.contexts.total) == ("requests", 3, 4)
    assert "requests_sampled" in codes(asked)


@pytest.mark.parametrize(("kept", "code"), [(1, "missing_score_set"), (0, "no_contexts")])
def test_without_a_usable_request_there_is_no_plan(inline, ask, kept, code):
    inline.recent = inline.recent[4 - kept :]
    with pytest.raises(Problem) as refusal:
        ask(inline, n=9, source="requests")
    assert refusal.value.code == code
