import asyncio

import pytest

from app.serving import cache as cache_module
from app.serving.cache import LEASE_SECONDS, LeasedCache


class Clock:
    now = 100.0

    def __call__(self):
        self.now += 1e-6
        return self.now


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(cache_module, "monotonic", clock := Clock())
    return clock


def giving(value, after=None):
    async def read(_stale):
        if after is not None:
            await after.wait()
        return value

    return read


async def test_the_lease_runs_from_when_the_read_was_asked_for(clock):
    cache, answered = LeasedCache(100, len), asyncio.Event()
    loading = asyncio.ensure_future(cache.load("k", giving("old", answered)))
    await asyncio.sleep(0)
    clock.now += LEASE_SECONDS - 0.1
    answered.set()
    assert await loading == cache.fresh("k") == "old"
    clock.now += 0.1
    assert cache.fresh("k") is None
    assert LEASE_SECONDS < 1


@pytest.mark.parametrize("change", [lambda cache: cache.forget("k"), LeasedCache.expire_all])
async def test_a_read_that_began_before_a_change_is_not_served_after_it(clock, change):
    cache, answered = LeasedCache(100, len), asyncio.Event()
    slow = asyncio.ensure_future(cache.load("k", giving("old", answered)))
    await asyncio.sleep(0)
    change(cache)
    assert await cache.load("k", giving("new")) == "new"
    answered.set()
    assert await slow == "old"
    assert cache.fresh("k") == "new"


async def test_concurrent_loads_share_one_read_and_its_failure_is_not_kept():
    cache, reads = LeasedCache(100, len), []

    async def failing(_stale):
        reads.append(await asyncio.sleep(0))
        raise KeyError("k")

    errors = await asyncio.gather(
        *(cache.load("k", failing) for _ in "abc"), return_exceptions=True
    )
    assert ([type(error) for error in errors], len(reads)) == ([KeyError] * 3, 1)
    assert await cache.load("k", giving("value")) == "value"


async def test_the_cache_stays_within_its_bytes(clock):
    cache = LeasedCache(10, len)
    for key, value in (("a", "aaaa"), ("b", "bbbb"), ("a", "AAAA"), ("c", "cccc"), ("d", "d" * 11)):
        assert await cache.load(key, giving(value)) == value
    assert [cache.fresh(key) for key in "abcd"] == ["AAAA", None, "cccc", None]
    assert cache.size_bytes == 8
