"""Formats, keys, deletes and the connection."""

import asyncio

import numpy as np
import pytest

from app.service import Service
from app.settings import Settings
from app.store import contexts, decisions, experiments, keys
from app.store.codec import decode_context, encode_context
from app.store.connection import Connection, Refused
from app.store.partitions import Fenced
from app.store.store import Store
from propensity.model.context import Context
from propensity.model.errors import Conflict, InvalidInput, NotFound, Unavailable
from propensity.model.spec import Spec
from tests.support.servers import RedisServer
from tests.support.stored import decide, make_experiment

BLOB = encode_context(Context(["a", "b"], np.array([0.5, 0.25]), {}, 1.0))


def contents(server):
    return {key: server.client.dump(key) for key in server.client.scan_iter()}


def test_a_context_takes_eight_bytes_a_number_and_comes_back_exactly():
    actions, values = [f"{n:03}" for n in range(1000)], np.random.default_rng(0).random(1000)
    blob = encode_context(Context(actions, values, {"other": values[::-1]}, 2.0))
    assert len(blob) < 1000 * (4 + 8 + 8) + 50
    back = decode_context(blob)
    assert (list(back.actions), back.share) == (actions, 2.0)
    assert (back.estimates == values).all()
    assert (back.scores["other"] == values[::-1]).all()


async def test_an_experiment_of_an_unknown_format_is_refused_and_holds_up_no_other(
    store, redis_server
):
    await make_experiment(store, "later")
    await make_experiment(store, "ours")
    redis_server.client.hset(keys.experiment("later"), "format", 3)
    before = contents(redis_server)
    with pytest.raises(Refused, match="'later' has storage format 3"):
        await experiments.get(store.redis, "later")
    with pytest.raises(Refused, match="'later' has storage format 3"):
        await experiments.put(store.redis, "later", Spec(design={"kind": "uniform"}), 1)
    assert contents(redis_server) == before
    assert [each.name for each in await experiments.get_all(store.redis)] == ["ours"]


async def test_a_spec_from_a_later_version_is_refused(store, redis_server):
    experiment = await make_experiment(store)
    redis_server.client.hset(keys.experiment("home"), f"spec:{experiment.digest}", '{"new": 1}')
    with pytest.raises(Refused, match="does not know"):
        await experiments.get(store.redis, "home")


async def test_a_context_of_an_unknown_format_is_refused_until_its_experiment_goes(
    store, redis_server
):
    experiment = await make_experiment(store, partitions=1)
    await contexts.put(store.redis, experiment, {"u1": BLOB})
    redis_server.client.setrange(experiment.partitions[0].context("u1"), 0, b"\x02")
    before = contents(redis_server)
    for attempt in (
        lambda: contexts.heads(store.redis, experiment, ["u1"]),
        lambda: contexts.put(store.redis, experiment, {"u0": BLOB, "u1": BLOB}),
        lambda: contexts.delete(store.redis, experiment, "u1"),
    ):
        with pytest.raises(Refused, match="context has storage format 2"):
            await attempt()
    assert contents(redis_server) == before
    await store.delete(experiment, force=False)
    assert not redis_server.client.keys("*context*")


async def test_an_id_cannot_reach_another_experiment(store, redis_server):
    ours, theirs = await make_experiment(store, "ours"), await make_experiment(store, "theirs")
    await contexts.put(store.redis, theirs, {"u1": BLOB})
    await decide(store, theirs, ["e"], window=600)
    before = contents(redis_server)
    ids = [
        *(key.decode() for key in before),
        *(f"}}:{{{p.name}}}:closing" for p in theirs.partitions),
    ]
    ids += ["u1", "e", "*", "\xffsealed", "\xfffenced"]
    await contexts.put(store.redis, ours, dict.fromkeys(ids, BLOB))
    await decide(store, ours, ids, window=600)
    assert (await decisions.count(store.redis, ours)).open == len(ids)
    for key, value in contents(redis_server).items():
        if not key.decode().startswith(f"propensity:{{{ours.uid}-"):
            assert value == before[key]


async def test_a_worker_that_still_knows_a_deleted_experiment_cannot_write(store, redis_server):
    experiment = await make_experiment(store)
    await decide(store, experiment, ["e"], window=600)
    with pytest.raises(Conflict):
        await store.delete(experiment, force=False)
    await decide(store, experiment, range(10))  # the refusal has left no fence
    await store.delete(experiment, force=True)
    with pytest.raises(Fenced):
        await decide(store, experiment, ["late"])
    with pytest.raises(NotFound):
        await contexts.put(store.redis, experiment, {"late": BLOB})
    assert all(redis_server.client.ttl(key) > 0 for key in redis_server.client.keys("*{*-*}*"))


async def test_a_delete_that_crashed_is_finished_by_the_sweep(store, redis_server, monkeypatch):
    experiment = await make_experiment(store)
    await contexts.put(store.redis, experiment, {str(n): BLOB for n in range(2000)})
    await decide(store, experiment, range(10), window=600)
    await experiments.discard(store.redis, experiment)
    monkeypatch.setattr("app.service.SWEEP_SECONDS", 0.1)
    async with Service(store.settings).running(), asyncio.timeout(60):
        while await experiments.trash(store.redis):
            await asyncio.sleep(0.1)
    assert all(redis_server.client.ttl(key) > 0 for key in redis_server.client.keys("*{*-*}*"))


@pytest.mark.parametrize(
    ("appendfsync", "fsync", "warned"),
    [
        ("always", "always", False),
        ("always", "everysec", False),
        ("everysec", "everysec", False),
        ("everysec", "always", True),
        ("no", "everysec", True),
    ],
)
async def test_a_redis_that_flushes_less_than_promised_is_a_risk(
    redis_server, appendfsync, fsync, warned
):
    redis_server.client.config_set("appendfsync", appendfsync)
    async with Store(Settings(redis_url=redis_server.url, fsync=fsync)) as store:
        assert ["weaker" in risk for risk in await store.risks()] == [True] * warned


async def test_a_redis_that_does_not_flush_during_a_rewrite_is_a_risk(store, redis_server):
    redis_server.client.config_set("no-appendfsync-on-rewrite", "yes")
    (risk,) = await store.risks()
    assert "Set no-appendfsync-on-rewrite no" in risk


async def test_connections_to_a_demoted_primary_are_dropped(store, redis_server, tmp_path):
    experiment = await make_experiment(store)
    old = await store.redis.call("CLIENT", "ID")
    with RedisServer(tmp_path / "new", repl_diskless_sync_delay=600) as promoted:
        redis_server.client.replicaof("127.0.0.1", promoted.port)
        with pytest.raises(Unavailable):
            await decide(store, experiment, ["e"])
        assert await store.redis.call("CLIENT", "ID") != old


@pytest.mark.parametrize(
    "url",
    [
        "http://:secret@127.0.0.1",
        "redis://:sec/ret@127.0.0.1",
        "redis://127.0.0.1:1/secret@127.0.0.1",
        "redis://127.0.0.1:1#secret@127.0.0.1",
        "redis://:secret@127.0.0.1?no_such_option=1",
        "redis://:secret@[127.0.0.1",
    ],
)
def test_a_url_that_cannot_be_read_is_refused_and_not_quoted(url):
    with pytest.raises(InvalidInput, match="percent-encode") as refusal:
        Connection(url, 1)
    assert "sec" not in refusal.value.detail
