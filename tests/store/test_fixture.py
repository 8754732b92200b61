"""Every version must open what version 0.1.0 stored. Never change format-1/: add a folder.

`redis.json` holds each key with its type and contents, bytes as Latin-1 text, which any server can
load. It has two experiments, open and closed decisions, an id used twice, a past spec, and a batch
that is in both places because its archiver crashed. The exports and answers are what 0.1.0 gave.
The open decisions are dated 2200, so that they stay open.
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

FIXTURE = Path(__file__).with_name("format-1")
ANSWERS = json.loads((FIXTURE / "answers.json").read_text(encoding="utf-8"))
READERS = {
    "csv": lambda file: pl.read_csv(file, infer_schema=False),
    "jsonl": pl.read_ndjson,
    "parquet": pl.read_parquet,
}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    with opened(FIXTURE, tmp_path_factory.mktemp("format-1")) as (service, server):
        yield Slot(service.http, "home"), server


def test_the_log_is_as_it_was_before_and_after_archiving(home):
    slot, server = home
    for _ in ("before", "after"):
        for format_, read in READERS.items():
            old, new = read(FIXTURE / f"log.{format_}"), read(io.BytesIO(slot.export(format_)))
            assert_frame_equal(new[old.columns], old, check_row_order=False, check_exact=True)
        start_archiving(server)
        eventually(lambda: (stats := slot.stats())["archived"] == stats["closed"])
    assert slot.stats()["archived"] == old.height


def test_specs_and_contexts_are_as_they_were(home):
    for path, old in ANSWERS["get"].items():
        assert includes(ok(home[0].client.get(path)), old), path


def test_open_decisions_go_on_and_new_ones_are_drawn_as_they_were(home):
    slot = Slot(home[0].client, "open")
    assert includes(ok(slot.act(event_id="waiting")), ANSWERS["waiting"])
    assert ok(slot.reward("waiting", 1))["status"] == "recorded"
    problem(slot.reward("rewarded", 0), 409)
    drawn = slot.act_batch({"event_id": f"new {n}"} for n in range(40))
    assert "".join(decision["action"] for decision in drawn) == ANSWERS["draws"]


@pytest.mark.parametrize("format_", READERS)
def test_old_exports_still_evaluate(home, format_):
    body = (FIXTURE / f"log.{format_}").read_bytes()
    evaluation = ok(home[0].client.post("/evaluate", content=body))
    assert evaluation["targets"]["all"]["ipw"]["estimate"] == pytest.approx(ANSWERS["ipw"])
