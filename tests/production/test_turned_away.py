"""Rewards that an outage turns away bias the log, so it is recorded and evaluations say so."""

import time

import pytest

from app.store import keys
from tests.support.api import ok, problem
from tests.support.processes import metric, status_of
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
    time.sleep(0.5)  # on a busy machine, the stretch's end has a margin
    decide(slot.put(window=WINDOW, **SPEC), "after")
    slot.wait_until_closed()

    rows, value, codes = evaluation(slot)
    assert (rows, value) == (60, pytest.approx(2 / 3))
    assert "outages=skip" in codes["outage"]["message"]
    rows, value, codes = evaluation(slot, outages="skip")
    assert (rows, value) == (40, pytest.approx(1))
    assert "outage" not in codes
    assert "outage" not in evaluation(quiet)[2]
    assert service.slot("made-since").stats()["outages"] == 0


def test_an_outage_starts_when_the_last_worker_stops_listening(make_service, redis_server):
    service = make_service(redis_url=redis_server.url).start()
    slot = service.slot(window=1, **SPEC)
    with service.begin("POST", "/act", length=100, Expect="100-continue") as holding_up_the_stop:
        assert status_of(holding_up_the_stop) == 100
        decide(slot, "closes during the drain", rewarded=False)
        service.process.terminate()
        time.sleep(2.5)
        assert service.process.poll() is None
    service.process.wait()
    service.start()
    assert "outage" in evaluation(slot)[2]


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
    slot.put(window=1, metrics=metrics, slate={"size": 2}, **SPEC)  # as the refusal advises
    problem(service.http.put("/experiments/another", json={}), 503, "store_full")
    done = {"archived": 1, "outcomes_waiting": 0, "outages": 0}
    eventually(lambda: slot.stats().items() >= done.items())
    eventually(lambda: slot.log()["metric_revenue"].count())
    assert slot.log().select("reward", "metric_revenue").rows() == [(1, 0), (0.5, 9)]


def test_no_evicted_key_stops_the_export_or_the_archiver(make_service, redis_server):
    """Each experiment loses one kind of key, and at the end all lose the keys that they share."""
    service, client = make_service(redis_url=redis_server.url).start(), redis_server.client
    losses = {"decisions": 20, "closing": 0, "contexts": 0, "context:u1": 0}
    slots = {}
    for kind in losses:
        slots[kind] = slot = service.slot(kind.replace(":", "-"), window=0.001, **SPEC)
        slot.put_context("*", {"a": 0.5})
        decide(slot, "archived", rewarded=False)
    eventually(lambda: all(slot.stats()["archived"] == 20 for slot in slots.values()))
    for kind, slot in slots.items():
        decide(slot.put(window=WINDOW, **SPEC), "open", rewarded=False)
        uid = client.hget(keys.experiment(slot.name), "uid").decode()
        assert client.delete(*client.keys(f"*{uid}*:{kind}")) == 1
        decide(slot, "later", rewarded=False)
    gone = service.slot("gone")
    assert client.delete(keys.experiment(gone.name))
    problem(service.http.get(f"{gone.path}/log"), 404, "unknown_experiment")
    shared = (keys.FORMAT, keys.ARCHIVE_ID, keys.EXPERIMENT_NAMES, keys.HEARTBEAT)
    assert client.delete(*shared) == len(shared)

    for kind, slot in slots.items():
        lost = losses[kind]
        eventually(lambda it=slot, rows=60 - lost: it.stats()["archived"] == rows)
        assert slot.log().height == 60 - lost
        assert slot.stats()["lost"] == lost
        assert ("lost_rows" in evaluation(slot)[2]) == bool(lost)
    assert metric(service.http, "lost_decisions") == 20
    assert len(ok(service.http.get("/experiments"))["experiments"]) == len(losses)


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
