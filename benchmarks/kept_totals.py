"""A results page that is opened again: python -m benchmarks.kept_totals [--rows N]

The archive is thirty files, made by repeating served decisions under new ids, users and times. Each
round adds one more, and times an evaluation with the totals of the others kept, then one without.
"""

import argparse
import asyncio
import shutil
import statistics
import tempfile
import time
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl

from app.launch import ServiceProcess
from app.settings import Settings
from app.store import experiments
from app.store.archive.files import File
from app.store.archive.parts import Shelf
from app.store.archiving import add_rows
from app.store.store import Store
from benchmarks import harness
from benchmarks.evaluation import USERS, heading
from tests.support.answers import assert_same
from tests.support.api import Slot, ok
from tests.support.servers import RedisServer, eventually

FILES = 30
SERVED = 500
TARGETS = {"old": {"kind": "uniform"}, "new": {"kind": "top_k", "k": 10}}


def serve_some(client):
    slot = Slot(client, "home").put(window=0.01, targets=TARGETS, baseline="old")
    slot.put_context("u1", {f"item-{n}": 0.1 * 0.99**n for n in range(100)})
    slot.act_batch({"user": "someone"} for _ in range(SERVED))
    eventually(lambda: slot.stats()["archived"] == SERVED)
    return slot


async def add_file(settings, days_ago, size):
    random, number = np.random.default_rng(days_ago), pl.int_range(size)
    async with Store(settings, 60) as store:
        await store.verify()
        (experiment,) = await experiments.get_all(store.redis)
        last_day = max(store.archive.days(Shelf.DECISIONS, "home"))
        part = store.archive.parts(Shelf.DECISIONS, "home", [last_day])[0]
        served = File.of(store.archive, part).read()
        rows = served[random.integers(served.height, size=size)].with_columns(
            event_id=number.hash(days_ago).cast(pl.String),
            user=pl.format("u{}", pl.Series(random.integers(USERS, size=size))),
            time=pl.col("time").dt.truncate("1d")
            - timedelta(days_ago)
            + pl.duration(microseconds=number * (86_400_000_000 // size)),
            reward=pl.Series(random.random(size)).lt(pl.col("estimate")).cast(pl.Float64),
        )
        await add_rows(store, experiment, Shelf.DECISIONS, rows)


def timed(slot):
    started = time.perf_counter()
    answer = ok(slot.client.get(f"{slot.path}/evaluation", timeout=None))
    return time.perf_counter() - started, answer


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=30_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    size, fresh, again = options.rows // FILES, [], []
    with (
        tempfile.TemporaryDirectory() as folder,
        RedisServer(Path(folder, "redis"), appendonly="no") as redis,
        ServiceProcess(Path(folder), redis_url=redis.url) as service,
        service.client() as client,
    ):
        settings = Settings(redis_url=redis.url, data_dir=service.settings["data_dir"])
        slot, oldest = serve_some(client), FILES + options.rounds
        for days_ago in range(oldest, options.rounds, -1):
            asyncio.run(add_file(settings, days_ago, size))
        timed(slot)
        for days_ago in range(options.rounds, 0, -1):
            asyncio.run(add_file(settings, days_ago, size))
            with_kept, answer = timed(slot)
            shutil.rmtree(settings.totals_dir)
            without, expected = timed(slot)
            assert_same(answer, expected)
            assert answer["rows"] == SERVED + (oldest - days_ago + 1) * size
            again.append(with_kept)
            fresh.append(without)
        unchanged, _ = timed(slot)
        kept_mb = sum(path.stat().st_size for path in settings.totals_dir.glob("*/*")) / 1e6
    heading("Archive", "Fresh, s", "One new file, s", "Times as fast (range)", "None new, s", "MB")
    medians = " | ".join(f"{statistics.median(seconds):.2f}" for seconds in (fresh, again))
    ratio = harness.median_ratio(fresh, again)
    print(f"| {FILES * size:,} rows | {medians} | {ratio} | {unchanged:.2f} | {kept_mb:.1f} |")


if __name__ == "__main__":
    main()
