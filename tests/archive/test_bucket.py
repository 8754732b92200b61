"""On S3 no lock holds a writer back, and its requests can land at any later time."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from functools import partial
from itertools import compress

import pytest

import propensity
from app.store.archive.bucket import Bucket
from app.store.archive.erasing import erase
from app.store.connection import Refused
from app.store.store import Store
from tests.support.api import Slot, ok, problem
from tests.support.archived import Log, in_a_bucket
from tests.support.processes import Service, metric
from tests.support.servers import eventually
from tests.support.traffic import PAGES, WINDOW_SECONDS, PageTraffic, Traffic

pytestmark = pytest.mark.slow


def test_of_conditional_writes_at_once_exactly_one_lands(s3):
    """All else rests on this."""
    bucket, writers = Bucket(s3.new_bucket(), 60), 3
    together, e_tag = threading.Barrier(writers), None

    def write(e_tag, data):
        together.wait()
        return bucket._write_if("key", data, e_tag)

    with ThreadPoolExecutor(writers) as pool:
        for round_ in ("create", "replace"):
            contents = [f"{round_} {writer}".encode() for writer in range(writers)]
            landed = list(pool.map(partial(write, e_tag), contents))
            answer = bucket._store.get("key")
            e_tag = answer.meta["e_tag"]
            assert list(compress(contents, landed)) == [bytes(answer.bytes())]


def test_a_bucket_that_cannot_serve_is_refused_with_the_cause(s3, monkeypatch):
    address = s3.new_bucket()
    for wrong, cause in ((f"{address}/a//b", "empty path"), ("s3://absent/log", "has no bucket")):
        with pytest.raises(Refused, match=cause):
            Bucket(wrong, 60).mark()
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "another-dummy")
    with pytest.raises(Refused, match="refuses our keys"):
        Bucket(address, 60).mark()


@asynccontextmanager
async def always_ours(_):
    yield True


@in_a_bucket
@pytest.mark.parametrize("held_at", ["_upload", "_write_head", "_complete"])
async def test_an_archiver_that_is_overtaken_after_its_lease_doubles_nothing(
    log, monkeypatch, held_at
):
    await log.put()
    await log.decide(0, range(10))
    loop, step = asyncio.get_running_loop(), getattr(log.store.archive, held_at)

    async def overtake():
        async with Store(log.store.settings, 60) as store:
            store.claim = always_ours
            other = await Log(store).put()
            await other.decide(20, range(10, 15))
            assert await other.archive(30) == 15

    def held(*arguments):
        monkeypatch.setattr(log.store.archive, held_at, step)
        asyncio.run_coroutine_threadsafe(overtake(), loop).result()
        return step(*arguments)

    monkeypatch.setattr(log.store.archive, held_at, held)
    await log.archive(10)
    assert log.in_files() == await log.ids() == sorted(map(str, range(15)))
    assert await log.stats() == (15, 0, 0)
    assert not log.store.archive._uploads("home")


@in_a_bucket
@pytest.mark.parametrize("others", [["stays"], []], ids=["rewritten", "removed"])
async def test_a_late_copy_does_not_bring_back_an_erased_file(log, others):
    await log.put()
    await log.decide(0, ["gone"], user="ann")
    await log.decide(1, others, user="bob")
    await log.archive(20)
    objects, key = log.store.archive._store, log.parts()[0].key
    data = objects.get(key).bytes()
    await erase(log.store, log.experiment, "user", "ann")
    objects.put(key, data)
    assert await log.ids() == others
    log.store.archive.barrier(log.experiment)
    with pytest.raises(FileNotFoundError):
        objects.head(key)


def test_two_replicas_through_kills_and_a_store_that_hangs_or_is_down(s3, redis_server, tmp_path):
    shared = {"redis_url": redis_server.url, "archive": s3.new_bucket() + "/log"}
    with Service(tmp_path / "a", **shared) as one, Service(tmp_path / "b", **shared) as two:
        slot = one.slot(window=WINDOW_SECONDS, targets={"all": {"kind": "uniform"}})

        def archives_more():
            before = slot.stats()["archived"]
            eventually(lambda: slot.stats()["archived"] > before, seconds=90)

        with Traffic([one, two], slot.name) as traffic:
            archives_more()
            s3.freeze()
            try:
                traffic.flows()
                assert slot.stats()["archived"]
                for job in one.jobs() + two.jobs():
                    job.kill()
                traffic.flows()
            finally:
                s3.thaw()
            archives_more()
            s3.kill()
            try:
                failures = [metric(each.http, "archive_failures_total") for each in (one, two)]
                eventually(
                    lambda: (
                        [metric(it.http, "archive_failures_total") for it in (one, two)] != failures
                    ),
                    seconds=90,
                )
                problem(one.http.get(f"{slot.path}/log"), 503, "archive_unavailable")
                with Service(tmp_path / "c", **shared) as late:  # it starts, and serves
                    assert ok(Slot(late.http, slot.name).act(event_id="late"))
            finally:
                s3.start()
            archives_more()
        # On a busy machine, a reward can miss its window.
        assert traffic.failures.keys() <= {(404, "event_not_open")}
        log = traffic.check_log(slot)
        eventually(lambda: slot.stats()["archived"] == log.height, seconds=90)
        assert traffic.check_log(slot.via(two.http)).height == log.height
        assert ok(two.http.get(f"{slot.path}/evaluation"))["rows"] == log.height

        assert (
            "another folder"
            in Service(tmp_path / "d", **shared | {"archive": s3.new_bucket()}).refusal()
        )
        ok(two.http.delete(slot.path, params={"force": True}))
    left = [meta["path"] for meta in s3.store(shared["archive"]).list().collect()]
    assert [path for path in left if "/id-" not in path] == ["log/_propensity/head-of-home/head"]


def test_pages_outcomes_and_an_erasure_under_traffic(s3, redis_server, tmp_path):
    shared = {"redis_url": redis_server.url, "archive": s3.new_bucket() + "/log"}
    with Service(tmp_path / "a", **shared) as one, Service(tmp_path / "b", **shared) as two:
        slot = one.slot(window=WINDOW_SECONDS, **PAGES)
        with PageTraffic([one, two], slot.name) as traffic:
            for number in range(3):
                ok(slot.act(event_id=f"gone {number}", user="leaves"))
                ok(slot.reward(f"gone {number}", 1, metric="revenue", position=1, reward_id="r"))
                traffic.flows(100)
            eventually(lambda: slot.stats()["archived"], seconds=90)
            assert ok(two.http.delete(f"{slot.path}/log?user=leaves")) == {"erased": 3}
            traffic.flows(100)
        log = traffic.check_log(slot)
        assert "leaves" not in log["user"]
        eventually(lambda: slot.stats()["archived"] == log.height // 2, seconds=90)
        assert slot.stats()["missing"] == 0

        own = ok(one.http.get(f"{slot.path}/evaluation"))
        posted = ok(two.http.post("/evaluate", content=slot.export()))
        files = propensity.evaluate(f"{shared['archive']}/experiment=home").to_dict()

    def value(result):
        return result["targets"]["best"]["ipw"]["estimate"]

    assert [value(posted), value(files)] == pytest.approx([value(own)] * 2, rel=1e-9)
    revenue = value(own["metrics"]["revenue"])
    assert revenue > 0
    assert value(posted["metrics"]["revenue"]) == pytest.approx(revenue, rel=1e-9)
