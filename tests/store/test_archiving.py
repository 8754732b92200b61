"""Moving rows to the archive neither loses nor doubles one, whatever happens meanwhile."""

import asyncio
import os
import pickle
import resource
import signal
import struct
import sys
from datetime import UTC, datetime, timedelta

import duckdb
import polars as pl
import pytest

from app.store import archiving as log
from app.store import decisions, rewards
from app.store.archiving import archive_closed
from app.store.rewards import Reward
from app.store.store import Store
from propensity.model.errors import NotFound
from tests.support.stored import archived_ids, decide, logged_ids, make_experiment, read_log

# Archives with a real kill -9 before every step that changes a file or Redis, one step later each
# time. It forks for each try, to import only once, and reports each so that the test can look.
CRASHING_ARCHIVER = """
import os, pathlib, pickle, signal, sys
import app.store.archiving
from app.jobs.own_log import archive_batch
from app.store import decisions

settings, experiment, nameless = pickle.loads(bytes.fromhex(sys.argv[1]))
if not nameless:
    del os.O_TMPFILE

def fatal(function):
    def step(*args, **kwargs):
        global steps_left
        if (steps_left := steps_left - 1) < 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*args, **kwargs)
    return step

for owner, name in ((os, "fsync"), (os, "link"), (pathlib.Path, "rename"), (decisions, "remove")):
    setattr(owner, name, fatal(getattr(owner, name)))
for line in sys.stdin:
    steps_left = int(line)
    if not (child := os.fork()):
        archive_batch(settings, experiment)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


@pytest.fixture
async def store(store):
    """As a job has it, which waits for a busy machine's Redis."""
    async with Store(store.settings, 60) as patient:
        yield patient


async def in_redis(store, experiment):
    return (await decisions.count(store.redis, experiment)).closed


def set_clock(server, experiment, time):
    """Redis's clock cannot be set, but no decision is ever dated before its partition's seal."""
    for partition in experiment.partitions:
        seal = struct.pack(">d", time.timestamp() * 1e6)
        server.client.hset(partition.decisions[0], b"\xffsealed", seal)


@pytest.mark.slow
@pytest.mark.parametrize("nameless", [True, False], ids=["O_TMPFILE", "staging file"])
async def test_a_crash_at_any_step_neither_loses_nor_doubles(store, nameless):
    experiment = await make_experiment(store)
    job = pickle.dumps((store.settings, experiment, nameless)).hex()
    archiver = await asyncio.create_subprocess_exec(
        sys.executable, "-c", CRASHING_ARCHIVER, job, stdin=-1, stdout=-1
    )
    ids, crashes = [], 0
    try:
        while True:
            ids += await decide(store, experiment, range(len(ids), len(ids) + 30))
            archiver.stdin.write(b"%d\n" % crashes)
            status = int(await asyncio.wait_for(archiver.stdout.readline(), 60))
            assert await logged_ids(store, experiment) == sorted(ids)
            assert len(archived_ids(store)) == len(set(archived_ids(store)))
            if status == 0:
                break
            assert status == -signal.SIGKILL
            crashes += 1
            # The next batch is not the one that crashed: more has closed since.
            ids += await decide(store, experiment, range(len(ids), len(ids) + 10))
            await archive_closed(store, experiment)
            assert archived_ids(store) == sorted(ids)
    finally:
        archiver.stdin.close()
        await archiver.wait()
    assert crashes == 8  # the file's flush and its name, three folders, three partitions
    assert archived_ids(store) == sorted(ids)
    assert await in_redis(store, experiment) == 0
    assert not list(store.archive.root.rglob("staging-*"))


@pytest.mark.slow
async def test_two_archivers_at_once_and_exports_meanwhile_are_exact(store, monkeypatch):
    monkeypatch.setattr(log, "BATCH_ROWS", 1)  # a partition each, so that both have work
    experiment = await make_experiment(store, partitions=4)
    ids, finished = [], False

    async def archive():
        moved = 0
        async with Store(store.settings, 30) as own:
            while not finished or await in_redis(own, experiment):
                moved += await archive_closed(own, experiment)
                await asyncio.sleep(0.005)
        return moved

    archivers = asyncio.gather(*(asyncio.to_thread(asyncio.run, archive()) for _ in range(2)))
    try:
        for _ in range(20):
            ids += await decide(store, experiment, range(len(ids), len(ids) + 200))
            assert await logged_ids(store, experiment) == sorted(ids)
    finally:
        finished = True
        moved = await archivers
    assert min(moved) > 0
    assert archived_ids(store) == sorted(ids)


async def test_rows_that_move_while_an_export_reads_redis_come_once(store, monkeypatch):
    experiment = await make_experiment(store, partitions=1)
    ids = await decide(store, experiment, range(900))
    read_closed = decisions.read_closed

    async def overtaken(redis, partition, *, seal):
        async for page in read_closed(redis, partition, seal=seal):
            yield page
            if not seal:
                assert await archive_closed(store, experiment) == 900

    monkeypatch.setattr(decisions, "read_closed", overtaken)
    assert await logged_ids(store, experiment) == sorted(ids)


