"""An erasure takes all of one user's or context's rows, and none of another's."""

import asyncio

import polars as pl

from app.jobs.own_log import OwnLog, erase_from_log, prepare_export, write_export
from app.store import decisions, mending
from app.store.archive.erasing import erase
from app.store.archive.parts import Shelf
from app.store.archive.upkeep import Upkeep
from app.store.store import Store
from tests.support.archived import DAY, Log, everywhere

REVENUE = {"revenue": {"window_seconds": 2 * DAY, "combine": "sum"}}


@everywhere
async def test_a_user_leaves_redis_the_files_and_the_outcomes(log):
    await log.put(metrics=REVENUE)
    await log.decide(0, ["page", "reused"], user="ann", actions=["x", "y"])
    await log.decide(1, ["other"], user="bob")
    await log.archive(20)
    await log.outcome(30, "page", 1, position=2)
    await log.outcome(31, "reused", 2, position=1)
    await log.outcome(32, "other", 4)
    await log.decide(DAY, ["reused"], user="bob")
    await log.archive(DAY + 20)
    await log.decide(DAY + 21, ["alone"], user="ann")
    await log.outcome(DAY + 30, "reused", 8)
    await log.archive(DAY + 40)
    await log.outcome(DAY + 50, "page", 16, position=1)
    await log.outcome(DAY + 51, "reused", 32)
    await log.decide(4 * DAY, ["closed"], user="ann")
    await log.decide(4 * DAY + 15, ["open"], user="ann")
    await log.outcome(4 * DAY + 16, "open", 64, decided=4 * DAY + 15)
    await log.read()
    before = [source.fingerprint for source in log.sources]

    assert await erase(log.store, log.experiment, "user", "ann") == 5
    assert await erase(log.store, log.experiment, "user", "ann") == 0
    await log.archive(5 * DAY)
    rows = (await log.read()).select("event_id", "user", "metric_revenue").rows()
    assert rows == [("other", "bob", 4), ("reused", "bob", 40)]
    assert not log.notices
    assert log.sources[0].fingerprint not in before
    assert log.in_files(column="user") == ["bob", "bob"]
    assert log.in_files(Shelf.OUTCOMES, "value") == [4, 8, 32]
    assert await log.stats() == (2, 0, 0)


async def test_a_context_leaves_released_files_and_unadopted_ones(log, shared_redis):
    for life in ("unadopted", "own"):
        shared_redis.client.flushall()
        await log.put()
        await log.decide(0, [f"{life} gone"], context="c")
        await log.decide(1, [f"{life} stays"], context="c2")
        await log.archive(20)
    assert await erase(log.store, log.experiment, "user", "c") == 0
    assert await erase(log.store, log.experiment, "context", "c") == 2
    assert log.in_files() == ["own stays", "unadopted stays"]
    assert [part.version for part in log.parts()] == [1, 1]
    assert await log.stats() == (1, 0, 1)


async def test_a_row_in_both_redis_and_a_file_is_one(log, monkeypatch):
    await log.put()
    await log.decide(0, ["a"], user="ann")
    with monkeypatch.context() as patch:
        patch.setattr(decisions, "remove", lambda *_: asyncio.sleep(0))
        await log.archive(20)
    assert await erase(log.store, log.experiment, "user", "ann") == 1
    assert await log.ids() == []


