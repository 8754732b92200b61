"""Outcomes, eviction, erasure and outage records, straight on a Redis."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest

from app.settings import Settings
from app.store import (
    contexts,
    decisions,
    erasure,
    experiments,
    keys,
    mending,
    outages,
    outcomes,
    rewards,
    sample,
)
from app.store.codec import encode_context
from app.store.embedded import with_store
from app.store.outages import Stretch
from app.store.outcomes import Subject
from app.store.rewards import Reward, Status
from app.store.store import Store
from propensity.model.context import Context
from propensity.model.stored import SampledRequest
from tests.support.servers import eventually
from tests.support.stored import decide, logged_ids, make_experiment


@pytest.fixture
async def home(store):
    return await make_experiment(store, partitions=1)


async def buy(store, home, ids):
    drafts = [outcomes.draft(Subject(str(i), "revenue", None, None, "r", None), 2.5) for i in ids]
    return await outcomes.append(store.redis, home.partitions[0], drafts)


async def waiting(store, home):
    pages = [page async for page in outcomes.read(store.redis, home.partitions[0])]
    return [t for tickets, _ in pages for t in tickets], [it for _, page in pages for it in page]


def everything(server):
    """All that Redis holds now, as it would write it out."""
    server.client.config_set("rdbcompression", "no")
    return b"".join(key + server.client.dump(key) for key in server.client.scan_iter())


def fill(server):
    server.client.config_set("maxmemory", 1)


async def test_outcomes_come_back_in_order_and_leave_nothing_behind(store, home, redis_server):
    await decide(store, home, ["open"], window=600)
    await buy(store, home, range(1000))
    await buy(store, home, range(990, 1200))
    tickets, found = await waiting(store, home)
    assert [it.event_id for it in found] == list(map(str, range(1200)))
    assert sorted({it.time_us for it in found}) == [it.time_us for it in found]
    counts = await decisions.count(store.redis, home)
    assert (counts.open, counts.closed, counts.outcomes, counts.unlisted) == (1, 0, 1200, 0)
    await outcomes.remove(store.redis, home.partitions[0], tickets)
    hash_, index = home.partitions[0].decisions
    assert (redis_server.client.hlen(hash_), redis_server.client.zcard(index)) == (2, 1)


async def test_a_slow_archiver_does_not_remove_a_later_outcome_of_the_same_subject(store, home):
    await buy(store, home, ["e"])
    tickets, _ = await waiting(store, home)
    await outcomes.remove(store.redis, home.partitions[0], tickets)
    await buy(store, home, ["e"])
    await outcomes.remove(store.redis, home.partitions[0], tickets)
    assert len((await waiting(store, home))[1]) == 1
    assert await buy(store, home, ["e"]) == [(Status.DUPLICATE, 2.5)]


async def test_a_reward_is_not_put_on_a_later_use_of_its_id_or_a_later_format(
    store, home, redis_server
):
    partition = home.partitions[0]
    await decide(store, home, ["e"])
    (first,) = await rewards.look_up(store.redis, partition, [b"e"])
    await decide(store, home, ["e"], window=600)
    late = Reward(b"e", 1, 1, first.time_us)
    assert await rewards.record(store.redis, partition, [late]) == [(Status.CLOSED, 1)]
    later = b"\3" + redis_server.client.hget(partition.decisions[0], "e")[1:]
    redis_server.client.hset(partition.decisions[0], "e", later)
    assert await rewards.record(store.redis, partition, [Reward(b"e", 1)]) == [
        (Status.LATER_FORMAT, 3)
    ]
    assert await rewards.activate(store.redis, partition, [b"e"]) == [(Status.LATER_FORMAT, 3)]
    assert redis_server.client.hget(partition.decisions[0], "e") == later


async def test_what_was_never_activated_leaves_a_full_redis(store, home, redis_server):
    await decide(store, home, range(700), deferred=True)
    await decide(store, home, range(600, 700), deferred=True, window=600)  # ids used again
    fill(redis_server)
    await mending.mend(store.redis, home)
    counts = await decisions.count(store.redis, home)
    assert (counts.open, counts.deferred, counts.unactivated) == (100, 100, 700)
    assert (counts.closed, counts.expired, counts.unlisted) == (0, 0, 0)


async def test_evicted_decisions_are_counted_once_and_the_rest_go_on(store, home, redis_server):
    await decide(store, home, range(700))
    await buy(store, home, ["0"])
    redis_server.client.delete(home.partitions[0].decisions[0])
    await decide(store, home, ["after"])
    for _ in range(2):
        assert await logged_ids(store, home) == ["after"]
        assert sum((await decisions.lost(store.redis, home)).values()) == 700
    assert max(await decisions.lost(store.redis, home)) >= datetime.now(UTC).date() - timedelta(1)
    assert (await decisions.count(store.redis, home)).lost == 700
    assert [it.value for it in (await waiting(store, home))[1]] == [2.5]


async def test_an_evicted_index_is_rebuilt_exactly(store, home, redis_server):
    await decide(store, home, range(700))
    await decide(store, home, range(10), window=600)
    await decide(store, home, ["waits"], window=600, deferred=True)
    await buy(store, home, range(5))
    index = home.partitions[0].decisions[1]
    before = redis_server.client.zrange(index, 0, -1)
    redis_server.client.delete(index)
    assert (await decisions.count(store.redis, home)).unlisted == 716
    await mending.mend(store.redis, home)
    assert redis_server.client.zrange(index, 0, -1) == before


@pytest.mark.parametrize(("who", "count"), [({"user": "secret"}, 4), ({"context": "u1"}, 7)])
async def test_erasure_leaves_nothing_of_them_in_a_full_redis(
    store, home, redis_server, who, count
):
    await decide(store, home, ["their-closed", "their-again"], user="secret")
    await decide(store, home, ["their-again"], window=600, user="secret")
    await decide(store, home, ["their-deferred"], window=600, user="secret", deferred=True)
    await decide(store, home, ["old", "plain"])
    await decide(store, home, ["kept"], window=600, user="u1", attributes={"a": "secre"})
    await contexts.put(store.redis, home, {"u1": encode_context(Context(["a"]))})
    theirs, others = (SampledRequest(Context([name]), None, None) for name in ("their-item", "b"))
    entries = [sample.entry(home, "secret", "u1", theirs), sample.entry(home, "u1", None, others)]
    await sample.add(store.redis, home, entries, 0)
    assert b"their-item" in everything(redis_server)
    fill(redis_server)

    found = await erasure.find(store.redis, home, **who)
    assert len(found) == count
    await erasure.erase_decisions(store.redis, home, found)
    await erasure.erase_rest(store.redis, home, **who)

    redis_server.client.config_set("maxmemory", 0)
    await sample.add(store.redis, home, entries[:1], 5)  # a worker had been holding it
    left = everything(redis_server)
    assert b"their" not in left
    assert b"secret" not in left
    counts, by_user = await decisions.count(store.redis, home), "user" in who
    assert (counts.open, counts.closed) == ((1, 2) if by_user else (0, 0))
    assert await contexts.count(store.redis, home) == by_user
    assert [it.context.actions for it in await sample.read(store.redis, home)] == [("b",)]


async def test_the_embedded_stores_file_is_rewritten_after_an_erasure(tmp_path):
    def in_files():
        return any(b"secret" in path.read_bytes() for path in tmp_path.glob("store/append*/*"))

    with with_store(Settings(data_dir=tmp_path)) as settings:
        async with Store(settings, timeout_seconds=30) as store:
            home = await make_experiment(store)
            await decide(store, home, ["e"], window=600, user="secret")
            found = await erasure.find(store.redis, home, user="secret")
            await erasure.erase_decisions(store.redis, home, found)
            await erasure.rewrite_embedded_file(store.redis, Settings(data_dir=tmp_path / "other"))
            assert in_files()
            await erasure.rewrite_embedded_file(store.redis, settings)
            eventually(lambda: not in_files())  # the old files are unlinked in the background


async def test_the_sample_keeps_the_newest_within_its_limits(store, home):
    def entries(numbers, actions=1):
        names = [[f"{n}-{a:0100}" for a in range(actions)] for n in numbers]
        return [sample.entry(home, None, None, SampledRequest(Context(a), None, 2)) for a in names]

    async def kept():
        found = await sample.read(store.redis, home)
        return [int(it.context.actions[0].split("-")[0]) for it in found]

    assert not await sample.add(store.redis, home, entries(range(200)), 0)
    assert await sample.add(store.redis, home, entries(range(200, 300)), 0)
    assert await kept() == list(range(299, 43, -1))
    assert await sample.add(store.redis, home, entries(range(10), actions=9500), 0)  # 1 MB each
    assert await kept() == list(range(9, 1, -1))


async def test_a_delete_takes_all_that_is_new_along(store, home, redis_server):
    await decide(store, home, ["lost"])
    redis_server.client.delete(home.partitions[0].decisions[0])
    await logged_ids(store, home)
    await decide(store, home, ["e"], window=600, deferred=True)
    await buy(store, home, ["e"])
    await outages.report(store.redis, "home", Stretch(1, 2, 3))
    entry = sample.entry(home, None, None, SampledRequest(Context(["a"]), None, None))
    await sample.add(store.redis, home, [entry], 0)
    await store.delete(home, force=True)
    await sample.add(store.redis, home, [entry], 0)
    await outages.report(store.redis, "home", Stretch(1, 2, 3))
    await experiments.promote(store.redis, home)
    assert redis_server.client.keys("*{*") == [home.partitions[0].decisions[0].encode()]


async def test_stretches_join_when_close_and_belong_to_their_experiment(store, home):
    other, second = await make_experiment(store, "other"), 10**6
    for start, end in ((100, 101), (102, 105), (200, 201), (50, 51)):
        await outages.report(store.redis, "home", Stretch(start * second, end * second, 2))
    await outages.report(store.redis, None, Stretch(104 * second, 110 * second, 1))
    found = await outages.stretches(store.redis, home)
    assert found == [
        (50 * second, 51 * second, 2),
        (100 * second, 110 * second, 5),
        (200 * second, 201 * second, 2),
    ]
    assert await outages.stretches(store.redis, other) == [(104 * second, 110 * second, 1)]
    periods = [(a.timestamp(), b.timestamp()) for a, b in outages.affected(found, 49.5)]
    assert periods == [(0.5, 110.000001), (150.5, 201.000001)]


async def test_a_gap_in_the_heartbeat_is_a_stretch(store, home):
    await outages.beat(store.redis, 0)
    await outages.beat(store.redis, 60)
    last = int(await store.redis.call("GET", keys.HEARTBEAT))
    assert await outages.stretches(store.redis, home) == []
    await asyncio.sleep(0.02)
    await outages.beat(store.redis, 0.01)
    now = int(await store.redis.call("GET", keys.HEARTBEAT))
    assert await outages.stretches(store.redis, home) == [(last, now, 0)]
    await store.redis.call("SET", keys.HEARTBEAT, now - 60_000_000)  # and none since
    (ongoing,) = await outages.stretches(store.redis, home)
    assert (ongoing.start_us, ongoing.end_us > now) == (now - 60_000_000, True)
