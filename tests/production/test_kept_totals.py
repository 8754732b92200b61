"""The totals of archive files are kept, and never give another answer than a fresh reading."""

import os
import shutil
import time

import polars as pl
import pytest

from app.jobs.totals_cache import UNUSED_SECONDS, prune
from app.settings import Settings
from propensity.stats.hashing import stable_hashes
from tests.support.api import ok
from tests.support.processes import Service
from tests.support.servers import eventually

TARGETS = {"best": {"kind": "top_k", "k": 1}, "all": {"kind": "uniform"}}


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("totals")) as service:
        yield service


def log_more(slot, requests):
    archived = slot.stats()["archived"]
    decisions = slot.act_batch(requests)
    eventually(lambda: slot.stats()["archived"] == archived + len(decisions))
    return decisions


def evaluation(slot, **query):
    return ok(slot.client.get(f"{slot.path}/evaluation", params=query))


def checked(own, slot, **query):
    """The answer with what is kept, which must be the one without."""
    answer = evaluation(slot, **query)
    shutil.rmtree(own.data_dir / "totals", ignore_errors=True)
    assert answer == evaluation(slot, **query)
    return answer


def entries(own):
    return list(own.data_dir.glob("totals/*/*"))


def test_a_second_evaluation_does_not_read_the_files_and_survives_a_damaged_entry(own):
    slot = own.slot("again", window=0.01, reward={"default": 1}, targets=TARGETS)
    log_more(slot, [{}] * 50)
    first = checked(own, slot)
    files = {p: p.read_bytes() for p in own.data_dir.glob("archive/experiment=again/*/*.parquet")}
    for path, content in files.items():
        path.write_bytes(bytes(len(content)))
    assert evaluation(slot) == first
    assert evaluation(slot, level=0.5)["level"] == 0.5
    for path, content in files.items():
        path.write_bytes(content)
    for entry in entries(own):
        entry.write_bytes(entry.read_bytes()[:-9])
    assert evaluation(slot) == first


def test_new_rows_a_new_spec_and_a_new_context_all_count(own):
    spec = {"window": 0.01, "reward": {"default": 1}, "targets": TARGETS}
    slot = own.slot("changing", **spec)
    log_more(slot, [{}] * 30)
    assert checked(own, slot)["rows"] == 30
    log_more(slot, [{"user": f"u{n % 4}", "attributes": {"device": "phone"}} for n in range(40)])
    assert checked(own, slot)["rows"] == 70
    segments = checked(own, slot, by="device")["segments"]
    assert {name: part["rows"] for name, part in segments.items()} == {"phone": 40, "(missing)": 30}

    slot.put(**spec, baseline="all")
    assert checked(own, slot)["targets"]["best"]["versus_baseline"]
    slot.put(**spec | {"targets": TARGETS | {"late": {"kind": "top_k", "k": 1}}})
    for best, estimates in (("a", {"a": 0.9, "b": 0, "c": 0}), ("b", {"a": 0, "b": 0.9, "c": 0})):
        slot.put_context("u1", estimates)
        log = slot.log()
        expected = ((log["action"] == best) / log["propensity"]).mean()
        assert checked(own, slot)["targets"]["late"]["ipw"]["estimate"] == pytest.approx(expected)


def test_an_erased_user_leaves_nothing_in_the_totals(own):
    slot = own.slot("erasing", window=0.01, reward={"default": 1}, targets=TARGETS)
    users = ["leaver", "stayer", "stayer"] * 10
    log_more(slot, [{"user": user, "attributes": {"town": f"{user}-town"}} for user in users])

    def traces(user):
        """Whether the entries hold the hash of the user's id, and the name of their segment."""
        kept = b"".join(path.read_bytes() for path in entries(own))
        return stable_hashes(pl.Series([user])).tobytes() in kept, f"{user}-town".encode() in kept

    assert evaluation(slot, by="town")["rows"] == 30
    assert traces("leaver") == (True, True)
    assert ok(slot.client.delete(f"{slot.path}/log?user=leaver")) == {"erased": 10}
    assert traces("leaver") == (False, False)
    assert evaluation(slot, by="town")["rows"] == 20
    assert (traces("leaver"), traces("stayer")) == ((False, False), (True, True))
    checked(own, slot, by="town")


@pytest.mark.slow
def test_an_outcome_that_comes_after_an_evaluation_counts(own):
    metrics = {"spend": {"window_seconds": 12, "max": 100}}
    slot = own.slot("late", window=0.01, targets=TARGETS, metrics=metrics)
    decisions = log_more(slot, [{}] * 20)
    assert evaluation(slot)["metrics"]["spend"]["rows"] == 0
    outcome = {"event_id": decisions[0]["event_id"], "metric": "spend", "reward": 50}
    ok(slot.client.post("/reward", json={"experiment": slot.name, **outcome}))
    eventually(lambda: evaluation(slot)["metrics"]["spend"]["rows"] == 20, interval=1)
    assert checked(own, slot)["metrics"]["spend"]["logging_value"] == 50 / 20


@pytest.mark.slow
def test_the_service_keeps_no_more_than_its_limit(tmp_path):
    with Service(tmp_path, totals_bytes=100) as small:
        slot = small.slot(window=0.01, targets=TARGETS)
        log_more(slot, [{}] * 5)
        assert evaluation(slot)["rows"] == 5
        assert not entries(small)


def test_pruning_drops_the_unused_and_then_the_least_recent(tmp_path):
    (folder := tmp_path / "totals" / "uid").mkdir(parents=True)
    for name, age in {"new": 0, "middle": 10, "old": 20, "unused": UNUSED_SECONDS + 60}.items():
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (time.time() - age,) * 2)
    for limit, kept in ((1000, {"new", "middle", "old"}), (250, {"new", "middle"}), (0, set())):
        prune(Settings(data_dir=tmp_path, totals_bytes=limit))
        assert set(os.listdir(folder)) == kept
