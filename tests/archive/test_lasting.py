"""Few files, quick counts, periods, expiry, and an archive that Redis disagrees with."""

import os
import shutil
from datetime import UTC, datetime, timedelta

import pytest

from app.settings import Settings
from app.store import keys, outages
from app.store.archive import folder, keeping
from app.store.archive.parts import Shelf
from app.store.archive.schedule import is_worth_a_file
from app.store.store import Store
from propensity.model.errors import Conflict, NotFound
from tests.support.archived import DAY, Log, at, everywhere, micros


@pytest.mark.parametrize(("per_second", "most"), [(0.2, 190), (2000, 230), (20_000, 1750)])
def test_a_day_has_few_files_at_any_traffic(per_second, most):
    files, waited = 0, 0
    for _ in range(DAY // 5):
        waited += 5
        if is_worth_a_file(per_second * waited, waited, files, 5):
            files, waited = files + 1, 0
    assert 96 <= files <= most


@everywhere
@pytest.mark.parametrize("window", [10, DAY])
async def test_rows_wait_for_company_whatever_day_they_close_on(log, window):
    """Made just before midnight, so that they close on a day that has no files."""
    await log.put(window=window)
    times = [DAY - 9 + n for n in range(4)]
    for seconds in times:
        await log.decide(seconds, [seconds])
    for seconds in times[:3]:
        await log.archive(seconds + window)
    for waited, is_due in ((14, False), (15, True)):
        await log.set_clock(times[3] + window + waited)
        assert await log.store.is_due(log.experiment) == is_due


async def test_outcomes_alone_make_archiving_due(log):
    await log.put(metrics={"revenue": {}})
    assert not await log.store.is_due(log.experiment)
    await log.outcome(0, "a", 1)
    assert await log.store.is_due(log.experiment)


@pytest.mark.parametrize("names_here", [1000, 2], ids=["in a thread", "in a subprocess"])
async def test_counts_follow_the_folder_and_list_only_what_changed(log, monkeypatch, names_here):
    monkeypatch.setattr(folder, "NAMES_COUNTED_HERE", names_here)
    monkeypatch.setattr(folder, "SETTLED_NS", -(10**12))
    await log.put()
    for day, ids in enumerate(["abc", "de"]):
        for id_ in ids:
            await log.add_past(at(day * DAY), [id_, id_.upper()])
    log.store.archive._counts.clear()
    assert await log.stats() == (10, 0, 0)
    with monkeypatch.context() as patch:
        patch.setattr(folder, "_first_names", None)
        assert await log.stats() == (10, 0, 0)
    shutil.rmtree(log.store.archive.address(log.parts()[0]).parent)
    assert await log.stats() == (4, 6, 0)
    assert await log.ids() == ["D", "E", "d", "e"]


async def test_a_period_lists_only_its_own_days(log, monkeypatch):
    await log.put()
    for day in range(4):
        await log.add_past(at(day * DAY), [day])
    listed, listdir = set(), os.listdir
    monkeypatch.setattr(os, "listdir", lambda path: listed.add(path.name) or listdir(path))
    assert await log.ids(since=at(DAY), until=at(3 * DAY)) == ["1", "2"]
    assert listed == {"experiment=home", "day=2100-01-02", "day=2100-01-03"}


@everywhere
async def test_days_past_the_retention_leave_the_log_at_once_and_the_archive_later(log):
    await log.put()
    for age in (4, 3, 2, 0):
        await log.add_past(datetime.now(UTC) - timedelta(age), [age])
    await log.put(retention_days=3)
    for files in (["0", "2", "3", "4"], ["0", "2", "3"]):
        assert log.in_files() == files
        assert await log.ids() == ["0", "2", "3"]
        assert not log.notices
        assert await log.stats() == (3, 0, 0)
        await log.set_clock(0)  # a Redis whose clock is years ahead deletes nothing more
        await keeping.expire(log.store, log.experiment)
    await log.put()
    assert await log.stats() == (3, 0, 0)


@everywhere
async def test_files_that_outlived_their_redis_are_named_and_can_be_adopted(log, shared_redis):
    await log.put(metrics={"revenue": {"window_seconds": 100}})
    await log.decide(0, ["old 1", "old 2"], user="u")
    await log.archive(20)
    await log.outcome(30, "old 2", 1)
    await log.archive(100)
    await log.read()
    shared_redis.client.flushall()
    with pytest.raises(NotFound):
        await log.read()
    assert await keeping.unknown_to_redis(log.store) == ["home"]

    await log.put()
    await log.decide(200, ["new"])
    await log.archive(300)
    assert await log.ids() == ["new"]
    assert "2 more decisions" in log.notices["unadopted_files"]
    assert await log.stats() == (1, 0, 2)
    assert await keeping.adopt(log.store, log.experiment) == 2
    assert await keeping.adopt(log.store, log.experiment) == 0
    rows = (await log.read()).select("event_id", "metric_revenue").rows()
    assert rows == [("old 1", 0), ("old 2", 1), ("new", None)]
    assert not log.notices
    assert await log.stats() == (3, 0, 0)
    assert (await log.put()).experiment.format == 2  # so that 0.1.0 does not read half of it


@everywhere
async def test_a_backup_restored_after_an_adoption_loses_and_doubles_nothing(log, shared_redis):
    client = shared_redis.client
    await log.put()
    await log.decide(0, ["in the backup"])
    backup = {key: client.dump(key) for key in client.scan_iter()}
    await log.archive(20)
    client.flushall()
    await log.put()
    assert await keeping.adopt(log.store, log.experiment) == 1

    client.flushall()
    for key, value in backup.items():
        client.restore(key, 0, value)
    await log.put()
    await log.archive(30)
    assert await keeping.adopt(log.store, log.experiment) == 1
    log.store.archive.barrier(log.experiment)
    assert log.in_files() == await log.ids() == ["in the backup"]
    assert not log.notices


@everywhere
async def test_unadopted_files_stop_a_delete_and_go_with_a_forced_one(log, shared_redis):
    await log.put(metrics={"revenue": {}})
    await log.decide(0, ["old"])
    await log.outcome(5, "old", 1)
    await log.archive(1000)
    await log.read()
    shared_redis.client.flushall()
    await log.put()
    with pytest.raises(Conflict, match="not adopted"):
        await log.store.delete(log.experiment, force=False)
    await log.store.delete(log.experiment, force=True)
    assert not [part for shelf in Shelf for part in log.parts(shelf)]
    assert await keeping.unknown_to_redis(log.store) == []


async def test_replicas_with_different_folders_both_say_what_they_lack(log, tmp_path):
    await log.put(metrics={"revenue": {}})
    await log.decide(0, range(5))
    await log.archive(10)
    shutil.copytree(log.store.archive.root / "_propensity", tmp_path / "other/_propensity")
    settings = Settings(redis_url=log.store.settings.redis_url, archive=tmp_path / "other")
    async with Store(settings) as store:
        other = await Log(store).put(metrics={"revenue": {}})
        assert await other.ids() == []
        assert "lacks 5 decisions" in other.notices["archive_incomplete"]
        await log.decide(20, range(5, 8))
        await other.archive(30)
        assert (await log.stats(), await other.stats()) == ((5, 3, 0), (3, 5, 0))
        await log.read(since=at(DAY))
        assert not log.notices
        await log.outcome(40, "1", 1)
        await other.archive(1000)
    await log.read()
    assert "lacks 1 outcomes" in log.notices["archive_incomplete"]
    assert sorted((await keeping.write_off(log.store, log.experiment)).values()) == [1, 3]
    await log.read()
    assert not log.notices


async def test_an_outage_is_named_only_for_decisions_that_were_open_in_it(log):
    await log.put(window=10, metrics={"revenue": {"window_seconds": 1000}})
    await log.decide(0, ["before"])
    await log.decide(500, ["during"])
    await log.decide(900, ["after"])
    await log.archive(950)
    for start, end in ((200, 210), (505, 520)):
        stretch = outages._STRETCH.pack(micros(at(start)), micros(at(end)), 1)
        await log.store.redis.call("RPUSH", keys.outages("home"), stretch)
    await log.read()
    assert log.outages == [(at(495), at(520.000001))]
    assert list(log.notices) == ["outage"]
    assert "outages=skip" in log.notices["outage"]
    await log.read(since=at(600))
    assert not log.notices
    await log.set_clock(2000)
    await log.read(until=at(100))
    assert list(log.notices) == ["outage_in_metric_window"]


async def test_evicted_decisions_are_counted_in_their_period(log):
    await log.put(partitions=1)
    await log.decide(0, "abc")
    await log.store.redis.call("HDEL", log.experiment.partitions[0].decisions[0], "a", "b")
    await log.archive(10)
    assert await log.ids() == ["c"]
    assert "evicted 2 decisions" in log.notices["lost_rows"]
    await log.read(since=at(DAY))
    assert not log.notices
