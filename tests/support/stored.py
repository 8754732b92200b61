"""Decisions written straight into a store, and read back from it."""

import asyncio
import tempfile
from collections import defaultdict
from pathlib import Path

import polars as pl

from app.store import decisions, experiments
from app.store.archive import snapshot
from app.store.codec import Record
from propensity.model.spec import RewardRule, Spec
from propensity.tables.formats import archive
from propensity.tables.log_format import ROW_SCHEMA


async def make_experiment(store, name="home", partitions=3):
    return await experiments.put(store.redis, name, Spec(), partitions)


async def decide(store, experiment, ids, window=1e-6, targets=("all",), deferred=False, **new):
    """Gives the ids. With the default window, the decisions are closed at once."""
    ids = list(map(str, ids))
    entries = [(name, 0.25, 0.5, 0.0) for name in targets]
    record = Record("u1", "a", 0.5, 0.1, "spec-context", "neyman", False, "", entries, **new)
    drafts = defaultdict(list)
    for id_ in map(str.encode, ids):
        draft = decisions.draft(id_, RewardRule(window_seconds=window), record, deferred)
        drafts[experiment.partition(id_)].append(draft)
    for partition, group in drafts.items():
        assert not any(await decisions.write(store.redis, partition, group))
    await asyncio.sleep(0.001)
    return ids


async def read_log(store, experiment):
    with tempfile.TemporaryDirectory() as scratch:
        sources, _, _ = await snapshot.take(store, experiment, Path(scratch))
        columns = archive.layout_of_all(sources, archive.NO_LIMITS).columns()
        chunks = archive.read_log(sources, columns, archive.NO_LIMITS)
        return pl.concat([pl.DataFrame(schema=ROW_SCHEMA), *chunks], how="diagonal")


async def logged_ids(store, experiment):
    return sorted((await read_log(store, experiment))["event_id"])


def archived_ids(store):
    """As a query engine finds them: in every Parquet file of the folder."""
    files = store.archive.root.rglob("*.parquet")
    return sorted(id_ for file in files for id_ in pl.read_parquet(file, glob=False)["event_id"])
