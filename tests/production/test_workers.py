"""Two workers on one store behave as one service."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.store import keys
from tests.support.api import Slot, ok, problem
from tests.support.processes import ESTIMATES, Service, metric
from tests.support.servers import RedisServer, eventually
from tests.support.traffic import WINDOW_SECONDS, Traffic

LASTING_KEYS = {keys.FORMAT, keys.ARCHIVE_ID, keys.HEARTBEAT, keys.outages(None)}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture(scope="module")
def pair(tmp_path_factory, server):
    folder = tmp_path_factory.mktemp("pair")
    with Service(folder, workers=2, redis_url=server.url, partitions=4) as service:
        yield service
    assert not service.messages("error")


@pytest.fixture(scope="module")
def clients(pair):
    return pair.client_of_each_worker()


def test_two_workers_racing_on_one_event_id_give_one_decision(pair, clients):
    slot, together = pair.slot("race"), threading.Barrier(2, timeout=30)

    def race(side):
        answers = []
        for n in range(100):
            together.wait()
            # Each would draw its own action, so only the store can make them agree.
            decision = ok(slot.via(clients[side]).act(event_id=n, candidates=["ab"[side]]))
            together.wait()
            answers.append((decision, slot.via(clients[side]).reward(n, side).status_code))
        return answers

    with ThreadPoolExecutor(2) as pool:
        for (one, first), (other, second) in zip(*pool.map(race, (0, 1)), strict=True):
            assert one == other
            assert sorted((first, second)) == [200, 409]
    assert slot.stats()["open"] == 100
    for client in clients:  # each worker reports the sum of both
        for name in ("decisions", "repeats", "rewards", "conflicting_rewards"):
            assert metric(client, f"{name}_total", experiment="race") == 100
    ok(pair.http.delete(slot.path, params={"force": True}))


def test_a_change_counts_at_once_here_and_within_a_second_there(pair, clients):
    here, there = (Slot(client, "fresh") for client in clients)
    here.put().put_context("u1", {"old": 1})
    for change, seen in (
        (lambda: here.put_context("u1", {"new": 1}), lambda d: d["action"] == "new"),
        (lambda: here.put(design={"kind": "top_k", "k": 1}), lambda d: d["design"] == "top_k"),
        (lambda: ok(here.client.delete(here.context_path("u1"))), lambda d: "code" in d),
    ):
        assert not any(seen(slot.act().json()) for slot in (here, there))
        change()
        changed_at = time.monotonic()
        assert seen(here.act().json())
        while time.monotonic() < changed_at + 1:  # traffic must not keep the old value alive
            there.act()
        assert seen(there.act().json())
    ok(pair.http.delete(here.path, params={"force": True}))


@pytest.mark.slow
def test_deleting_and_making_again_under_traffic_mixes_and_leaks_nothing(pair, server):
    slot = Slot(pair.http, "again")
    with Traffic([pair], slot.name) as traffic:
        for life in range(2):
            slot.put(window=WINDOW_SECONDS).put_context("u1", {f"life {life}": 1})
            traffic.flows()
            eventually(lambda: slot.stats()["archived"])
            assert set(slot.log()["action"]) == {f"life {life}"}
            problem(pair.http.delete(slot.path), 409)
            ok(pair.http.delete(slot.path, params={"force": True}))
    assert {status for status, _ in traffic.failures} == {404}

    # The delete overtakes a context that is still being sent.
    slot.put().put_context("u1", ESTIMATES)
    body = b'{"actions": ["a"]}'
    with pair.begin("PUT", slot.context_path("slow"), len(body), Expect="100-continue") as late:
        assert late.recv(100).startswith(b"HTTP/1.1 100")
        ok(pair.http.delete(slot.path))
        late.sendall(body)
        assert late.recv(100).startswith(b"HTTP/1.1 404")

    # What stays for a moment is the fence against workers that still know the experiment.
    lasting = {key.decode() for key in server.client.scan_iter() if server.client.ttl(key) == -1}
    assert lasting <= LASTING_KEYS
    archive = pair.data_dir / "archive"
    eventually(lambda: sorted(p.name[:3] for p in archive.rglob("*")) == ["_pr", "id-", "mar"])
