"""Both clients against the real service: well, killed and frozen."""

import asyncio
import inspect
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from app.launch import free_port
from propensity_client import AsyncClient, Client, Counts, Error, Event
from tests.support.processes import Service
from tests.support.servers import eventually

PATIENT = 20
DEFAULT = ["x", "y"]


class Blocking:
    """Either client, called in the same way."""

    def __init__(self, client, runner):
        self._client, self._runner = client, runner

    def __getattr__(self, name):
        found = getattr(self._client, name)
        if not inspect.iscoroutinefunction(found):
            return found
        return lambda *args, **kwargs: self._runner.run(found(*args, **kwargs))


@pytest.fixture(params=[Client, AsyncClient])
def connect(request):
    made = []
    with asyncio.Runner() as runner:

        def connect(url, timeout=PATIENT, **options):
            made.append(Blocking(request.param(url, timeout=timeout, **options), runner))
            return made[-1]

        yield connect
        for client in made:
            client.close(0)


@pytest.fixture
def own_service(tmp_path):
    with Service(tmp_path, max_batch=40) as service:
        yield service


def closed_log(slot):
    slot.wait_until_closed()
    return slot.log()


def test_a_decision_and_its_reward_reach_the_log(connect, service, slot):
    slot.put(window=2, design={"kind": "uniform"}).put_context("u1", {"a": 0.5, "b": 0.1, "c": 0})
    client = connect(service.url)
    page = client.act(slot.name, context="u1", exclude={"c"}, default=DEFAULT)
    assert (page.logged, page.propensity, page.failure) == (True, 0.5, None)
    assert client.reward(page, np.float32(0.25))
    assert client.close()
    assert client.counts == Counts(queued=0, sent=1, refused=0, dropped=0)
    logged = closed_log(slot).select("event_id", "action", "reward").rows()
    assert logged == [(page.event_id, *page.actions, 0.25)]
    with pytest.raises(RuntimeError, match="closed"):
        client.reward(page, 1)


def test_only_pages_that_were_seen_are_logged_with_their_slots_outcomes(connect, service, slot):
    metrics = {"spend": {"window_seconds": 3, "max": 100, "combine": "sum"}}
    slot.put(window=3, slate={"size": 3}, targets={"best": {"kind": "ranking"}}, metrics=metrics)
    client = connect(service.url)
    ask = {"actions": list("abcd"), "estimates": np.array([0.1, 0.4, 0.3, 0.2]), "deferred": True}
    seen, _unseen = client.act(slot.name, **ask), client.act(slot.name, **ask)
    assert sorted(seen.actions) == ["b", "c", "d"]
    assert [each.position for each in seen.slots] == [1, 2, 3]
    for wrong in ({}, {"position": 4}, {"action": "a"}):
        with pytest.raises(ValueError, match="page"):
            client.reward(seen, 1, **wrong)
    client.activate(seen)
    client.reward(seen, 1, position=2)
    for amount in (20, 20, 5):
        client.reward(Event(slot.name, seen.event_id), amount, metric="spend", position=3)
    assert client.flush()
    assert client.counts.sent == 5
    log = closed_log(slot)
    assert log["action"].to_list() == seen.actions
    assert log["propensity"].to_list() == [each.propensity for each in seen.slots]
    assert log["reward"].to_list() == [0, 1, 0]
    eventually(lambda: slot.log()["metric_spend"].to_list() == [0, 0, 45])


def test_a_4xx_raises_unless_the_default_is_asked_for(connect, service):
    with pytest.raises(Error, match="no experiment 'absent'") as caught:
        connect(service.url).act("absent", context="u1", default=DEFAULT)
    assert (caught.value.status, caught.value.code) == (404, "unknown_experiment")
    page = connect(service.url, raise_errors=False).act("absent", context="u1", default="x")
    assert (page.actions, page.logged) == (["x"], False)
    assert "unknown_experiment" in page.failure


