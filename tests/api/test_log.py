import csv
import io
import json
from datetime import timedelta

import polars as pl
import pytest

from tests.support.api import ok, problem
from tests.support.servers import eventually

TARGETS = {"all": {"kind": "uniform"}, "best": {"kind": "top_k", "k": 1}}
ESTIMATES = {"a": 0.7, "b": 0.1 + 0.2, "c": 1e-7}


def test_every_format_holds_the_closed_decisions_exactly(slot):
    slot.put(window=600, targets=TARGETS).put_context("u1", ESTIMATES)
    ok(slot.act(event_id="still open"))
    ok(slot.reward("still open", 1))
    decisions = slot.put(window=0.01, targets=TARGETS).act_batch([{}] * 50)
    eventually(lambda: slot.stats()["open"] == 1)

    expected = {
        d["event_id"]: (d["propensity"], ESTIMATES[d["action"]], 1 / 3, float(d["action"] == "a"))
        for d in decisions
    }
    for rows in (
        csv.DictReader(io.StringIO(slot.export("csv").decode())),
        map(json.loads, slot.export("jsonl").splitlines()),
        slot.log().to_dicts(),
    ):
        columns = ("propensity", "estimate", "target_all", "target_best")
        assert {r["event_id"]: tuple(float(r[c]) for c in columns) for r in rows} == expected


def test_the_log_says_what_logging_could_not_reach(slot):
    slot.put(window=0.01, targets=TARGETS, design={"kind": "top_k", "k": 1})
    slot.put_context("u1", ESTIMATES)
    ok(slot.act(exclude=["c"]))
    slot.wait_until_closed()
    (row,) = slot.log().to_dicts()
    assert (row["uncovered_all"], row["uncovered_best"]) == (0.5, 0)
    assert (row["direct_all"], row["direct_best"]) == pytest.approx((0.5, 0.7))
    assert json.loads(row["eligibility"]) == {"exclude": ["c"]}


def test_since_and_until_cut_by_decision_time_in_both_places(slot, client):
    slot.put(window=0.01).put_context("u1", ESTIMATES)
    for n in range(4):
        ok(slot.act(event_id=n))
    eventually(lambda: slot.stats()["archived"] == 4)
    for n in range(4, 8):
        ok(slot.act(event_id=n))
    slot.wait_until_closed()
    times = slot.log()["time"]
    cut = slot.log(since=times[2].isoformat(), until=times[6].replace(tzinfo=None).isoformat())
    assert cut["event_id"].to_list() == ["2", "3", "4", "5"]
    assert slot.log(since=(times[-1] + timedelta(microseconds=1)).isoformat()).is_empty()
    assert "'soon'" in problem(client.get(f"{slot.path}/log?since=soon"), 422)
    for query, remedy in (
        ("since=20260501", "2026-05-01"),
        ("until=1777600000.5", "count of seconds"),
        ("since=2026-05-01T10:00:00+02:00", "%2B"),
        ("since=2026-05-02&until=2026-05-01", "swap"),
    ):
        assert remedy in problem(client.get(f"{slot.path}/log?{query}"), 422)
    assert slot.log(since="2020-05-01 10:00").height == 8
    assert "`fromat`" in problem(client.get(f"{slot.path}/log?fromat=csv"), 422)


def test_an_empty_log_still_has_its_columns(slot):
    slot.put(targets=TARGETS)
    header = slot.export("csv").decode().strip().split(",")
    assert header[:8] == [
        *("event_id", "time", "context", "action", "propensity", "reward", "estimate", "version")
    ]
    assert header == slot.log().columns
    assert "target_best" in header


def test_a_csv_export_runs_no_formula(slot):
    ids = ["=1+1", "+x", "-5", "@SUM(A1)", "\t=1", "'=already", "plain"]
    slot.put(window=0.01).put_context("*", actions=ids)
    slot.act_batch({"context": id_, "event_id": id_, "candidates": [id_]} for id_ in ids)
    slot.wait_until_closed()
    rows = list(csv.reader(io.StringIO(slot.export("csv").decode(), newline="")))
    assert len(rows) == 1 + len(ids)
    assert not [cell for row in rows for cell in row if cell.startswith(tuple("=+-@\t\r"))]
    assert sorted(slot.log()["action"]) == sorted(ids)


def test_a_log_longer_than_one_write_is_whole(slot):
    slot.put(window=0.01, targets=TARGETS).put_context("u1", ESTIMATES)
    for _ in range(120):
        slot.act_batch([{}] * 1000)
    slot.wait_until_closed()
    assert pl.read_csv(slot.export("csv"))["event_id"].n_unique() == 120_000
    assert slot.log().height == 120_000
