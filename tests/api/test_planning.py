import numpy as np
import pytest

from tests.support.api import ok, problem

TARGETS = {"t": {"kind": "top_k", "k": 3}}
ESTIMATES = {"a": 0.9, "b": 0.5, "c": 0.1, "d": 0.0}


@pytest.fixture
def home(slot):
    slot.put(targets=TARGETS).put_context("u1", ESTIMATES)
    return slot


def uniform_log(rows):
    """True rates are the estimates pulled halfway to 0.375, so the right shrinkage is 0.5."""
    random = np.random.default_rng(0)
    lines = (
        f"u1,{action},0.25,{int(random.random() < (ESTIMATES[action] + 0.375) / 2)}\n"
        for action in random.choice(list(ESTIMATES), rows)
    )
    return "context,action,propensity,reward\n" + "".join(lines)


def test_the_forecast_counts_the_variance_between_contexts(client):
    contexts = {"x": {"estimates": {"a": 0.9, "b": 0.8}}, "y": {"estimates": {"a": 0.1, "b": 0.05}}}
    request = {"targets": {"t": {"kind": "uniform"}}, "contexts": contexts, "n": 100}
    plan = ok(client.post("/plan", json=request | {"designs": [{"kind": "neyman"}]}))
    assert plan["designs"][0]["targets"]["t"]["variance"] == pytest.approx(0.0024715, rel=1e-4)


def test_every_planned_design_can_be_stored_and_served(home, client):
    plan = ok(client.post("/plan", json={"experiment": home.name, "n": 1000, "margin": 0.05}))
    assert plan["recommended"]["kind"] == "neyman"
    for forecast in plan["designs"]:
        served = home.put(targets=TARGETS, design=forecast["design"]).distribution()["distribution"]
        earned = sum(served[action] * estimate for action, estimate in ESTIMATES.items())
        assert earned == pytest.approx(forecast["logging_value"])


def test_bad_plans_are_refused(client):
    problem(client.post("/plan", json={"experiment": "ghost", "n": 1}), 404, "unknown_experiment")
    assert "`n` is 0" in problem(client.post("/plan", json={"experiment": "e", "n": 0}), 422)


def test_calibration_changes_the_design_only_when_applied(home, client):
    log, before = uniform_log(20_000), home.distribution()
    fit = ok(client.post(f"{home.path}/calibrate", content=log))
    assert abs(fit["shrinkage"] - 0.5) < 4 * fit["stderr"] < 0.05
    assert (fit["applied"], home.distribution()) == (False, before)

    assert ok(client.post(f"{home.path}/calibrate?apply=true", files={"log": log}))["applied"]
    assert ok(client.get(home.path))["design"]["shrinkage"] == fit["shrinkage"]
    decision = ok(home.act())
    assert decision["propensity"] == home.distribution()["distribution"][decision["action"]]
    assert home.distribution() != before


def test_calibration_refuses_what_it_cannot_do(home, client):
    problem(client.post(f"{home.path}/calibrate"), 422)
    problem(client.post(f"{home.path}/calibrate", content=uniform_log(5)), 422)
    home.put(targets=TARGETS, design={"kind": "uniform"})
    response = client.post(f"{home.path}/calibrate?apply=true", content=uniform_log(500))
    problem(response, 422, "design_has_no_shrinkage")


def test_tuning_stores_what_it_recommends(home, client):
    tuned = ok(client.post(f"{home.path}/tune?apply=true&n=500", content=uniform_log(5000)))
    assert (tuned["basis"], tuned["n"], tuned["applied"]) == ("log", 500, True)
    assert ok(client.get(home.path))["design"].items() >= tuned["recommended"].items()


def test_contrast_and_safety_are_served_like_any_design(slot):
    targets = {name: {"kind": "table", "scores": name} for name in "AB"}
    slot.put(targets=targets, baseline="A", design={"kind": "contrast", "min_value_ratio": 0.95})
    scores = {"A": {"a": 0.6, "b": 0.4}, "B": {"a": 0.6, "c": 0.4}}
    slot.put_context("u1", {"a": 0.5, "b": 0.2, "c": 0.1}, scores=scores)
    served = {d["action"]: d["propensity"] for d in slot.act_batch([{}] * 300)}
    assert served == pytest.approx({"a": 0.5887, "b": 0.2551, "c": 0.1562}, abs=1e-4)


def test_tuning_needs_more_samples_at_a_higher_level(home, client):
    def needed(level):
        url = f"{home.path}/tune?margin=0.01&level={level}"
        designs = ok(client.post(url, content=uniform_log(5000)))["designs"]
        neyman = next(entry for entry in designs if entry["design"]["kind"] == "neyman")
        return max(target["samples_needed"] for target in neyman["targets"].values())

    assert needed(0.99) / needed(0.95) == pytest.approx((2.5758 / 1.96) ** 2, rel=0.01)
