"""What Kubernetes, proxies, ACLs, replicas and power cuts do to the service."""

import os
import signal
import socket
import time

import pytest
import redis

from app.runtime.locks import locked
from app.runtime.scratch import scratch_folder, sweep
from app.settings import load_settings, unknown_variables
from app.store.connection import RIGHTS
from app.store.embedded import EmbeddedServer
from propensity.model.errors import InvalidInput
from tests.support.api import ok, problem
from tests.support.processes import status_of
from tests.support.servers import eventually

LINKS = {
    "PROPENSITY_PORT": "tcp://127.0.0.1:80",
    "PROPENSITY_PORT_80_TCP": "tcp://127.0.0.1:80",
    "PROPENSITY_PORT_80_TCP_ADDR": "127.0.0.1",
    "PROPENSITY_SERVICE_HOST": "127.0.0.1",
    "PROPENSITY_SERVICE_PORT_HTTP": "80",
    "PROPENSITY_REDIS_PORT": "tcp://127.0.0.1:6379",
    "PROPENSITY_REDIS_SERVICE_PORT": "6379",
}


def test_kubernetes_service_links_are_neither_settings_nor_misspellings(monkeypatch):
    for name, value in (LINKS | {"PROPENSITY_ADMIN_KEY": "k"}).items():
        monkeypatch.setenv(name, value)
    assert load_settings().port == 8000
    assert unknown_variables() == ["PROPENSITY_ADMIN_KEY"]


@pytest.mark.parametrize("address", ["gs://bucket/a", "https://bucket", "s3:/bucket", "s3://"])
def test_an_archive_of_another_scheme_is_refused(address):
    with pytest.raises(InvalidInput, match=f"is '{address}'. .* s3://bucket/prefix"):
        load_settings(archive=address)


def test_a_path_prefix_and_a_keep_alive_time(make_service):
    service = make_service(path_prefix="/ml/p/", keep_alive_seconds=1, admin_keys="k").start()
    service.slot()
    ask = {"experiment": "home", "context": "u1", "event_id": "e"}
    assert ok(service.http.post("/ml/p/act", json=ask)) == ok(service.http.post("/act", json=ask))
    with service.client() as anonymous:
        problem(anonymous.get("/ml/p/experiments"), 401)
        assert anonymous.get("/ml/p").headers["location"] == "/ml/p/"
        assert b"<html" in ok(anonymous.get("/ml/p/"))
        ok(anonymous.get("/ml/p/static/js/main.js"))
        assert ok(anonymous.get("/ml/p/openapi.json"))["servers"] == [{"url": "/ml/p"}]
    with service.begin("GET", "/healthz") as connection:
        assert status_of(connection) == 200
        until_closed = b"".join(iter(lambda: connection.recv(4096), b""))
        assert until_closed.endswith(b'"ok"}')


def test_an_acl_without_info_is_told_the_rights_that_then_suffice(make_service, redis_server):
    def grant(rights):
        redis_server.client.execute_command(f"ACL SETUSER p reset on >secret {rights}")

    url = redis_server.url.replace("//", "//p:secret@")
    grant("~* +@all -@dangerous")
    said = make_service(redis_url=url).refusal()
    assert "'info' command" in said
    assert RIGHTS in said
    grant(RIGHTS)
    service = make_service(redis_url=url).start()
    slot = service.slot(window=1)
    ok(slot.act(event_id="e"))
    ok(slot.reward("e", 1))
    eventually(lambda: slot.stats()["archived"])
    assert slot.log()["reward"].to_list() == [1]
    grant(f"{RIGHTS} -zadd")
    assert RIGHTS in problem(slot.act(), 503, "store_denied")


def test_a_read_only_redis_is_not_ready_and_a_full_one_is(make_service, redis_server):
    service = make_service(redis_url=redis_server.url).start()
    slot = service.slot()
    with socket.create_server(("127.0.0.1", 0)) as silent_primary:
        redis_server.client.replicaof(*silent_primary.getsockname())
        problem(service.http.get("/readyz"), 503)
        assert "read-only replica" in problem(slot.act(), 503, "store_unavailable")
        redis_server.client.replicaof("NO", "ONE")
    eventually(lambda: service.http.get("/readyz").is_success)
    redis_server.client.config_set("maxmemory", 1)
    problem(slot.act(), 503, "store_full")
    ok(service.http.get("/readyz"))


@pytest.mark.slow
def test_zeros_after_a_power_cut_are_cut_off_and_other_damage_is_refused(make_service):
    service = make_service().start()
    slot = service.slot()
    ok(slot.act(event_id="e"))
    ok(slot.reward("e", 0.5))
    service.stop()
    (file,) = (service.data_dir / "store" / "appendonlydir").glob("*.incr.aof")
    damaged = file.read_bytes() + b"*3\r\n$3\r\nSE" + bytes(3 << 20)
    file.write_bytes(damaged)
    service.start()
    assert ok(slot.reward("e", 0.5))["status"] == "duplicate"
    (copy,) = (service.data_dir / "store").glob("damaged-*")
    assert copy.read_bytes() == damaged
    assert any(str(copy) in message for message in service.messages("warning"))

    service.stop()
    file.write_bytes(damaged := bytes(100) + file.read_bytes())
    assert "Restore a backup" in service.refusal()
    assert file.read_bytes() == damaged


def test_a_rewrite_that_a_crash_broke_off_leaves_no_copy_of_the_data(tmp_path):
    def copies():
        return list(tmp_path.glob("store/temp-*"))

    server = EmbeddedServer(tmp_path, "always")
    with server.running(), redis.Redis.from_url(server.url) as client:
        client.set("key", "value")
        client.config_set("rdb-key-save-delay", 60_000_000)
        client.bgrewriteaof()
        eventually(copies)
        os.killpg(client.info()["process_id"], signal.SIGKILL)
        eventually(lambda: not copies())


def test_scratch_space_is_held_by_a_files_lock_as_nfs_needs(tmp_path):
    with scratch_folder(tmp_path) as folder, locked(folder / ".lock", wait=False) as is_free:
        assert not is_free
    folder.mkdir()
    long_ago = (time.time() - 60,) * 2
    with locked(folder / ".lock", wait=True):  # as another machine's process would
        os.utime(folder, long_ago)
        sweep(tmp_path)
        assert folder.exists()
    sweep(tmp_path)
    assert not folder.exists()
