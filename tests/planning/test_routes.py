"""Planning, tuning and calibrating through the service, on what it served itself."""

import numpy as np
import pytest

from tests.support.api import ok, problem
from tests.support.servers import eventually

RANKERS = {"old": {"kind": "ranking"}, "new": {"kind": "ranking", "scores": "v2"}}
ESTIMATES = {"a": 0.9, "b": 0.8, "c": 0.6}
SCORES = {"v2": {"a": 1, "b": 3, "c": 2}}


def test_a_carousel_is_planned_calibrated_and_tuned(slot, client):
    slot.put(
        window=4, targets=RANKERS, baseline="old", slate={"size": 2}, design={"kind": "uniform"}
    )
    slot.put_context("u1", ESTIMATES, scores=SCORES)
    asked = {"experiment": slot.name, "min_lift": 0.05, "decisions_per_day": 100}
    plan = ok(client.post("/plan", json=asked))
    best = next(entry for entry in plan["designs"] if entry["design"] == plan["recommended"])
    assert best["label"] == "contrast"
    assert best["days_needed"] < plan["ab_test_of_all"]["days_needed"]

    rng = np.random.default_rng(0)
    clicks = [
        {"experiment": slot.name, "event_id": page["event_id"], "position": at + 1, "reward": 1}
        for page in slot.act_batch([{"event_id": f"e{at}"} for at in range(500)])
        for at, shown in enumerate(page["slate"])
        if rng.random() < ESTIMATES[shown["action"]] * (1, 0.25)[at]
    ]
    ok(client.post("/reward/batch", json={"requests": clicks}))
    slot.wait_until_closed()

    fit = ok(client.post(f"{slot.path}/calibrate?apply=true"))["position_weights"]
    second = sum(click["position"] == 2 for click in clicks)
    assert fit["fitted"] == pytest.approx([1, second / (len(clicks) - second)])
    assert ok(client.get(slot.path))["slate"]["position_weights"] == pytest.approx(fit["fitted"])
    exported = ok(client.post(f"{slot.path}/calibrate", content=slot.export()))
    assert exported["position_weights"]["fitted"] == pytest.approx(fit["fitted"])

    tuned = ok(client.post(f"{slot.path}/tune?min_lift=0.05&looks=one&apply=true"))
    assert (tuned["basis"], tuned["looks"]) == ("calibrated", "one")
    assert tuned["baseline_value"] == pytest.approx(0.9 + 0.8 * 0.25, rel=0.15)
    assert ok(client.get(slot.path))["design"]["kind"] == tuned["recommended"]["kind"] == "contrast"


def test_an_inline_experiment_is_planned_and_tuned(slot, client):
    slot.put(window=0.2, targets=RANKERS, baseline="old", reward={"default": 0.5})
    asked = {"experiment": slot.name, "min_lift": 0.05}
    problem(client.post("/plan", json=asked), 422, "no_contexts")
    slot.act_batch([{"estimates": ESTIMATES, "scores": SCORES}] * 50)
    eventually(lambda: client.post("/plan", json=asked).is_success)
    plan = ok(client.post("/plan", json=asked))
    assert (plan["contexts"]["source"], plan["baseline_value"]) == ("requests", pytest.approx(0.9))

    slot.wait_until_closed()
    tuned = ok(client.post(f"{slot.path}/tune"))
    assert (tuned["n"], tuned["baseline_value"]) == (50, pytest.approx(0.5))


def test_a_deleted_context_does_not_stop_tuning(slot, client):
    slot.put(window=0.2, targets=RANKERS, baseline="old", reward={"default": 1})
    for id_ in ("u1", "u2"):
        slot.put_context(id_, ESTIMATES, scores=SCORES)
    slot.act_batch([{"context": "u1"}] * 30 + [{"context": "u2"}] * 20)
    slot.wait_until_closed()
    ok(client.delete(slot.context_path("u2")))
    tuned = ok(client.post(f"{slot.path}/tune"))
    assert tuned["n"] == 30
    assert "rows_without_context" in [warning["code"] for warning in tuned["warnings"]]


@pytest.mark.parametrize("route", ["tune", "calibrate"])
def test_an_option_that_cannot_apply_is_refused(slot, client, route):
    slot.put(targets=RANKERS, baseline="old").put_context("u1", ESTIMATES, scores=SCORES)
    log = "context,action,propensity,reward\nu1,a,0.5,1\n"
    for query in ("by=day", "unit=row", "outages=skip", "position_weights=1", "since=2026-01-01"):
        detail = problem(client.post(f"{slot.path}/{route}?{query}", content=log), 422)
        assert query.partition("=")[0].replace("since", "time") in detail


def test_rewards_may_come_in_a_table_of_outcomes(slot, client):
    """The three actions earn 0.6, 0.5 and 0.3, which is their estimates less 0.3."""
    slot.put(targets=RANKERS, baseline="old").put_context("u1", ESTIMATES, scores=SCORES)
    events = [(action, at) for action in "abc" for at in range(100)]
    log = "".join(f"{action}{at},u1,{action},{1 / 3}\n" for action, at in events)
    clicks = "".join(f"{a}{at},1\n" for a, at in events if at < {"a": 60, "b": 50, "c": 30}[a])
    files = {
        "file": f"event_id,context,action,propensity\n{log}",
        "outcomes": f"event_id,reward\n{clicks}",
    }
    tuned = ok(client.post(f"{slot.path}/tune", files=files))
    assert (tuned["n"], tuned["baseline_value"]) == (300, pytest.approx(0.6))
    fit = ok(client.post(f"{slot.path}/calibrate", files=files))
    assert (fit["rows"], fit["slope"]) == (300, pytest.approx(1))
