"""Every version must open what version 0.2.0 stored. Never change format-2/: add a folder.

The files are laid out as in format-1, and the exports and answers are what 0.2.0 gave.

- `pages` has slates, three metrics, users, attributes, deferred and inline pages, two specs and an
  outage. The events a0 to a4 are archived, with their outcomes and kept values; b0 to b4 and their
  outcomes are in Redis. a4 and b4 were never activated.
- `single` has one action, a file of each version, and a decision in Redis.
- `open` has its clock held at the year 2200, so that its decisions stay open.
"""

import io
import json
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from tests.support.api import Slot, ok, problem
from tests.support.fixtures import includes, opened, start_archiving
from tests.support.servers import eventually

FIXTURE = Path(__file__).with_name("format-2")
ANSWERS = json.loads((FIXTURE / "answers.json").read_text(encoding="utf-8"))
READERS = {"csv": lambda file: pl.read_csv(file, infer_schema=False), "parquet": pl.read_parquet}


def check_values(evaluation, name):
    for metric, part in (("reward", evaluation), ("revenue", evaluation["metrics"]["revenue"])):
        values = {target: it["ipw"]["estimate"] for target, it in part["targets"].items()}
        assert values == pytest.approx(ANSWERS["ipw"][name][metric])


def check_log(slot):
    for format_, read in READERS.items():
        old, new = read(FIXTURE / f"{slot.name}.{format_}"), read(io.BytesIO(slot.export(format_)))
        assert_frame_equal(new[old.columns], old, check_row_order=False, check_exact=True)
    check_values(ok(slot.client.get(f"{slot.path}/evaluation")), slot.name)


def check_open_decisions(slot):
    assert includes(ok(slot.act(event_id="waiting")), ANSWERS["waiting"])
    assert ok(slot.activate("waiting"))["status"] == "activated"
    assert ok(slot.reward("rewarded", 1, position=1))["status"] == "recorded"
    problem(slot.reward("rewarded", 0, position=2), 409)
    retry = slot.reward("rewarded", 9, position=1, metric="revenue", reward_id="o")
    assert ok(retry)["status"] == "duplicate"
    pages = slot.act_batch({"event_id": f"new {n}"} for n in range(20))
    assert [" ".join(it["action"] for it in page["slate"]) for page in pages] == ANSWERS["draws"]


def test_it_opens_whole(tmp_path):
    with opened(FIXTURE, tmp_path) as (service, server):
        http = service.http
        pages, single = Slot(http, "pages"), Slot(http, "single")
        for path, old in ANSWERS["get"].items():
            assert includes(ok(http.get(path)), old), path
        assert http.get(pages.path).headers["etag"] == ANSWERS["etag"]
        check_open_decisions(Slot(http, "open"))
        skipping = ok(http.get(f"{pages.path}/evaluation", params={"outages": "skip"}))
        assert skipping["decisions"] == ANSWERS["skipping_outages"] == 4
        assert len(server.client.lrange(*server.client.keys("*:sample"), 0, -2)) == 2
        ok(http.post("/plan", json={"experiment": "pages", "n": 100, "source": "requests"}))

        for slot in (pages, single):
            check_log(slot)
            exported = (FIXTURE / f"{slot.name}.csv").read_bytes()
            check_values(ok(http.post("/evaluate", content=exported)), slot.name)
        start_archiving(server)
        for slot, decisions in ((pages, 8), (single, 3)):
            moved = {"archived": decisions, "outcomes_waiting": 0}.items()
            eventually(lambda slot=slot, moved=moved: slot.stats().items() >= moved)
            check_log(slot)
        assert not service.messages("error")
