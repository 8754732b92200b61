"""Metrics and logs of one worker. Those of several are tested in tests/production."""

import json
import time
from datetime import datetime

import pytest

from tests.support.api import ok, problem
from tests.support.processes import ESTIMATES, Service, metric
from tests.support.servers import eventually


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("metrics"), archive_interval_seconds=3600) as service:
        yield service


def test_each_outcome_is_counted_once_under_its_experiment(own):
    slot = own.slot("counted")
    slot.put_context("*", ESTIMATES)
    slot.act_batch({"event_id": n} for n in range(5))
    slot.act_batch({"event_id": n} for n in range(3))
    slot.act_batch([{"context": "newcomer"}] * 2)
    problem(slot.act(exclude=list(ESTIMATES)), 422)
    slot.reward_batch([(0, 1), (0, 1), (0, 0), (1, 1), *((f"unknown {n}", 1) for n in range(4))])
    ok(own.slot("other").act())

    expected = {"decisions": 7, "repeats": 3, "fallbacks": 2}
    expected |= {"rewards": 2, "conflicting_rewards": 1, "late_rewards": 4}
    assert {n: metric(own.http, f"{n}_total", experiment="counted") for n in expected} == expected
    assert metric(own.http, "open_decisions", experiment="counted") == 7


def test_latency_is_by_route_and_no_users_text_becomes_a_label(own):
    slot = own.slot("timed")
    routes = {("/act", "200"): 3, ("/act", "404"): 1, ("/experiments/{name}", "404"): 1}
    routes[("other", "404")] = 1

    def counts():
        return {
            k: metric(own.http, "request_seconds_count", route=k[0], status=k[1]) for k in routes
        }

    before = counts()
    for _ in range(3):
        ok(slot.act())
    problem(slot.act(experiment="made-up"), 404)
    for path in ("/experiments/made-up", "/made-up"):
        problem(own.http.get(path), 404)
    assert {key: count - before[key] for key, count in counts().items()} == routes
    assert metric(own.http, "request_seconds_sum", route="/act") > 0
    assert "made-up" not in own.http.get("/metrics").text


def test_cache_lookups_are_counted_by_result(own):
    slot = own.slot("cached")

    def lookups(result):
        return metric(own.http, "cache_lookups_total", result=result)

    misses, hits, revalidated = map(lookups, ("miss", "hit", "revalidated"))
    eventually(lambda: ok(slot.act()) and lookups("hit") > hits)
    time.sleep(1)
    ok(slot.act())
    assert lookups("revalidated") > revalidated
    assert lookups("miss") == misses + 1


def test_archive_lag_is_how_long_the_oldest_closed_decision_has_waited(own):
    slot = own.slot("lagging", window=0.001)
    assert metric(own.http, "archive_lag_seconds", experiment=slot.name) == 0
    started = time.time()
    ok(slot.act())
    time.sleep(0.5)
    ok(slot.act())
    slot.wait_until_closed()
    lag = metric(own.http, "archive_lag_seconds", experiment=slot.name)
    assert 0.49 < lag < time.time() - started
    assert metric(own.http, "archive_backlog", experiment=slot.name) == 2


def test_every_line_of_the_log_is_json_whatever_a_path_holds(own):
    slot = own.slot("logged")
    slot.put_context('a"\n{"level": "error"}', ESTIMATES)
    eventually(lambda: "level" in own.messages("info")[-1])
    entries = list(map(json.loads, own.log().splitlines()))
    assert all(datetime.fromisoformat(entry["time"]).tzinfo for entry in entries)
    assert (entries[-1]["method"], entries[-1]["status"]) == ("PUT", 200)
    assert not own.messages("error")