def test_a_refused_reward_is_reported_and_holds_up_no_other(connect, service, slot):
    slot.put().put_context("u1", {"a": 0.5})
    errors = []
    client = connect(service.url, on_error=errors.append)
    client.reward(Event(slot.name, "never decided"), 1)
    client.reward(client.act(slot.name, context="u1"), 1)
    assert client.flush()
    assert client.counts == Counts(queued=0, sent=1, refused=1, dropped=0)
    assert [error.code for error in errors] == ["event_not_open"]


def test_with_no_service_calls_pause_and_the_queue_is_bounded(connect):
    client = connect(f"http://127.0.0.1:{free_port()}", pause=600, max_queued=3)
    pages = [client.act("home", context="u1", default=DEFAULT) for _ in range(7)]
    assert [page.actions for page in pages] == [DEFAULT] * 7
    assert ["paused" in page.failure for page in pages] == [False] * 5 + [True] * 2
    assert not client.reward(pages[0], 1, position=1)
    assert not client.activate(pages[0].event)
    assert [client.reward(Event("home", str(n)), 1) for n in range(5)] == [True] * 3 + [False] * 2
    assert not client.close(0.1)
    assert client.counts == Counts(queued=0, sent=0, refused=0, dropped=5)


@pytest.mark.slow
def test_rewards_outlast_a_killed_service_and_its_lower_batch_limit(connect, own_service):
    slot = own_service.slot()
    client = connect(own_service.url, pause=0.1)
    pages = [client.act("home", context="u1") for _ in range(100)]
    own_service.family()
    own_service.process.kill()
    own_service.process.wait()
    assert all(client.reward(page, 1) for page in pages)
    assert not any(client.act("home", context="u1", default=DEFAULT).logged for _ in range(8))
    assert client.counts.queued == 100
    own_service.start()
    assert client.flush(60)
    assert client.counts == Counts(queued=0, sent=100, refused=0, dropped=0)
    receipts = slot.reward_batch([(page.event_id, 1) for page in pages[::3]])
    assert {receipt["status"] for receipt in receipts} == {"duplicate"}
    eventually(lambda: client.act("home", context="u1").logged)


@pytest.mark.slow
def test_a_frozen_service_gives_the_default_and_a_deferred_page_stays_out(connect, own_service):
    slot = own_service.slot(window=3)
    client = connect(own_service.url, timeout=0.5)
    os.kill(own_service.process.pid, signal.SIGSTOP)
    try:
        lost = client.act("home", context="u1", deferred=True, default=DEFAULT)
    finally:
        os.kill(own_service.process.pid, signal.SIGCONT)
    assert (lost.actions, lost.logged, client.activate(lost)) == (DEFAULT, False, False)
    patient = connect(own_service.url)
    seen = patient.act("home", context="u1", deferred=True)
    assert patient.activate(seen)
    assert patient.flush()
    assert closed_log(slot)["event_id"].to_list() == [seen.event_id]


FORKING = """
import os, sys
from propensity_client import Client
client = Client(sys.argv[1], timeout=20)
client.act(sys.argv[2], context="u1")
if child := os.fork():
    os.waitpid(child, 0)
client.reward(client.act(sys.argv[2], context="u1", event_id=str(bool(child))), 1)
assert not {"numpy", "pydantic", "propensity", "app"} & set(sys.modules)
"""


def test_a_forked_worker_that_never_closes_still_sends(service, slot):
    slot.put().put_context("u1", {"a": 0.5})
    done = subprocess.run(
        [sys.executable, "-c", FORKING, service.url, slot.name], capture_output=True, timeout=60
    )
    assert (done.returncode, done.stderr) == (0, b"")
    receipts = slot.reward_batch([("True", 1), ("False", 1)])
    assert [receipt["status"] for receipt in receipts] == ["duplicate"] * 2


@pytest.mark.parametrize("wrong", [{"url": "home"}, {"timeout": 0}, {"max_queued": -1}])
def test_a_setting_that_cannot_work_is_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        Client(**{"url": "http://127.0.0.1:1"} | wrong)
