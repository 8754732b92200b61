"""What a start refuses, what it warns of, and the ways to start."""

import stat
import sys

import pytest
import redis

from tests.support.api import Slot, ok, problem
from tests.support.processes import Service, is_running, wait_until_gone
from tests.support.servers import RedisServer, eventually


@pytest.mark.slow
def test_a_data_folder_has_one_service_whatever_its_path(make_service, tmp_path):
    folder = tmp_path / ("long " * 30) / 'é 100% "quoted" [x] #?'
    first = make_service(data_dir=folder).start()
    slot = first.slot(window=0.01)
    ok(slot.act(event_id="kept"))

    said = make_service(data_dir=folder).refusal()
    assert f"Another service (process {first.process.pid})" in said
    assert len(said.splitlines()) == 1
    assert "Another service" in make_service(data_dir=folder).under_uvicorn().refusal()

    eventually(lambda: slot.stats()["archived"])
    assert slot.log()["event_id"].to_list() == ["kept"]


def test_the_embedded_store_is_private_and_durable(make_service):
    service = make_service().start()
    store = service.store()
    assert not store.net_connections("inet")
    assert stat.S_IMODE((service.data_dir / "store").stat().st_mode) == 0o700
    (path,) = {connection.laddr for connection in store.net_connections("unix")} - {""}
    with redis.Redis(unix_socket_path=path) as client:
        options = client.config_get("append*") | client.config_get("unixsocketperm")
    assert (options["appendonly"], options["appendfsync"]) == ("yes", "always")
    assert options["unixsocketperm"] == "600"
    assert not service.messages("warning")


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_plain_uvicorn_shares_one_store_and_stops_it(make_service, workers):
    service = make_service(workers=workers).under_uvicorn(f"--workers={workers}").start()
    slot, store = service.slot(), service.store()
    first = ok(slot.act(event_id="e"))
    if workers > 1:
        for client in service.client_of_each_worker():
            assert ok(slot.via(client).act(event_id="e")) == first
        assert "/metrics shows only" in service.log()
        store.parent().kill()  # the worker that started it
        eventually(lambda: service.log().count("startup complete") == 3)
        assert is_running(store)
    family = service.family()
    service.stop()
    wait_until_gone([*family, store])


def test_a_redis_that_can_lose_decisions_and_a_misspelt_setting_are_warned_of(
    make_service, tmp_path
):
    with RedisServer(tmp_path / "redis", appendonly="no", maxmemory_policy="allkeys-lru") as server:
        service = make_service(redis_url=server.url, admin_key="misspelt-secret").start()
        misspelt, evicts, forgets = service.messages("warning")
    assert "PROPENSITY_ADMIN_KEY" in misspelt
    assert "misspelt-secret" not in service.log()
    assert "can evict keys (maxmemory-policy allkeys-lru)" in evicts
    assert "no persistence" in forgets


def test_listening_beyond_loopback_with_no_keys_is_refused(make_service):
    # The data folder is unusable too, so that this can never come to listen.
    command = [sys.executable, "-m", "app", "serve", "--host", "0.0.0.0", "--data-dir", "/dev/null"]
    assert "pass --allow-anonymous" in make_service(command).refusal()
    assert "cannot be used" in make_service([*command, "--allow-anonymous"]).refusal()
    assert "cannot be used" in make_service(command, serve_keys="k").refusal()


def test_a_replica_with_another_archive_folder_is_refused(make_service, redis_server, tmp_path):
    shared = tmp_path / "shared"
    first = make_service(redis_url=redis_server.url, archive=shared).start()
    said = make_service(redis_url=redis_server.url, archive=tmp_path / "other").refusal()
    assert "another folder" in said

    first.slot()
    shared.rename(tmp_path / "unmounted")
    eventually(lambda: first.http.get("/readyz").status_code == 503)
    problem(Slot(first.http, "home").act(), 503, "wrong_archive")
    (tmp_path / "unmounted").rename(shared)
    eventually(lambda: first.http.get("/readyz").is_success)


def test_a_store_of_an_unknown_format_is_refused_and_left_alone(make_service, redis_server):
    running = make_service(redis_url=redis_server.url, archive_interval_seconds=600).start()
    slot = running.slot()
    redis_server.client.set("propensity:format", 2)
    eventually(lambda: running.http.get("/readyz").status_code == 503)
    writes = redis_server.client.info()["rdb_changes_since_last_save"]
    problem(slot.act(), 503, "unknown_format")
    problem(running.http.put(slot.path, json={}), 503, "unknown_format")
    problem(running.http.delete(slot.path), 503, "unknown_format")
    assert "has storage format 2" in make_service(redis_url=redis_server.url).refusal()
    assert redis_server.client.info()["rdb_changes_since_last_save"] == writes


@pytest.mark.slow
def test_the_most_partitions_archive_under_a_shells_usual_limit_on_open_files(make_service):
    command = ["sh", "-c", 'ulimit -Sn 256 && exec "$@"', "sh", *Service.command]
    service = make_service(command, partitions=1024, archive_interval_seconds=2).start()
    slot = service.slot(window=0.001)
    assert not [result for result in slot.act_batch([{}] * 1000) if "code" in result]
    eventually(lambda: service.messages("error") or slot.stats()["archived"] == 1000, seconds=60)
    assert not service.messages("error")
