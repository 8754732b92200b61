"""Real processes are killed under load, and nothing acknowledged is lost or doubled."""

import json
import os
import signal
import socket

import pytest

from tests.support.api import ok
from tests.support.processes import is_running, status_of, wait_until_gone
from tests.support.servers import eventually
from tests.support.traffic import WINDOW_SECONDS, Traffic


def test_killing_a_worker_the_store_the_supervisor_and_everything_loses_nothing(make_service):
    service = make_service(workers=2).start()
    slot = service.slot(window=WINDOW_SECONDS)
    with Traffic([service], slot.name) as traffic:
        traffic.flows()
        eventually(service.jobs)  # the archiver is at work too

        victim = service.jobs()[0].parent()
        its_jobs = victim.children()
        victim.kill()
        wait_until_gone(its_jobs)
        eventually(lambda: len(service.workers()) == 2)
        traffic.flows()

        service.store().kill()
        traffic.flows()

        old_store, orphans = service.store(), service.workers() + service.jobs()
        service.process.kill()
        service.process.wait()
        wait_until_gone(orphans)
        assert is_running(old_store)
        service.start()
        assert not is_running(old_store)
        traffic.flows()

        everything = service.family()
        for process in everything:
            process.kill()
        service.process.wait()
        wait_until_gone(everything)
        service.start()
        traffic.flows()
    assert traffic.failures["no answer"]
    log = traffic.check_log(slot)
    eventually(lambda: slot.stats()["closed"] == log.height)
    assert slot.stats()["archived"]


def test_everysec_loses_nothing_to_a_killed_service_whose_old_store_is_frozen(make_service):
    service = make_service(fsync="everysec").start()
    slot = service.slot(window=WINDOW_SECONDS)
    with Traffic([service], slot.name) as traffic:
        traffic.flows()
        old_store = service.store()
        old_store.suspend()
        service.family()
        service.process.kill()
        service.process.wait()
        service.start()
        assert not is_running(old_store)
        traffic.flows()
    traffic.check_log(slot)


def as_a_terminal_does(number):
    def send(service):
        for process in service.family():
            if os.getpgid(process.pid) == os.getpgid(service.process.pid):
                process.send_signal(number)

    return send


@pytest.mark.parametrize(
    ("workers", "stop"),
    [
        pytest.param(1, lambda service: service.process.terminate(), id="SIGTERM"),
        pytest.param(2, as_a_terminal_does(signal.SIGTERM), id="SIGTERM to the group"),
        pytest.param(1, as_a_terminal_does(signal.SIGINT), id="Ctrl-C"),
        pytest.param(2, as_a_terminal_does(signal.SIGINT), id="Ctrl-C with workers"),
    ],
)
def test_a_stop_drains_and_leaves_no_process(make_service, workers, stop):
    service = make_service(workers=workers).start()
    slot = service.slot()
    if workers > 1:
        service.client_of_each_worker()  # both are up
    act = json.dumps({"experiment": slot.name, "context": "u1"}).encode()
    log = b"propensity,reward,target_t\n0.5,1,1\n0.5,0,0\n"
    ok(service.http.post("/evaluate", content=log))
    under_way = {
        service.begin("POST", path, len(body), Expect="100-continue"): body
        for path, body in (("/act", act), ("/evaluate", log))
    }
    for connection in under_way:
        assert connection.recv(100).startswith(b"HTTP/1.1 100")
    family = service.family()
    assert service.store() in family

    stop(service)
    eventually(lambda: "Shutting down" in service.log())
    for connection, body in under_way.items():
        with connection:
            connection.sendall(body)
            assert status_of(connection) == 200
    assert service.process.wait(40) == 0
    wait_until_gone(family)
    assert not service.temporary_files()
    assert not service.messages("error")
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", service.port))
