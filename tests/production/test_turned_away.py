"""Rewards that an outage turns away bias the log, so it is recorded and evaluations say so."""

import time

import pytest

from tests.support.api import ok, problem
from tests.support.processes import metric
from tests.support.servers import eventually

pytestmark = pytest.mark.slow

WINDOW = 4
SPEC = {"targets": {"all": {"kind": "uniform"}}, "design": {"kind": "uniform"}}


def decide(slot, prefix, rewarded=True):
    """Twenty decisions, each of which earns 1."""
    ids = [f"{prefix}-{n}" for n in range(20)]
    eventually(lambda: all("code" not in it for it in slot.act_batch({"event_id": i} for i in ids)))
    if rewarded:
        eventually(lambda: all("code" not in it for it in slot.reward_batch((i, 1) for i in ids)))
    return ids


def evaluation(slot, **query):
    answer = ok(slot.client.get(f"{slot.path}/evaluation", params=query))
    codes = {notice["code"]: notice for notice in answer["warnings"]}
    return answer["rows"], answer["targets"]["all"]["ipw"]["estimate"], codes


@pytest.mark.parametrize("outage", ["killed", "frozen", "read-only", "no worker"])
def test_an_outage_is_reported_and_can_be_left_out(make_service, redis_server, outage):
    service = make_service(redis_url=redis_server.url, deadline_ms=1000).start()
    slot, quiet = service.slot(window=WINDOW, **SPEC), service.slot("quiet", window=0.01, **SPEC)
    decide(quiet, "closed by then", rewarded=False)
    decide(slot, "before")
    slot.wait_until_closed()
    ids = decide(slot, "during", rewarded=False)
    time.sleep(1)  # a stretch can start a heartbeat early, which must not reach back to "before"

    if outage == "no worker":
        service.process.kill()
        service.process.wait()
        time.sleep(1)
        service.start()
    else:
        fail, mend = {
            "killed": (redis_server.kill, redis_server.start),
            "frozen": (redis_server.freeze, redis_server.thaw),
            "read-only": (
                lambda: redis_server.client.config_set("min-replicas-to-write", 1),
                lambda: redis_server.client.config_set("min-replicas-to-write", 0),
            ),
        }[outage]
        fail()
        # Not the real reward, which a frozen Redis would store as it thaws.
        problem(slot.reward(ids[0], 0), 503)
        mend()
        assert metric(service.http, "refused_rewards_total") == 1
    eventually(lambda: slot.client.get(f"{slot.path}/stats").is_success)
    assert slot.stats()["outages"] == 1
    decide(slot.put(window=WINDOW, **SPEC), "after")
    slot.wait_until_closed()

    rows, value, codes = evaluation(slot)
    assert (rows, value) == (60, pytest.approx(2 / 3))
    assert "outages=skip" in codes["outage"]["message"]
    rows, value, codes = evaluation(slot, outages="skip")
    assert (rows, value) == (40, pytest.approx(1))
    assert "outage" not in codes
    assert "outage" not in evaluation(quiet)[2]


def test_a_full_redis_takes_all_that_its_open_decisions_earn(make_service, redis_server):
    service = make_service(redis_url=redis_server.url).start()
    metrics = {"revenue": {"window_seconds": WINDOW + 1, "max": 9}}
    slot = service.slot(window=WINDOW, metrics=metrics, slate={"size": 2}, **SPEC)
    page = ok(slot.act(event_id="e", deferred=True))["slate"]
    redis_server.client.config_set("maxmemory", 1)
    problem(slot.act(), 503, "store_full")
    ok(slot.activate("e"))
    ok(slot.reward("e", 1, position=1))
    ok(slot.reward("e", 0.5, action=page[1]["action"]))
    ok(slot.reward("e", 9, position=2, metric="revenue"))
    done = {"archived": 1, "outcomes_waiting": 0, "outages": 0}
    eventually(lambda: slot.stats().items() >= done.items())
    eventually(lambda: slot.log()["metric_revenue"].count())
    assert slot.log().select("reward", "metric_revenue").rows() == [(1, 0), (0.5, 9)]


@pytest.mark.parametrize(("key", "lost"), [("decisions", 20), ("closing", 0)])
def test_an_evicted_key_stops_neither_the_export_nor_the_archiver(
    make_service, redis_server, key, lost
):
    slot = make_service(redis_url=redis_server.url).start().slot(window=2, **SPEC)
    decide(slot, "before", rewarded=False)
    assert redis_server.client.delete(*redis_server.client.keys(f"*}}:{key}")) == 1
    decide(slot, "after", rewarded=False)
    eventually(lambda: slot.stats()["archived"] == 40 - lost)
    assert slot.log().height == 40 - lost
    assert slot.stats()["lost"] == metric(slot.client, "lost_decisions") == lost
    assert ("lost_rows" in evaluation(slot)[2]) == bool(lost)


def test_redis_holds_nothing_for_a_window_of_a_week(make_service, redis_server):
    week = {"revenue": {"window_seconds": 604_800, "max": 9, "combine": "sum"}}
    slot = make_service(redis_url=redis_server.url).start().slot(window=0.01, metrics=week)
    for round_ in range(2):
        ids = [f"{round_}-{n}" for n in range(1000)]
        slot.act_batch({"event_id": id_} for id_ in ids)
        eventually(lambda goal=1000 * (round_ + 1): slot.stats()["archived"] == goal)
        asks = [{"event_id": id_, "metric": "revenue", "reward": 9} for id_ in ids]
        assert {it["status"] for it in slot.batch("/reward", asks)} == {"recorded"}
        eventually(lambda: slot.stats()["outcomes_waiting"] == 0)
        (hash_,) = redis_server.client.keys("*}:decisions")
        assert redis_server.client.hlen(hash_) <= 3  # its notes
        assert not redis_server.client.keys("*}:closing")