@everywhere
async def test_rows_in_an_archivers_hands_do_not_survive(log, monkeypatch):
    await log.put()
    await log.decide(0, ["gone"], user="ann")
    await log.decide(1, ["stays"], user="bob")
    add, loop, erasures = log.store.archive.add, asyncio.get_running_loop(), []

    async def erase_elsewhere():
        async with Store(log.store.settings, 60) as store:
            return await erase(store, log.experiment, "user", "ann")

    def add_late(*arguments):
        erasures.append(asyncio.run_coroutine_threadsafe(erase_elsewhere(), loop))
        # In a folder the erasure waits for the archiver. In a bucket it voids the archiver's rows.
        asyncio.run(asyncio.sleep(0.3)) if log.store.is_local else erasures[0].result()
        return add(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(log.store.archive, "add", add_late)
        await log.archive(20)
    assert await asyncio.wrap_future(erasures[0]) == 1
    await log.archive()
    assert log.in_files() == ["stays"]


@everywhere
async def test_erasures_of_one_file_at_once(log):
    await log.put()
    for seconds, user in enumerate("abcd"):
        await log.decide(seconds, [user], user=user)
    await log.archive(20)

    async def erase_elsewhere(user):
        async with Store(log.store.settings, 60) as store:
            return await erase(store, (await Log(store).put()).experiment, "user", user)

    assert await asyncio.gather(*map(erase_elsewhere, "abc")) == [1, 1, 1]
    assert await log.ids() == ["d"]
    assert not log.notices


async def test_a_decision_that_moves_during_the_scan_is_found(log, monkeypatch):
    await log.put(partitions=1)
    await log.decide(0, ["reused"], user="ann")
    await log.set_clock(20)
    scan = mending.scan

    async def missing_the_new_field(redis, partition):
        """As Redis may, for a field that is added after the scan began."""
        await log.decide(21, ["reused"], user="bob")
        async for page in scan(redis, partition):
            yield {field: value for field, value in page.items() if field[0] != 0xFF}

    monkeypatch.setattr(mending, "scan", missing_the_new_field)
    assert await erase(log.store, log.experiment, "user", "ann") == 1
    await log.archive(40)
    assert log.in_files(column="user") == ["bob"]


async def test_totals_kept_by_an_evaluation_that_overlaps_an_erasure_go_too(log, tmp_path):
    await log.put()
    await log.decide(0, ["gone"], user="ann")
    await log.archive(20)
    settings, upkeep = log.store.settings, Upkeep(log.store, tend=None)

    async def folder_for_totals():
        snapshot = await asyncio.to_thread(OwnLog(log.experiment).snapshot, settings, tmp_path)
        return settings.totals_dir / snapshot.totals_name

    (early := await folder_for_totals()).mkdir(parents=True)
    assert await erase(log.store, log.experiment, "user", "nobody") == 0
    await upkeep.run()
    assert early.exists()
    assert await erase(log.store, log.experiment, "user", "ann") == 1
    assert not early.exists()

    early.mkdir()  # the evaluation ends only now
    (late := await folder_for_totals()).mkdir()
    await upkeep.run()
    assert list(settings.totals_dir.iterdir()) == [late]
    await log.store.delete(log.experiment, force=True)
    await upkeep.run()
    assert not late.exists()


async def test_an_export_starts_over_if_an_erasure_takes_its_file(log, monkeypatch, tmp_path):
    await log.put()
    await log.decide(0, ["gone"], user="ann")
    await log.decide(1, ["stays"], user="bob")
    await log.archive(20)
    settings, take = log.store.settings, OwnLog.snapshot

    def overtaken(*arguments):
        monkeypatch.undo()
        snapshot = take(*arguments)
        assert erase_from_log(settings, log.experiment, "user", "ann") == (1, [])
        return snapshot

    monkeypatch.setattr(OwnLog, "snapshot", overtaken)
    await asyncio.to_thread(prepare_export, settings, OwnLog(log.experiment), tmp_path)
    write_export(tmp_path, "csv", tmp_path / "log.csv")
    assert pl.read_csv(tmp_path / "log.csv")["user"].to_list() == ["bob"]


async def test_an_erasure_names_what_it_could_not_reach(log):
    await log.put()
    await log.decide(0, ["elsewhere"], user="ann")
    await log.archive(20)
    log.store.archive.remove(log.parts())
    (copy := log.store.settings.data_dir / "store/damaged-1").parent.mkdir(parents=True)
    copy.touch()
    arguments = log.store.settings, log.experiment, "user", "ann"
    erased, warnings = await asyncio.to_thread(erase_from_log, *arguments)
    assert (erased, [it.code for it in warnings]) == (0, ["archive_incomplete", "copy_not_erased"])
    assert str(copy) in warnings[1].message
