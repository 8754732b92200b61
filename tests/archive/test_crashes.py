"""A real kill -9 before each step of archiving, erasure, expiry and adoption in turn."""

import asyncio
import itertools
import pickle
import signal
import sys
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta

import pytest

from app.store.archive import erasing, keeping
from app.store.archive.parts import Shelf
from tests.support.archived import everywhere

pytestmark = pytest.mark.slow

# It forks for each try, to import only once. A step is whatever changes a file, an object or Redis.
CRASHING = """
import os, pathlib, pickle, signal, sys
from app.store import archiving, decisions, erasure, outcomes
from app.store.archive import erasing, keeping, leases, ledger, objects
from app.store.reader import open_store
from obstore.store import S3Store

def fatal(function):
    def step(*args, **kwargs):
        global steps_left
        if (steps_left := steps_left - 1) < 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*args, **kwargs)
    return step

class FatalStore(objects.S3Store):
    put, copy, delete = map(fatal, (S3Store.put, S3Store.copy, S3Store.delete))

objects.S3Store, leases.LEASE_MS = FatalStore, 30
for owner, name in (
    (os, "link"), (pathlib.Path, "rename"), (pathlib.Path, "unlink"), (ledger.Ledger, "write"),
    (decisions, "remove"), (outcomes, "remove"), (erasure, "erase_decisions"),
):
    setattr(owner, name, fatal(getattr(owner, name)))
WORK = {
    "archive": archiving.archive_closed, "erase": erasing.erase,
    "expire": keeping.expire, "adopt": keeping.adopt,
}
for line in sys.stdin:
    steps_left, work, settings, *arguments = pickle.loads(bytes.fromhex(line))
    if not (child := os.fork()):
        with open_store(settings) as db:
            db.run(WORK[work](db.store, *arguments))
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""
REVENUE = {"revenue": {"window_seconds": 100, "combine": "sum"}}


@asynccontextmanager
async def crashing(log, work, *arguments, at_least):
    """Gives a function that runs the work, a step further each time. False once it got through."""
    runner = await asyncio.create_subprocess_exec(
        sys.executable, "-c", CRASHING, stdin=-1, stdout=-1
    )
    steps = itertools.count()

    async def crashed():
        job = next(steps), work, log.store.settings, log.experiment, *arguments
        runner.stdin.write(pickle.dumps(job).hex().encode() + b"\n")
        status = int(await asyncio.wait_for(runner.stdout.readline(), 120))
        assert status in (0, -signal.SIGKILL)
        await asyncio.sleep(0.05)  # its leases run out
        return bool(status)

    try:
        yield crashed
    finally:
        runner.stdin.close()
        await runner.wait()
    assert next(steps) > at_least


async def lives(log, **spec):
    """A new experiment for each try."""
    for number in itertools.count():
        log.name = f"try-{number}"
        yield await log.put(partitions=1, **spec)


async def revenue(log):
    return (await log.read()).select("event_id", "metric_revenue").rows()


@everywhere
async def test_archiving_decisions_and_outcomes(log):
    async with crashing(log, "archive", at_least=6) as crashed:
        async for _ in lives(log, metrics=REVENUE):
            await log.decide(0, "ab")
            await log.outcome(5, "a", 3, decided=0)
            await log.set_clock(20)
            died = await crashed()
            await log.decide(21, "c")  # the next batch is not the one that crashed
            await log.outcome(22, "a", 4)
            await log.set_clock(200)
            if next_is_read_first := log.name[-1] in "02468":  # a reader completes a move too
                assert await revenue(log) == [("a", 7), ("b", 0), ("c", 0)]
            await log.archive()
            assert await revenue(log) == [("a", 7), ("b", 0), ("c", 0)], next_is_read_first
            assert (log.in_files(), log.in_files(Shelf.OUTCOMES)) == (list("abc"), list("aa"))
            assert (await log.stats(), log.notices) == ((3, 0, 0), {})
            if not died:
                break


@everywhere
async def test_an_erasure_is_finished_by_somebody_else(log):
    async with crashing(log, "erase", "user", "ann", at_least=15) as crashed:
        async for _ in lives(log, metrics=REVENUE):
            await log.decide(0, ["filed"], user="ann")
            await log.decide(1, ["stays"], user="bob")
            await log.outcome(2, "filed", 1)
            await log.outcome(3, "stays", 2)
            await log.archive(20)
            await log.outcome(30, "filed", 4)
            await log.decide(200, ["open"], user="ann")
            died = await crashed()
            has_begun = not died or (await log.store.ledger(log.experiment).read()).erasures
            assert [row for row in await revenue(log) if row[0] != "filed"] == [("stays", 2)]
            assert not log.notices
            if has_begun:
                await erasing.finish_abandoned(log.store, log.experiment)
                await log.archive(300)
                assert await revenue(log) == [("stays", 2)]
                assert log.in_files() == log.in_files(Shelf.OUTCOMES) == ["stays"]
                assert (await log.stats(), log.notices) == ((1, 0, 0), {})
                assert not (await log.store.ledger(log.experiment).read()).erasures
            else:
                assert log.name == "try-0"
            if not died:
                break


@everywhere
async def test_expiry(log):
    async with crashing(log, "expire", at_least=3) as crashed:
        async for _ in lives(log, retention_days=2):
            for id_, age in (("a", 5), ("b", 5), ("kept", 1)):
                await log.add_past(datetime.now(UTC) - timedelta(age), [id_])
            died = await crashed()
            assert (await log.ids(), log.notices) == (["kept"], {})
            await keeping.expire(log.store, log.experiment)
            assert log.in_files() == ["kept"]
            if not died:
                break


@everywhere
async def test_adoption(log, shared_redis):
    async with crashing(log, "adopt", at_least=3) as crashed:
        async for _ in lives(log):
            for seconds, id_ in enumerate("ab"):
                await log.decide(20 * seconds, id_)
                await log.archive(20 * seconds + 10)
            shared_redis.client.flushall()
            await log.put()
            died = await crashed()
            assert log.in_files() == ["a", "b"]
            await keeping.adopt(log.store, log.experiment)
            assert (await log.ids(), log.notices, await log.stats()) == (["a", "b"], {}, (2, 0, 0))
            if not died:
                break
