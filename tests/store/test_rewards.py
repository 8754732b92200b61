"""Rewards that name a slot or a metric, and deferred decisions, as a recommender sends them."""

import time

import pytest

from tests.support.api import ok, problem
from tests.support.processes import metric
from tests.support.servers import eventually

ESTIMATES = {"a": 0.5, "b": 0.3, "c": 0.2, "d": 0.1}
PAGE = {"slate": {"size": 3}, "targets": {"best": {"kind": "ranking"}}}  # always a, b, c
WEEK = {"window_seconds": 604_800, "max": 500, "combine": "sum"}


def make(slot, **spec):
    slot.put(**spec).put_context("u1", ESTIMATES)
    return slot


def status(response):
    return ok(response)["status"]


def test_each_slot_takes_its_own_reward_by_position_or_action(slot):
    make(slot, window=3, reward={"default": -0.25}, **PAGE)
    slot.act_batch([{"event_id": "e"}, {"event_id": "short", "size": 2}])
    results = slot.batch(
        "/reward",
        [
            {"event_id": "e", "reward": 0.5, "action": "c"},
            {"event_id": "e", "reward": 0.75, "position": 1, "action": "a"},
            {"event_id": "short", "reward": 1, "position": 2},
        ],
    )
    assert [(it["status"], it["position"]) for it in results] == [
        ("recorded", 3),
        ("recorded", 1),
        ("recorded", 2),
    ]
    assert status(slot.reward("e", 0.5, position=3)) == "duplicate"
    assert "position 3" in problem(slot.reward("e", 1, action="c"), 409, "reward_conflict")
    slot.wait_until_closed()
    problem(slot.reward("e", 1, action="b"), 404, "event_not_open")
    assert slot.log().sort("event_id", "position").select("action", "reward").rows() == [
        *[("a", 0.75), ("b", -0.25), ("c", 0.5)],
        *[("a", -0.25), ("b", 1)],
    ]


@pytest.mark.parametrize("named", [{}, {"metric": "revenue"}], ids=["reward", "metric"])
def test_a_slot_that_does_not_exist_is_refused_and_changes_nothing(slot, named):
    make(slot, metrics={"revenue": WEEK}, **PAGE)
    ok(slot.act(event_id="e", size=2))
    before = slot.stats()
    for fields, code, words in (
        ({}, "missing_slot", "`position`"),
        ({"position": 3}, "unknown_slot", "after 2"),
        ({"action": "c"}, "unknown_slot", "['a', 'b']"),
        ({"action": "a", "position": 2}, "unknown_slot", "at position 1"),
        ({"position": 0}, None, "position"),
        ({"position": 1, "metric": "revenu"}, "unknown_metric", "['reward', 'revenue']"),
        ({"position": 1, "reward_id": "x" * 513}, "id_too_long", "reward_id"),
    ):
        assert words in problem(slot.reward("e", 1, **named | fields), 422, code)
    problem(slot.reward("e", 501, position=1, **named), 422, "reward_out_of_range")
    assert slot.stats() == before
    for position in (1, 2):
        assert status(slot.reward("e", 1, position=position, **named)) == "recorded"


def test_a_single_action_is_in_slot_one(slot):
    make(slot, design={"kind": "top_k", "k": 1})
    ok(slot.act(event_id="e"))
    problem(slot.reward("e", 1, position=2), 422, "unknown_slot")
    problem(slot.reward("e", 1, action="b"), 422, "unknown_slot")
    problem(slot.reward("e", 1, metric="revenue"), 422, "unknown_metric")
    assert status(slot.reward("e", 1, action="a", metric="reward")) == "recorded"
    assert status(slot.reward("e", 1, position=1)) == "duplicate"
    assert ok(slot.reward("e", 1)) == {"event_id": "e", "reward": 1, "status": "duplicate"}


def test_metrics_combine_by_their_rules_and_retries_count_once(slot):
    rules = {"window_seconds": 4, "max": 100}
    metrics = {name: {**rules, "combine": name} for name in ("first", "sum", "max")}
    make(slot, window=0.05, metrics=metrics)
    slot.act_batch([{"event_id": "e"}, {"event_id": "none"}])
    asks = [
        *({"metric": name, "reward": value} for name in metrics for value in (3, 8, 5, 3)),
        *[{"metric": "sum", "reward": 20, "reward_id": "order-1"}] * 2,
    ]
    results = slot.batch("/reward", [{"event_id": "e", **ask} for ask in asks])
    repeats = [at for at, it in enumerate(results) if it["status"] == "duplicate"]
    assert repeats == [3, 11, 13]
    log = eventually(lambda: [log for log in [slot.log()] if log["metric_sum"].count() == 2])[0]
    assert log.sort("event_id").select(
        "reward", "metric_first", "metric_sum", "metric_max"
    ).rows() == [
        (0, 3, 3 + 8 + 5 + 3 + 20, 8),
        (0, 0, 0, 0),
    ]


