"""Files of each version: what they hold, and how they read together."""

import io
import json
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest

from app.store import codec
from app.store.archive import rows
from app.store.archive.erasing import erase
from app.store.codec import Page, Record
from propensity.model.errors import Problem
from propensity.tables.export import write_log
from propensity.tables.formats.archive import (
    NO_LIMITS,
    ArchiveTable,
    archived_layout,
    layout_of_all,
)
from propensity.tables.log_format import Layout, unescape_formulas
from propensity.tables.source import Source
from tests.support.archived import at

RELEASED = next((Path(__file__).parents[1] / "store/format-1/archive").rglob("*.parquet"))


def exported(log, format_):
    write_log(log.sources, layout_of_all(log.sources, NO_LIMITS), format_, out := io.BytesIO())
    return out.getvalue()


async def test_an_experiment_that_uses_nothing_new_has_the_released_files(log):
    await log.put()
    await log.decide(0, ["a"])
    await log.archive(10)
    (ours,) = (
        path for path in log.store.archive.root.rglob("*") if path.is_file() and path.stat().st_size
    )
    assert pq.ParquetFile(ours).schema.equals(pq.ParquetFile(RELEASED).schema)
    assert pl.read_parquet_schema(ours) == pl.read_parquet_schema(RELEASED)
    assert ours.name.count("-") == 5
    assert ours.suffixes == [".parquet"]


def test_each_number_of_a_page_reaches_its_column():
    def numbers(target):
        """Hundreds are the target, tens the slot, and units the place in its row."""
        return [[100 * target + 10 * slot + n for n in range(1, 7)] for slot in (1, 2)]

    def value(estimates, rewards):
        logged = codec.pack(np.array([[0.75, 0.25], [0.0, 0.5]]))
        targets = codec.pack(np.array([numbers(1), numbers(2)], float))
        slots = ["x", "y"], [1, 0.5], [0.75, 0.5], [0.875, 0.25], estimates
        page = Page(*slots, logged, ["p", "q"], targets, [3.0, None])
        record = Record(None, "x", 0.75, None, "v", "contrast", False, "inline", [], page=page)
        _, body = codec.encode_decision(record, 0.0, False)
        cells = b"".join(codec.CELL.pack(True, reward) for reward in rewards)
        shape = codec.SHAPE.size
        return codec.STAMP.pack(2, 5, 6) + body[:shape] + cells + body[shape + len(cells) :]

    made = rows.decision_rows(["e", "f"], [value([0.1, 0.2], [0, 1]), value(None, [2, 3])], {})
    wide = made.select(**Layout.of(made).columns())
    assert wide.row(1, named=True).items() >= {
        "event_id": "e", "action": "y", "propensity": 0.5, "reward": 1, "estimate": 0.2,
        "position": 2, "slots": 2, "position_weight": 0.5, "exposure": 0.25, "direct_p": 124,
        "target_p": 122, "target_q": 222, "exposure_q": 223, "uncovered_q": 225,
        "unplaced_q": 226, "page_weight_p": 3, "page_weight_q": None,
    }.items()  # fmt: skip
    assert wide["placements"].to_list() == [[0.75, 0.25], [0, 0.5]] * 2
    assert wide["placements_q"].to_list() == [[211, 212], [221, 222]] * 2
    assert wide["target_p"].to_list() == [111, 122] * 2
    assert wide["direct_q"].to_list() == [214, 224, None, None]
    assert wide["reward"].to_list() == [0, 1, 2, 3]


async def test_old_and_new_files_export_as_one_log(log):
    await log.put()
    await log.decide(0, ["old"])
    await log.archive(10)
    await log.decide(20, ["new"], user="=cmd", attributes={"device": "@x"}, actions=["-1", "y"])
    await log.archive(30)
    assert [part.version for part in log.parts()] == [1, 2]
    assert (await log.stats()).archived == 2
    await log.read()
    parquet = pl.read_parquet(exported(log, "parquet"))
    assert parquet.columns[11:16] == [
        "target_all",
        "direct_all",
        "uncovered_all",
        "user",
        "attribute_device",
    ]
    # A single decision reads as a page of one slot.
    columns = ("user", "position", "exposure", "placements", "exposure_all", "page_weight_all")
    assert parquet.select(columns).rows() == [
        (None, 1, 0.5, [0.5], 0.25, 0.5),
        ("=cmd", 1, 1, [1, 0], 1, 1),
        ("=cmd", 2, 1, [0, 1], 1, 1),
    ]
    lines = map(json.loads, exported(log, "jsonl").splitlines())
    assert [tuple(map(line.get, columns)) for line in lines] == parquet.select(columns).rows()
    csv = pl.read_csv(exported(log, "csv"), infer_schema=False)
    texts = ("user", "attribute_device", "action")
    assert csv.select(texts).row(1) == ("'=cmd", "'@x", "'-1")
    assert csv.select(unescape_formulas(pl.col(texts))).equals(parquet.select(texts))
    assert list(map(json.loads, csv["placements_all"])) == parquet["placements_all"].to_list()


async def test_a_period_has_only_the_columns_that_it_uses(log):
    await log.put()
    await log.decide(0, ["plain"])
    await log.decide(1, ["known"], user="u")
    await log.archive(20)
    assert "user" in await log.read()
    assert "user" not in await log.read(until=at(1))


async def test_a_later_version_is_refused_and_a_further_column_is_not(log, tmp_path):
    await log.put(metrics={"revenue": {}})
    await log.decide(0, ["a"])
    await log.archive(10)
    path = log.store.archive.address(log.parts()[0])
    for original in (RELEASED, path):
        pl.read_parquet(original).with_columns(mine=1).write_parquet(copy := tmp_path / "copy")
        layout = archived_layout(Source(copy, "copy"), NO_LIMITS)
        assert "all" in layout.targets
    table = ArchiveTable([Source(copy, "copy")], layout, NO_LIMITS, lambda _: None)
    assert "metric_revenue" not in table.columns  # zeros would pass for values
    assert [notice.code for notice in table.notices] == ["metrics_left_out"]

    for statistics in (True, False):
        later = pl.read_parquet(path).with_columns(_propensity=3).drop("reward")
        later.write_parquet(copy, statistics=statistics)
        with pytest.raises(Problem, match="version 3"):
            archived_layout(Source(copy, "copy"), NO_LIMITS)
    path.rename(path.with_name(path.name.replace(".v2.", ".v3.more.")))
    with pytest.raises(Problem, match="storage format 3"):
        await log.read()


async def test_a_damaged_file_is_named_with_the_remedy(log):
    await log.put()
    await log.decide(0, ["a"])
    await log.archive(10)
    (part,) = log.parts()
    log.store.archive.address(part).write_bytes(b"PAR1 and no more")
    for read in (log.read(), erase(log.store, log.experiment, "context", "u1")):
        with pytest.raises(Problem, match=f"file {part.key} is cut off.*write-off"):
            await read
