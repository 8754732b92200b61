"""On a single server, scripts take connections of their own, and each gets its own reply."""

import asyncio

import pytest

from app.store.connection import Connection, Script
from app.store.standby import CONNECTIONS
from propensity.model.errors import Unavailable

ECHO = Script("return ARGV[1]")
COUNT = Script("return redis.call('INCR', KEYS[1])")
COUNT_AND_FAIL = Script("redis.call('INCR', KEYS[1]) return redis.error_reply('ERR planted')")


@pytest.fixture
async def redis(redis_server):
    connection = Connection(redis_server.url, 1)
    await connection.run(ECHO, ["key"], "loaded")
    yield connection
    await connection.close()


async def echoes(redis, count, **options):
    return await asyncio.gather(*(redis.run(ECHO, ["key"], n) for n in range(count)), **options)


async def test_more_callers_than_connections_and_dropped_connections_fail_none(redis, redis_server):
    for _ in range(3):
        assert list(map(int, await echoes(redis, 5 * CONNECTIONS))) == list(range(5 * CONNECTIONS))
        redis_server.client.client_kill_filter(_type="normal")


async def test_a_late_reply_reaches_no_later_caller(redis, redis_server):
    await echoes(redis, CONNECTIONS)
    redis_server.freeze()
    cancelled = asyncio.ensure_future(redis.run(ECHO, ["key"], "cancelled"))
    await asyncio.sleep(0.05)
    cancelled.cancel()
    late = await echoes(redis, CONNECTIONS, return_exceptions=True)
    redis_server.thaw()
    assert all(isinstance(result, Unavailable) for result in late)
    assert "no reply in 1 s" in late[0].detail
    assert list(map(int, await echoes(redis, CONNECTIONS))) == list(range(CONNECTIONS))


async def test_a_script_that_fails_runs_once(redis, redis_server):
    for calls in (1, 2):  # the second time Redis knows it
        with pytest.raises(Unavailable, match="planted"):
            await redis.run(COUNT_AND_FAIL, ["calls"])
        assert int(redis_server.client.get("calls")) == calls


async def test_they_log_in_to_the_urls_database_and_are_closed(redis_server):
    server = redis_server.client
    server.execute_command("ACL", "SETUSER", "ours", "on", ">secret", "~*", "+@all")
    redis = Connection(f"redis://ours:secret@127.0.0.1:{redis_server.port}/3", 5)
    await redis.run(COUNT, ["calls"])
    await asyncio.gather(*(redis.run(COUNT, ["calls"]) for _ in range(CONNECTIONS)))
    assert int(await redis.call("GET", "calls")) == 1 + CONNECTIONS
    assert set(server.info("keyspace")) == {"db3"}

    def ours():
        return [client for client in server.client_list() if client["user"] == "ours"]

    assert len(ours()) == 1 + CONNECTIONS
    await redis.close()
    async with asyncio.timeout(10):
        while ours():
            await asyncio.sleep(0.01)