def test_a_reward_id_with_another_value_is_a_conflict(slot):
    make(slot, metrics={"revenue": WEEK})
    ok(slot.act(event_id="e"))
    ask = {"event_id": "e", "metric": "revenue", "reward_id": "order-1"}
    first, second = slot.batch("/reward", [{**ask, "reward": 20}, {**ask, "reward": 30}])
    assert first == {"event_id": "e", "reward": 20, "status": "recorded", "metric": "revenue"}
    assert (second["code"], "'order-1'" in second["detail"]) == ("reward_conflict", True)


def test_a_decision_keeps_the_metrics_that_it_was_made_with(slot):
    make(slot, metrics={"brief": {"window_seconds": 0.01}, "dropped": WEEK})
    ok(slot.act(event_id="e"))
    slot.put(metrics={"brief": WEEK, "added": WEEK})
    time.sleep(0.02)
    assert status(slot.reward("e", 1, metric="dropped")) == "recorded"
    for name in ("brief", "added"):
        assert name in problem(slot.reward("e", 1, metric=name), 404, "event_not_open")
    assert slot.stats()["late_rewards"] == 2


def test_an_outcome_for_an_event_that_redis_lacks_is_checked_against_the_spec(slot):
    make(slot, metrics={"revenue": WEEK, "brief": {"window_seconds": 600}}, **PAGE)
    problem(slot.reward("gone", 1, metric="revenue"), 422, "missing_slot")
    problem(slot.reward("gone", 1, metric="revenue", position=4), 422, "unknown_slot")
    problem(slot.reward("gone", 1, metric="brief", position=1), 404, "event_not_open")
    assert status(slot.reward("gone", 1, metric="revenue", position=3)) == "recorded"


def test_only_activated_decisions_reach_the_log_and_a_reward_does_not_activate(slot):
    make(slot, window=3, metrics={"revenue": WEEK})
    ids = ["shown", "clicked first", "never shown", "only clicked"]
    answers = slot.act_batch([*({"event_id": i, "deferred": True} for i in ids), {"event_id": "e"}])
    assert ok(slot.act(event_id="shown", deferred=True)) == answers[0]
    slot.reward_batch([("clicked first", 0.5), ("only clicked", 1)])
    ok(slot.reward("only clicked", 9, metric="revenue"))
    results = slot.batch("/activate", [{"event_id": i} for i in (*ids[:2], "shown", "e", "other")])
    assert [it.get("code", it["status"]) for it in results] == [
        *("activated", "activated", "duplicate", "duplicate", "event_not_open")
    ]
    ok(slot.reward("shown", 0.25))
    expected = {"open": 5, "deferred": 2, "unactivated": 0, "rewards_before_activation": 3}
    assert slot.stats().items() >= expected.items()

    slot.wait_until_closed()
    problem(slot.activate("never shown"), 404, "event_not_open")
    rewards = dict(slot.log().select("event_id", "reward").rows())
    assert rewards == {"shown": 0.25, "clicked first": 0.5, "e": 0}
    expected = {"closed": 3, "deferred": 0, "unactivated": 2}
    eventually(lambda: slot.stats().items() >= expected.items())
    for name, count in {
        "activations_total": 2,
        "late_activations_total": 2,
        "outcomes_total": 1,
        "rewards_before_activation_total": 3,
        "unactivated_decisions": 2,
    }.items():
        assert metric(slot.client, name, experiment=slot.name) == count, name


def test_a_retry_gets_the_same_page_but_another_user_does_not(slot):
    make(slot, slate={"size": 3})
    first = ok(slot.act(event_id="e", user="ann", attributes={"device": "phone"}))
    assert [it["position"] for it in first["slate"]] == [1, 2, 3]
    assert ok(slot.act(event_id="e", user="ann")) == first
    assert "'bob'" in problem(slot.act(event_id="e", user="bob"), 409, "event_id_reused")
