"""The Redis commands that the manual lists are all that the service needs."""

import re
from pathlib import Path

import pytest

from tests.support.api import ok
from tests.support.processes import Service
from tests.support.servers import eventually

ROOT = Path(__file__).parents[2]
COMMANDS = set(
    """
    DEL EVAL EVALSHA EXISTS EXPIRE GET GETRANGE HDEL HGET HGETALL HINCRBY HKEYS HLEN HMGET HSCAN
    HSET HVALS INFO LINDEX LLEN LPOP LPUSH LRANGE LREM LSET PERSIST PEXPIRE RPOP RPUSH SADD SET
    SETNX SMEMBERS SREM TIME UNLINK ZADD ZCARD ZLEXCOUNT ZRANGE ZRANGEBYLEX ZREM
    """.split()  # noqa: SIM905
)
FOR_THE_EMBEDDED_STORE = {"BGREWRITEAOF"}


def test_the_source_calls_just_these():
    source = "".join(path.read_text() for path in (ROOT / "app").rglob("*.py"))
    called = set(re.findall(r"""\.call\(\s*['"]([A-Z]+)['"]""", source))
    assert called - FOR_THE_EMBEDDED_STORE | {"EVALSHA", "INFO"} == COMMANDS


@pytest.mark.slow
def test_a_user_with_just_these_can_do_everything(redis_server, tmp_path):
    rights = [f"+{command}" for command in COMMANDS]
    redis_server.client.execute_command("ACL SETUSER p on >secret ~propensity:*", *rights)
    with Service(tmp_path, redis_url=redis_server.url.replace("//", "//p:secret@")) as service:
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
