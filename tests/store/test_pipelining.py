"""On a cluster, scripts that are ready together share a write, and each gets its own reply."""

import asyncio

import pytest

from app.launch import free_port
from app.store.connection import Connection, Script
from propensity.model.errors import Unavailable
from tests.support.cluster import take_all_slots
from tests.support.servers import RedisServer

ECHO = Script("return ARGV[1]")
FAIL = Script("return redis.error_reply('ERR planted')")


@pytest.fixture
def node(tmp_path):
    with RedisServer(tmp_path, cluster_enabled="yes", cluster_port=free_port()) as server:
        take_all_slots(server)
        yield server


@pytest.fixture
async def redis(node):
    connection = Connection(node.url, 10)
    await connection.run(ECHO, ["key"], "loaded")
    yield connection
    await connection.close()


def echoes(redis, count=100):
    return [asyncio.ensure_future(redis.run(ECHO, [f"key {n}"], n)) for n in range(count)]


async def test_a_hundred_scripts_take_a_few_reads(redis, node):
    before = node.client.info()["total_reads_processed"]
    assert list(map(int, await asyncio.gather(*echoes(redis)))) == list(range(100))
    assert node.client.info()["total_reads_processed"] - before < 10


async def test_one_that_fails_or_is_cancelled_shifts_no_other_reply(redis):
    first, failing, second = (
        echoes(redis),
        asyncio.ensure_future(redis.run(FAIL, ["key"])),
        echoes(redis),
    )
    results = asyncio.gather(*first, failing, *second, return_exceptions=True)
    await asyncio.sleep(0)
    first[3].cancel()
    results = await results
    assert isinstance(results.pop(100), Unavailable)
    assert isinstance(results.pop(3), asyncio.CancelledError)
    assert list(map(int, results)) == [0, 1, 2, *range(4, 100), *range(100)]


async def test_forgotten_scripts_and_a_dropped_connection_fail_none(redis, node):
    for upset in (node.client.script_flush, lambda: node.client.client_kill_filter(_type="normal")):
        upset()
        assert list(map(int, await asyncio.gather(*echoes(redis)))) == list(range(100))


async def test_replies_that_came_too_late_reach_no_later_caller(node):
    redis = Connection(node.url, 1)
    await redis.run(ECHO, ["key"], "loaded")
    node.freeze()
    late = await asyncio.gather(*echoes(redis, 3), return_exceptions=True)
    node.thaw()
    assert all(isinstance(result, Unavailable) for result in late)
    for n in range(10):
        assert await redis.run(ECHO, ["key"], f"new {n}") == b"new %d" % n
    await redis.close()
