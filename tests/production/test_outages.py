"""With Redis down, frozen or full, /act says 503 in time, and then recovers by itself."""

import time

import pytest

from tests.support.api import ok, problem
from tests.support.processes import metric
from tests.support.servers import eventually
from tests.support.traffic import WINDOW_SECONDS, Traffic


@pytest.mark.slow
def test_outages_give_503_and_heal(make_service, redis_server):
    redis_server.kill()
    service = make_service(redis_url=redis_server.url, deadline_ms=500).start(wait_for="/healthz")
    problem(service.http.get("/readyz"), 503)
    problem(service.http.post("/act", json={"experiment": "home", "context": "u1"}), 503)
    redis_server.start()
    eventually(lambda: service.http.get("/readyz").is_success)

    slot = service.slot(window=WINDOW_SECONDS)
    with Traffic([service], slot.name) as traffic:
        traffic.flows()
        for fail, mend, code in (
            (redis_server.kill, redis_server.start, "store_unavailable"),
            (redis_server.freeze, redis_server.thaw, "store_timeout"),
        ):
            fail()
            seconds = []
            for _ in range(3):  # the first from the worker's cache, the last after it has run out
                started = time.monotonic()
                answer = slot.act()
                seconds.append(time.monotonic() - started)
                problem(answer, 503, code)
                assert answer.headers["retry-after"]
            assert min(seconds) < 1.5  # the socket's own timeout is 2 s
            problem(service.http.get("/readyz"), 503)
            ok(service.http.get("/healthz"))
            if code == "store_unavailable":
                assert metric(service.http, "store_up") == 0
            mend()
            traffic.flows()
        redis_server.client.script_flush()
        traffic.flows()
    traffic.check_log(slot)
    assert metric(service.http, "store_up") == 1


def test_a_batch_with_a_frozen_look_up_answers_every_request(make_service, redis_server):
    slot = make_service(redis_url=redis_server.url, deadline_ms=500).start().slot()
    ok(slot.act())
    redis_server.freeze()
    results = slot.act_batch([{}, {"context": "not cached"}, {"experiment": "not-cached"}])
    redis_server.thaw()
    assert [result["code"] for result in results] == ["store_timeout"] * 3
    eventually(lambda: slot.act().is_success)


def test_forgotten_scripts_and_dropped_connections_fail_no_request(make_service, redis_server):
    slot = make_service(redis_url=redis_server.url).start().slot()
    for n in range(3):
        redis_server.client.script_flush()
        redis_server.client.client_kill_filter(_type="normal")
        ok(slot.act(event_id=n))
        ok(slot.reward(n, 1))
    assert slot.stats()["open"] == 3


@pytest.mark.slow
def test_a_full_redis_stores_nothing_until_the_archiver_has_freed_it(make_service, redis_server):
    service = make_service(redis_url=redis_server.url).start()
    slot = service.slot(window=0.01)
    # So many files today that a small batch would otherwise wait for company for minutes.
    ok(slot.act(event_id="first"))
    (part,) = eventually(lambda: list(service.data_dir.glob("archive/*/day=*/*.parquet")))
    padding = [part.with_name(f"{part.stem}{n:x}.parquet") for n in range(2000)]
    for path in padding:
        path.hardlink_to(part)
    eventually(lambda: slot.stats()["closed"] == slot.stats()["archived"])

    acknowledged = {"first"}
    for batch in range(4):
        results = slot.act_batch({"event_id": f"{batch}-{n:0>400}"} for n in range(1000))
        acknowledged.update(result["event_id"] for result in results)
    redis_server.client.set("propensity:archiver-turn", 1)  # held, to see Redis full first
    redis_server.client.config_set(
        "maxmemory", redis_server.client.info()["used_memory"] - (2 << 20)
    )
    problem(slot.act(event_id="refused"), 503, "store_full")
    assert {r["code"] for r in slot.act_batch([{}] * 5)} == {"store_full"}
    problem(slot.reward("first", 1), 404, "event_not_open")
    assert metric(service.http, "archive_backlog") == 4000

    redis_server.client.delete("propensity:archiver-turn")
    eventually(lambda: slot.act(event_id="after").is_success)
    for path in padding:
        path.unlink()
    slot.wait_until_closed()
    assert sorted(slot.log()["event_id"]) == sorted({*acknowledged, "after"})
