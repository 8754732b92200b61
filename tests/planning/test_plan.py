import json
from math import nan

import numpy as np
import pytest
from pydantic import ValidationError

from propensity.design.allocation import allocate
from propensity.model.errors import Problem
from propensity.model.spec import SafeOptimal, Spec
from propensity.planning import sampling
from propensity.planning.answers import Plan
from propensity.planning.forecast import label
from propensity.planning.options import PlanRequest

UNIFORM = {"t": {"kind": "uniform"}}
NEYMAN = {"kind": "neyman"}
TOP_1 = {"kind": "top_k", "k": 1}
RIVALS = {
    "targets": {
        "old": {"kind": "top_k", "k": 2},
        "new": {"kind": "softmax", "alpha": 2, "scores": "v2", "weight": 3},
    },
    "baseline": "old",
}
UNLIKE = {
    "rich": {"estimates": [0.9, 0.7, 0.4], "v2": [0, 1, 0.5], "true": [0.8, 0.9, 0.5], "share": 1},
    "poor": {"estimates": [0.02, 0.1], "v2": [1, 0], "true": [0.05, 0.05], "share": 5},
    "flat": {"estimates": [0.3] * 4, "v2": [1, 2, nan, 0], "true": [0.1, 0.2, 0.3, 0], "share": 2},
}


def codes(plan):
    return [notice.code for notice in plan.warnings]


def test_the_variance_includes_that_between_contexts(ask):
    contexts = {
        "x": {"estimates": {"a": 0.9, "b": 0.8}},
        "y": {"estimates": {"a": 0.1, "b": 0.05}},
    }
    plan = ask(targets=UNIFORM, contexts=contexts, n=100, designs=[NEYMAN])
    assert plan.designs[0].targets["t"].variance == pytest.approx(0.0024715, abs=1e-7)
    assert codes(plan) == ["estimates_taken_as_true"]


