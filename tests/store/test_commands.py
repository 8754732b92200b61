"""The Redis commands that the manual lists are all that the service needs."""

import re
from pathlib import Path

import pytest

from app.launch import free_port
from tests.support.api import ok
from tests.support.cluster import take_all_slots
from tests.support.processes import Service
from tests.support.servers import RedisServer, eventually

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs" / "operations.md").read_text()
COMMANDS = set(re.search(r"```text\n(DEL .*?)```", MANUAL, re.DOTALL)[1].split())
ON_A_CLUSTER = re.findall(r"`(\S+)`", re.search("A cluster also needs (.*), and a", MANUAL)[1])
FOR_THE_EMBEDDED_STORE = {"BGREWRITEAOF"}


def test_the_source_calls_just_these():
    source = "".join(path.read_text() for path in (ROOT / "app").rglob("*.py"))
    called = set(re.findall(r"""\.call\(\s*['"]([A-Z]+)['"]""", source))
    assert called - FOR_THE_EMBEDDED_STORE | {"EVALSHA", "INFO"} == COMMANDS


@pytest.fixture(params=["server", "cluster"])
def restricted_url(request, tmp_path):
    clustered = request.param == "cluster"
    options = {"cluster_enabled": "yes", "cluster_port": free_port()} if clustered else {}
    with RedisServer(tmp_path / "redis", **options) as server:
        if clustered:
            take_all_slots(server)
        rights = [f"+{command}" for command in [*COMMANDS, *(ON_A_CLUSTER if clustered else [])]]
        server.client.execute_command("ACL SETUSER p on >secret ~propensity:*", *rights)
        yield server.url.replace("//", "//p:secret@")


@pytest.mark.slow
def test_a_user_with_just_these_can_do_everything(restricted_url, tmp_path):
    with Service(tmp_path, redis_url=restricted_url, partitions=2) as service:
        metrics = {"revenue": {"window_seconds": 600}}
        slot = service.slot(window=2, targets={"all": {"kind": "uniform"}}, metrics=metrics)
        ok(slot.act(event_id="e", user="ann", deferred=True, estimates={"a": 0.5}))
        ok(slot.activate("e"))
        ok(slot.reward("e", 1, metric="revenue"))
        ok(slot.act())
        eventually(lambda: slot.stats()["archived"] == 2)
        for path in ("history", "evaluation", "log", "contexts"):
            ok(service.http.get(f"{slot.path}/{path}"))
        assert ok(service.http.delete(f"{slot.path}/log", params={"user": "ann"}))["erased"] == 1
        ok(service.http.delete(slot.path, params={"force": True}))
        assert not service.messages("error")