async def test_a_redis_restored_to_an_earlier_state_doubles_nothing(store, redis_server):
    experiment, client = await make_experiment(store, partitions=1), redis_server.client
    (partition,) = experiment.partitions
    now = datetime.now(UTC)
    ids = await decide(store, experiment, range(50), window=600)
    backup = {key: client.dump(key) for key in partition.decisions}
    await rewards.record(store.redis, partition, [Reward(b"7", 1.0)])
    ids += await decide(store, experiment, range(50, 60))
    set_clock(redis_server, experiment, now + timedelta(hours=1))
    await archive_closed(store, experiment)

    for key, value in backup.items():
        client.restore(key, 0, value, replace=True)
    set_clock(redis_server, experiment, now + timedelta(hours=2))
    for _ in ("before archiving", "after"):
        rows = await read_log(store, experiment)
        assert sorted(rows["event_id"]) == sorted(ids)
        assert rows.filter(reward=1)["event_id"].to_list() == ["7"]
        await archive_closed(store, experiment)
    assert archived_ids(store) == sorted(ids)
    assert await in_redis(store, experiment) == 0


async def test_open_decisions_stay_and_an_id_used_again_is_a_second_row(store):
    experiment = await make_experiment(store)
    for window in (1e-6, 1e-6, 600):
        await decide(store, experiment, ["again"], window)
    assert await archive_closed(store, experiment) == 2
    assert await logged_ids(store, experiment) == ["again"] * 2
    rewarded = await rewards.record(
        store.redis, experiment.partition(b"again"), [Reward(b"again", 1)]
    )
    assert rewarded == [(rewards.Status.RECORDED, 1)]


async def test_a_batch_is_split_at_midnight_utc(store, redis_server):
    experiment, midnight = await make_experiment(store), datetime(2100, 1, 2, tzinfo=UTC)
    for id_, time in (("before", midnight - timedelta(milliseconds=1)), ("at", midnight)):
        set_clock(redis_server, experiment, time)
        await decide(store, experiment, [id_])
    set_clock(redis_server, experiment, midnight + timedelta(hours=1))
    assert await archive_closed(store, experiment) == 2
    files = store.archive.root.glob("experiment=home/*/*")
    assert {file.parent.name: pl.read_parquet(file)["event_id"].item() for file in files} == {
        "day=2100-01-01": "before",
        "day=2100-01-02": "at",
    }


@pytest.mark.parametrize("nameless", [True, False], ids=["O_TMPFILE", "staging file"])
async def test_a_write_that_fails_leaves_the_rows_and_no_file(store, monkeypatch, nameless):
    if not nameless:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    experiment = await make_experiment(store)
    ids = await decide(store, experiment, range(500))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(Exception, match="File too large"):
            await archive_closed(store, experiment)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not [p for p in store.archive.root.rglob("*") if p.is_file() and p.stat().st_size]
    assert await archive_closed(store, experiment) == 500
    assert archived_ids(store) == sorted(ids)


async def test_query_engines_read_the_folder_after_the_targets_changed(store):
    for name, targets in (("home", ()), ("home", ["old"]), ("home", ["old", "new"]), ("..", ["x"])):
        experiment = await make_experiment(store, name)
        await decide(store, experiment, ["+".join(targets) or "none"], targets=targets)
        await archive_closed(store, experiment)
    root = store.archive.root
    expected = [("home", "none", None), ("home", "old", None), ("home", "old+new", 0.25)]
    expected.append(("..", "x", None))

    new = pl.col("target").map.get("new")
    for source in (root, f"{root}/**/*.parquet"):
        scanned = pl.scan_parquet(source, hive_partitioning=True).sort("time")
        assert scanned.select("experiment", "event_id", new).collect().rows() == expected
    query = f"select experiment, event_id, target['new'] from '{root}/**/*.parquet' order by time"
    assert duckdb.sql(query).fetchall() == expected


async def test_a_delete_leaves_nothing_and_is_no_shorter_log(store, redis_server, monkeypatch):
    experiment, other = await make_experiment(store), await make_experiment(store, "other")
    for each in (experiment, other):
        await decide(store, each, range(10))
        await archive_closed(store, each)
    await decide(store, experiment, range(10, 20))
    count_each = decisions.count_each

    async def overtaken(redis, experiment):
        monkeypatch.undo()
        counts = await count_each(redis, experiment)
        await store.delete(experiment, force=True)
        return counts

    monkeypatch.setattr(decisions, "count_each", overtaken)
    assert await archive_closed(store, experiment) == 0
    assert not list(store.archive.root.rglob(f"*{experiment.uid}*"))
    assert all(
        redis_server.client.ttl(k) > 0 for k in redis_server.client.keys(f"*{experiment.uid}*")
    )
    assert len(await logged_ids(store, other)) == 10
    with pytest.raises(NotFound):
        await read_log(store, experiment)
