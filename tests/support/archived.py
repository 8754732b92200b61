"""An experiment's log with a clock of the test's own, written and read without a service."""

import struct
import tempfile
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from app.store import codec, decisions, experiments, outcomes
from app.store.archive import rows, snapshot
from app.store.archive.files import File
from app.store.archive.parts import Shelf
from app.store.archiving import add_rows, archive_closed
from app.store.codec import Page, Record
from app.store.outcomes import Subject
from propensity.model.spec import Spec
from propensity.tables.formats.archive import NO_LIMITS, layout_of_all, read_log
from propensity.tables.log_format import ROW_SCHEMA

START = datetime(2100, 1, 1, tzinfo=UTC)  # a seal can only set Redis's clock ahead
DAY = 86_400
IN_A_BUCKET = pytest.param("bucket", marks=pytest.mark.slow)
everywhere = pytest.mark.parametrize("location", ["folder", IN_A_BUCKET], indirect=True)
in_a_bucket = pytest.mark.parametrize("location", [IN_A_BUCKET], indirect=True)


def at(seconds):
    return START + timedelta(seconds=seconds)


def micros(time):
    return (time - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1)


def plain_page(actions):
    """Logging and the one target both show this page for certain."""
    size, ones = len(actions), [1.0] * len(actions)
    target = np.hstack([np.eye(size), np.ones((size, 1)), np.zeros((size, 3))])
    packed = codec.pack(np.eye(size)), ["all"], codec.pack(target[None])
    return Page(actions, ones, ones, ones, None, *packed, [1.0])


class Log:
    def __init__(self, store, name="home"):
        self.store, self.name = store, name

    async def put(self, partitions=2, window=10, **spec):
        spec = Spec.model_validate({"reward": {"window_seconds": window}, **spec})
        self.experiment = await experiments.put(self.store.redis, self.name, spec, partitions)
        return self

    async def set_clock(self, seconds):
        for partition in self.experiment.partitions:
            seal = struct.pack(">d", micros(at(seconds)))
            await self.store.redis.call("HSET", partition.decisions[0], b"\xffsealed", seal)

    def record(self, context="u1", actions=None, **new):
        head = (context, "a", 0.5, 0.1, self.experiment.version("c"), "neyman", False, "all")
        if actions:
            return Record(*head, [], page=plain_page(actions), **new)
        return Record(*head, [("all", 0.25, 0.5, 0.0)], **new)

    async def decide(self, seconds, ids, **fields):
        await self.set_clock(seconds)
        if fields.keys() - {"context"}:
            await experiments.promote(self.store.redis, self.experiment)
        drafts = defaultdict(list)
        for id_ in (str(each).encode() for each in ids):
            draft = decisions.draft(id_, self.experiment.spec.reward, self.record(**fields))
            drafts[self.experiment.partition(id_)].append(draft)
        for partition, group in drafts.items():
            assert not any(await decisions.write(self.store.redis, partition, group))

    async def outcome(self, seconds, id_, value, metric="revenue", reward_id=None, **fields):
        """`decided` is the decision's time, as the service gives it while Redis holds that."""
        await self.set_clock(seconds)
        decided_us = micros(at(fields["decided"])) if "decided" in fields else None
        slot = fields.get("position"), fields.get("action")
        subject = Subject(id_, metric, *slot, reward_id or f"{seconds} {value}", decided_us)
        partition = self.experiment.partition(id_.encode())
        await outcomes.append(self.store.redis, partition, [outcomes.draft(subject, value)])

    async def archive(self, seconds=None):
        if seconds is not None:
            await self.set_clock(seconds)
        return await archive_closed(self.store, self.experiment)

    async def add_past(self, time, ids, **fields):
        """A file of decisions made at any time, also before Redis's clock."""
        format_, body = codec.encode_decision(self.record(**fields), 0.0, False)
        value = codec.STAMP.pack(format_, micros(time), 0) + body
        specs = {self.experiment.digest: self.experiment.spec}
        made = rows.decision_rows(list(map(str, ids)), [value] * len(ids), specs)
        await add_rows(self.store, self.experiment, Shelf.DECISIONS, made)

    async def read(self, since=None, until=None):
        """The export's rows. Keeps the snapshot's sources, notices and outages."""
        with tempfile.TemporaryDirectory() as scratch:
            taken = await snapshot.take(self.store, self.experiment, Path(scratch), since, until)
            self.sources, notices, self.outages = taken
            self.notices = {notice.code: notice.message for notice in notices}
            chunks = read_log(
                self.sources, layout_of_all(self.sources, NO_LIMITS).columns(), NO_LIMITS
            )
            found = pl.concat([pl.DataFrame(schema=ROW_SCHEMA), *chunks], how="diagonal")
        return found.sort("time", "event_id", maintain_order=True)

    async def ids(self, **period):
        return sorted((await self.read(**period))["event_id"])

    async def stats(self):
        return await self.store.archive_stats(self.experiment)

    def parts(self, shelf=Shelf.DECISIONS):
        archive = self.store.archive
        return archive.parts(shelf, self.name, archive.days(shelf, self.name))

    def in_files(self, shelf=Shelf.DECISIONS, column="event_id"):
        files = (File.of(self.store.archive, part) for part in self.parts(shelf))
        return sorted(cell for file in files for cell in file.read([column])[column])
