"""An evaluation on a real Dask cluster answers as a local one does."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import propensity
from app.cli import cli
from propensity.evaluation import cluster
from tests.support.answers import assert_same
from tests.support.api import ok
from tests.support.dask_cluster import DaskCluster
from tests.support.processes import Service
from tests.support.servers import eventually

pytestmark = pytest.mark.slow

FILES, ROWS, REPEATS = 24, 5000, 7
OPTIONS = {"baseline": "old", "by": "device", "metrics": "spend"}
NEW = pl.DataFrame({"action": ["a", "b"], "target_new": [0.9, 0.1]})


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    with DaskCluster(tmp_path_factory.mktemp("dask")) as running:
        yield running


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    """Each file repeats a few event ids of the one before, and all share their users."""
    folder, random = tmp_path_factory.mktemp("log"), np.random.default_rng(5)
    for n in range(FILES):
        columns = {
            "event_id": n * (ROWS - REPEATS) + np.arange(ROWS),
            "user_id": random.zipf(1.5, ROWS) % 9000,
            "device": random.choice(["phone", "desk", f"rare-{n}"], ROWS, p=[0.6, 0.39, 0.01]),
            "action": random.choice(["a", "b"], ROWS),
            "propensity": 0.5,
            "reward": random.binomial(1, 0.1, ROWS),
            "spend": random.exponential(5, ROWS),
            "target_old": 0.5,
        }
        pl.DataFrame(columns).write_parquet(folder / f"part-{n:02}.parquet")
    return folder


@pytest.fixture(autouse=True)
def a_task_for_each_file(monkeypatch):
    monkeypatch.setattr(cluster, "GROUP_BYTES", 1)


def test_users_segments_metrics_and_repeated_ids_come_out_as_they_do_locally(dask, log):
    before = dask.tasks_done()
    answer = propensity.evaluate(log, target=NEW, dask=dask.address, **OPTIONS).to_dict()
    assert all(done > before[worker] for worker, done in dask.tasks_done().items())
    assert_same(answer, propensity.evaluate(log, target=NEW, **OPTIONS).to_dict())

    rows = pl.read_parquet(log).join(NEW, on="action")
    expected = (rows["reward"] * rows["target_new"] / 0.5).mean()
    assert answer["targets"]["new"]["ipw"]["estimate"] == pytest.approx(expected, rel=1e-12)
    assert (answer["columns"]["unit"], len(answer["segments"])) == ("user_id", FILES + 2)
    messages = {notice["code"]: notice["message"] for notice in answer["warnings"]}
    assert f" {(FILES - 1) * REPEATS}" in messages["repeated_event_ids"]


def test_the_command_takes_a_cluster_and_a_workers_refusal_names_flags(dask, log):
    arguments = ["evaluate", str(log), "--dask", dask.address, "--json"]
    assert json.loads(CliRunner().invoke(cli, arguments).stdout)["rows"] == FILES * ROWS
    refusal = CliRunner().invoke(cli, [*arguments, "--reward-max", "0.5"]).exception
    assert "--reward-max" in str(refusal)


def test_pages_are_evaluated_unless_one_lies_in_two_files(dask, tmp_path):
    random = np.random.default_rng(6)
    slots = pl.DataFrame(
        {
            "page": np.arange(1200) // 3,
            "position": np.arange(1200) % 3 + 1,
            "propensity": random.uniform(0.2, 1, 1200),
            "reward": random.binomial(1, 0.3, 1200),
            "target_new": random.uniform(0, 1, 1200),
        }
    )

    def on_the_cluster(rows_a_file):
        (folder := tmp_path / str(rows_a_file)).mkdir()
        for n, part in enumerate(slots.iter_slices(rows_a_file)):
            part.write_parquet(folder / f"{n}.parquet")
        return propensity.evaluate(folder, slate="page", dask=dask.address).to_dict()

    answer = on_the_cluster(300)
    assert_same(answer, propensity.evaluate(tmp_path / "300", slate="page").to_dict())
    per_page = (slots["reward"] * slots["target_new"] / slots["propensity"]).sum() / 400
    assert answer["targets"]["new"]["ipw"]["estimate"] == pytest.approx(per_page)
    with pytest.raises(propensity.Error, match="slate='page' have slots in several files"):
        on_the_cluster(301)


def test_a_baseline_that_some_files_lack_and_a_bad_row_are_as_they_are_locally(dask, tmp_path):
    rows = pl.DataFrame({"propensity": 0.5, "reward": [1.0, 0.0] * 50, "target_new": 0.7})
    rows.write_parquet(tmp_path / "a.parquet")
    rows.with_columns(target_old=0.5).write_parquet(tmp_path / "b.parquet")
    rows.with_columns(propensity=pl.Series([0.5] * 99 + [7])).write_parquet(tmp_path / "c.parquet")
    places = ({}, {"dask": dask.address})
    local, spread = (
        propensity.evaluate(tmp_path, baseline="old", bad_rows="skip", **place).to_dict()
        for place in places
    )
    assert_same(spread, local)
    assert spread["rows"] == 299
    for place in places:
        with pytest.raises(propensity.Error, match=r"c\.parquet, (line|row) 100"):
            propensity.evaluate(tmp_path, **place)


def test_what_cannot_be_spread_is_refused(dask, log):
    outcomes = pl.DataFrame({"event_id": [1], "reward": [1]})
    for table, options in ((pl.read_parquet(log), {}), (log, {"outcomes": outcomes})):
        with pytest.raises(propensity.Error, match="leave dask= out") as caught:
            propensity.evaluate(table, dask=dask.address, **options)
        assert caught.value.code == "cannot_distribute"


def test_a_scheduler_that_is_not_there_is_named(log, monkeypatch):
    monkeypatch.setattr(cluster, "WAIT_SECONDS", 1)
    with pytest.raises(propensity.Error, match=r"did not answer at 'tcp://127\.0\.0\.1:1'"):
        propensity.evaluate(log, dask="tcp://127.0.0.1:1")


def test_the_service_evaluates_its_archive_there(dask, tmp_path):
    with Service(tmp_path, dask=dask.address, totals_bytes=0) as service:
        targets = {"best": {"kind": "top_k", "k": 1}}
        slot = service.slot(window=0.01, reward={"default": 1}, targets=targets)
        slot.act_batch({"user": f"u{n % 40}"} for n in range(500))
        eventually(lambda: slot.stats()["archived"] == 500)
        before = sum(dask.tasks_done().values())
        answer = ok(service.http.get(f"{slot.path}/evaluation"))
        assert sum(dask.tasks_done().values()) > before
        exported = ok(service.http.post("/evaluate?looks=many", content=slot.export()))
        assert_same(answer["targets"], exported["targets"])

        # A target added since needs the stored contexts, which only the service can read.
        slot.put(targets=targets | {"all": {"kind": "uniform"}})
        later = ok(service.http.get(f"{slot.path}/evaluation"))["targets"]["all"]
        expected = (1 / 3 / slot.log()["propensity"]).mean()
        assert later["ipw"]["estimate"] == pytest.approx(expected)


def test_a_worker_killed_midway_changes_nothing(dask, log):
    local = propensity.evaluate(log, target=NEW, **OPTIONS).to_dict()
    before = sum(dask.tasks_done().values())
    with ThreadPoolExecutor() as threads:
        running = threads.submit(propensity.evaluate, log, target=NEW, dask=dask.address, **OPTIONS)
        eventually(lambda: sum(dask.tasks_done().values()) >= before + 3, interval=0.001)
        dask.workers[0].kill()
        assert not running.done()
        assert_same(running.result(120).to_dict(), local)
    assert len(dask.client.nthreads()) == 1