@pytest.mark.parametrize("design", [NEYMAN, {"kind": "contrast"}, TOP_1])
def test_the_forecast_matches_simulated_logs(experiment, ask, design):
    n, logs, rng = 50, 40_000, np.random.default_rng(0)
    stored = experiment(UNLIKE, **RIVALS, design=design)
    plan = ask(stored, n=n, designs=[design], truth="true")
    forecast = plan.designs[0]

    cells = []  # per (context, action): share, logging, each target, true click rate
    for context in stored.stored.values():
        served = allocate(stored.spec, context)
        share = np.full(len(context.actions), context.share / 8)
        cells.append([share, served.logging, *served.targets.values(), context.scores["true"]])
    share, logging, old, new, rate = np.concatenate(cells, axis=1)
    clicks = rng.binomial(rng.multinomial(n, share * logging, logs), rate)
    assert clicks.mean(axis=0).sum() / n == pytest.approx(forecast.logging_value, rel=0.01)
    for target, predicted in [
        (old, forecast.targets["old"]),
        (new, forecast.targets["new"]),
        (new - old, forecast.differences["new"]),
    ]:
        weights = np.divide(target, logging, out=np.zeros(len(target)), where=logging > 0)
        errors = clicks @ weights / n - (share * target) @ rate
        assert errors.mean() == pytest.approx(predicted.bias, abs=4 * errors.std() / logs**0.5)
        assert errors.var() == pytest.approx(predicted.variance, rel=0.05)
        assert (errors**2).mean() == pytest.approx(predicted.mse, rel=0.05)

    arms = [rng.binomial(rng.multinomial(n // 2, share * t, logs), rate) for t in (new, old)]
    gaps = (arms[0] - arms[1]).sum(axis=1) / (n // 2)
    assert gaps.var() == pytest.approx(plan.ab_test["new"].variance, rel=0.05)
    assert forecast.mse == pytest.approx(
        (forecast.targets["old"].mse + 3 * forecast.targets["new"].mse) / 4
    )
    assert forecast.current
    assert "estimates_taken_as_true" not in codes(plan)


def test_samples_needed(experiment, ask):
    stored = experiment({"x": [0.9, 0.1]}, targets=UNIFORM)
    designs = [{"kind": "uniform"}, TOP_1]

    def needed(**goal):
        return [entry.samples_needed for entry in ask(stored, n=9, designs=designs, **goal).designs]

    assert needed() == [None, None]
    assert needed(margin=0.01) == [9604, None]  # 1.96² × 0.25 / 0.01²; top-1's bias is 0.05
    assert needed(margin=0.06) == [267, 865]  # 1.96² × 0.0225 / (0.06 − 0.05)²
    assert needed(margin=0.01, level=0.99)[0] == 16588
    assert needed(margin=1e-300) == [None, None]


def test_a_biased_design_reports_what_it_drops(experiment, ask):
    stored = experiment({"x": [0.5, 0.1, 0.05, 0.001]}, targets=UNIFORM)
    plan = ask(stored, n=99, designs=[TOP_1])
    (forecast,) = plan.designs
    assert forecast.targets["t"].uncovered_mass == 0.75
    assert forecast.targets["t"].max_weight == 0.25
    assert (forecast.sufficiency.sampled, forecast.sufficiency.dropped) == (1, 3)
    listed = forecast.sufficiency.sufficient + forecast.sufficiency.worth_sampling
    assert [(entry.action, entry.propensity, entry.threshold) for entry in listed] == [
        ("a000000", 1, pytest.approx(0.02)),
        ("a000001", 0, pytest.approx(0.1)),
        ("a000002", 0, pytest.approx(0.2)),
    ]
    assert "biased_recommendation" in codes(plan)


def test_bias_must_pay_for_itself_to_be_recommended(experiment, ask):
    stored = experiment({"x": [0.9, 0.1]}, targets=UNIFORM)

    def recommended(**request):
        plan = ask(stored, designs=[TOP_1, NEYMAN], **request)
        assert ("biased_recommendation" in codes(plan)) == (plan.recommended.kind == "top_k")
        return plan.recommended.kind

    assert recommended(n=10) == "top_k"
    assert recommended(n=10, margin=0.01) == "neyman"
    assert recommended(n=45) == "neyman"  # although top-1's error is 10% lower


def test_by_default_every_design_that_applies_comes_back_ready_to_store(experiment, ask):
    stored = experiment(UNLIKE, **RIVALS, design={"kind": "epsilon_greedy", "epsilon": 0.123})
    plan = ask(stored, n=100_000)
    answer = json.loads(plan.model_dump_json())
    assert [entry["design"]["kind"] for entry in answer["designs"]] == [
        *("neyman", "contrast", "on_policy", "minimax", "uniform", "top_k", "softmax", "power"),
        *("softmax", "power", "epsilon_greedy", "epsilon_greedy"),
    ]
    assert [entry.current for entry in plan.designs] == [False] * 11 + [True]
    assert answer["recommended"] == NEYMAN
    assert answer["recommended_for_differences"] == {"kind": "contrast"}
    assert (plan.reference.optimal, plan.reference.on_policy) == (
        plan.designs[0].mse,
        plan.designs[2].mse,
    )
    for entry, forecast in zip(answer["designs"], plan.designs, strict=True):
        assert Spec.model_validate(RIVALS | {"design": entry["design"]}).design == forecast.design
    assert Plan.model_validate(answer) == plan


def test_the_published_schema_describes_a_design():
    schema = Plan.model_json_schema(mode="serialization")["properties"]["recommended"]
    assert "neyman" in schema["discriminator"]["mapping"]


def test_a_recommendation_keeps_the_experiments_options(experiment, ask):
    design = {"kind": "contrast", "shrinkage": 0.5, "max_weight": None, "min_value_ratio": 1.0}
    plan = ask(experiment(UNLIKE, **RIVALS, design=design), n=100)
    assert plan.model_dump()["recommended"] == design | NEYMAN
    assert "safety_kept" in codes(plan)


def test_without_estimates_only_designs_that_need_none_apply(experiment, ask):
    plan = ask(experiment({"x": {"true": [0.5, 0.1]}}, targets=UNIFORM), n=10, truth="true")
    assert [entry.label for entry in plan.designs] == ["on_policy", "uniform", "auto"]
    assert plan.reference.optimal is None


def test_second_moments_set_the_variance(experiment, ask):
    stored = experiment({"x": {"estimates": [2], "m": [5]}}, targets=UNIFORM, reward={"max": 10})
    worst = ask(stored, n=1, designs=[NEYMAN])
    assert (worst.designs[0].mse, "worst_case_variance" in codes(worst)) == (16, True)
    assert ask(stored, n=1, designs=[NEYMAN], second_moment="m").designs[0].mse == 1
    assert ask(stored, n=1, designs=[NEYMAN | {"second_moment": "m"}]).designs[0].mse == 1


def test_many_contexts_are_sampled_by_share_and_only_those_are_loaded(experiment, ask, monkeypatch):
    monkeypatch.setattr(sampling, "MAX_CONTEXTS", 300)
    contexts = {f"u{i}": [0.1, 0.1] for i in range(3_000)}
    stored = experiment(contexts | {"big": {"estimates": [0.9], "share": 9_000}}, targets=UNIFORM)
    plan = ask(stored, n=100, designs=[NEYMAN])
    assert plan.contexts.model_dump() == {
        "source": "stored",
        "total": 3_001,
        "used": 300,
        "sampled": True,
    }
    assert len(stored.loaded) == 300
    assert plan.designs[0].logging_value == pytest.approx(0.7, abs=0.03)
    assert "contexts_sampled" in codes(plan)


def test_a_sample_keeps_to_the_budget_of_actions():
    def budget(targets):
        return sampling.Budget.of(Spec(targets={f"t{i}": UNIFORM["t"] for i in range(targets)}))

    used, sampled = sampling.sample_contexts({f"u{i}": (1, 300_000) for i in range(50)}, budget(1))
    assert (len(used), sampled) == (6, True)
    with pytest.raises(Problem, match="300,000 actions"):
        sampling.sample_contexts({"u": (1, 300_000)}, budget(64))


@pytest.mark.parametrize(
    ("context", "request_", "code", "named"),
    [
        ({"actions": ["a"]}, {}, "missing_estimates", "context 'x'"),
        ({"estimates": {"a": 2}}, {}, "estimate_out_of_range", "context 'x'"),
        ({"estimates": {"a": 1}, "share": 0}, {}, "no_contexts", "share"),
        ({"estimates": {"a": 1}}, {"truth": "s"}, "missing_score_set", "'s'"),
        ({"actions": ["b"], "scores": {"s": {"a": 1}}}, {"truth": "s"}, "bad_truth", "'b'"),
        (
            {"estimates": {"a": 1}},
            {"designs": [NEYMAN, {"kind": "contrast"}]},
            "design_does_not_apply",
            "designs[1]: design 'contrast' needs a baseline",
        ),
        (
            {"estimates": {"a": 1}, "scores": {"s": {"a": -1}}},
            {"designs": [{"kind": "power", "scores": "s"}]},
            "negative_score",
            "designs[0]: context 'x'",
        ),
    ],
)
def test_bad_input_is_named(ask, context, request_, code, named):
    with pytest.raises(Problem) as refusal:
        ask(targets=UNIFORM, contexts={"x": context}, n=10, **request_)
    assert refusal.value.code == code
    assert named in refusal.value.detail


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"experiment": "home", "targets": UNIFORM},
        {"targets": UNIFORM, "contexts": {"x": {}}, "baseline": "other"},
        {"experiment": "home", "designs": [NEYMAN] * 25},
    ],
)
def test_an_unclear_or_oversized_request_is_refused(fields):
    with pytest.raises(ValidationError):
        PlanRequest.model_validate({"n": 10} | fields)


def test_extreme_numbers_give_a_finite_plan(experiment, ask):
    rng = np.random.default_rng(0)
    tuned = [{"kind": "softmax", "scores": "v2"}, {"kind": "softmax", "scores": "v2", "k": "auto"}]
    for trial in range(40):
        top = float(rng.choice([1, 1e30]))
        contexts = {
            f"u{size}": {
                "estimates": rng.choice([0, 5e-324, 1e-200, 0.5, 1], size) * top,
                "v2": rng.choice([-1e308, 1e308, nan, 0, 1e-310], size),
                "share": rng.choice([1e-300, 1, 1e30]),
            }
            for size in rng.integers(1, 5, 2)
        }
        stored = experiment(contexts, **RIVALS, reward={"max": top})
        plan = ask(
            stored, n=[1, 2**53][trial % 2], margin=0.1, designs=tuned if trial % 3 else None
        )
        assert Plan.model_validate_json(json.dumps(plan.model_dump(), allow_nan=False)) == plan


def test_a_label_rounds_a_fitted_option():
    design = SafeOptimal(kind="neyman", shrinkage=0.6174832099229794, max_weight=None)
    assert label(design) == "neyman (shrinkage 0.6175, max_weight none)"
