"""The manual's ways to read the archive, taken from the manual."""

import re
from pathlib import Path

import duckdb
import polars as pl
import pytest

from tests.support.archived import DAY, START, Log

MANUAL = (Path(__file__).parents[2] / "docs/archive.md").read_text()
# As the manual of 0.1.0 has them.
RELEASED_POLARS = 'pl.scan_parquet("archive/**/*.parquet", hive_partitioning=True)'
RELEASED_DUCKDB = "select experiment, day, target['new'] from 'archive/**/*.parquet'"


@pytest.fixture(autouse=True)
def beside_the_archive(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def by_each_engine():
    python, sql = (re.search(f"```{name}\n(.*?)```", MANUAL, re.S)[1] for name in ("python", "sql"))
    exec(python, names := {})
    with duckdb.connect() as connection:
        return names["log"].collect(), connection.sql(sql).pl()


async def test_the_released_recipes_work_until_something_new_is_used(log):
    assert f"`{RELEASED_POLARS}`" in MANUAL
    assert f"`{RELEASED_DUCKDB}`" in MANUAL
    await log.put()
    await log.decide(0, ["a", "b"])
    await log.archive(20)
    await log.read()
    assert sorted(eval(RELEASED_POLARS).collect()["event_id"]) == ["a", "b"]
    query = RELEASED_DUCKDB.replace("'new'", "'all'")
    assert duckdb.connect().sql(query).fetchall() == [("home", START.date(), 0.25)] * 2
    for rows in by_each_engine():
        assert sorted(rows["event_id"]) == ["a", "b"]


async def test_old_and_new_files_read_together(log):
    await log.put()
    await log.decide(0, ["old"])
    await log.archive(20)
    await log.put(metrics={"revenue": {"window_seconds": 100}})
    await log.decide(DAY, ["page"], user="ann", attributes={"device": "tv"}, actions=["x", "y"])
    await log.outcome(DAY + 1, "page", 3, position=2)
    await log.archive(2 * DAY)
    await log.read()
    other = await Log(log.store, "later").put()
    await other.decide(3 * DAY, ["plain"])
    await other.archive(4 * DAY)
    assert {path.name for path in Path("archive").iterdir()} >= {"_outcomes", "_values"}

    documented = set(re.findall(r"`(\w+)`", MANUAL))
    for rows in by_each_engine():
        target = pl.col("target").map.get("all")
        assert rows.sort("time", "position").select(
            "experiment", "event_id", "user", "position", target
        ).rows() == [
            ("home", "old", None, None, 0.25),
            ("home", "page", "ann", 1, 1),
            ("home", "page", "ann", 2, 1),
            ("later", "plain", None, None, 0.25),
        ]
        assert set(rows.columns) - documented <= {"experiment"}
