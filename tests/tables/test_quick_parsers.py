"""Polars parses what is regular in JSON Lines and Parquet, which must make no difference."""

import io
import json
import random

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from propensity.tables.formats import parquet
from tests.support.files import as_jsonl
from tests.tables.samples import ALWAYS_42, LOG, cells_of

TARGET = ALWAYS_42.read_bytes()
IDS = {7: "7", 8.0: "8", 1e15: "1" + "0" * 15, 2**70: str(2**70), 0.5: "0.5", True: "true"}
IDS |= {None: None} | {text: text for text in ("a", "é😀", 'a":b', "\\", "1.0")}


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("seed", range(5))
def test_json_cells_and_lines_are_as_they_were_written(analyst, seed):
    chance = random.Random(seed)
    lines, expected, faults = ['{"id": "a", "note": 1}'], ["a"], []
    for number in range(2, 300):
        fault = chance.choices([None, "", "[1]", '{"id": "\\ud800"}', '{"id":'], [150, 1, 1, 1, 1])[
            0
        ]
        cell = chance.choice(list(IDS))
        row = {"id": cell} | chance.choice([{}, {"note": None}, {"note": 2}])
        lines.append(json.dumps(row) if fault is None else fault)
        expected += [IDS[cell]] if fault is None else [None] * bool(fault)
        faults += [f"log, line {number}"] * bool(fault)
    cells, told = cells_of(analyst.source("\n".join(lines), "log"), "id", "ids", analyst.scratch)
    assert (cells, [line.partition(":")[0] for line in told]) == (expected, faults)


@pytest.mark.usefixtures("small_pieces")
def test_a_new_key_is_noticed_where_it_takes_an_old_ones_place(analyst):
    rows = [row | {"note": 1} for row in LOG.to_pylist() * 5]
    rows[21]["target_new"] = rows[21].pop("note")
    (warning,) = analyst.evaluate(as_jsonl(rows), target=TARGET).warnings
    assert "line 22: the key 'target_new'" in warning.message


def as_parquet(table, **options):
    pq.write_table(table, file := io.BytesIO(), **options)
    return file.getvalue()


@pytest.mark.parametrize(("group_bytes", "span_bytes"), [(0, 0), (10**6, 0), (10**6, 20_000)])
def test_parquet_rows_keep_their_order_across_groups(analyst, monkeypatch, group_bytes, span_bytes):
    monkeypatch.setattr(parquet, "_GROUP_BYTES", group_bytes)
    monkeypatch.setattr(parquet, "_SPAN_BYTES", span_bytes)
    ids = list(map(str, range(2_000)))
    source = analyst.source(
        as_parquet(pa.table({"^i.*$": ids, "i": ids[::-1]}), row_group_size=300), "log"
    )
    assert cells_of(source, "^i.*$", "ids", analyst.scratch) == (ids, [])


def test_a_checksum_is_checked_where_there_is_one(analyst):
    log = as_parquet(LOG, compression=None, write_page_checksum=True, write_statistics=False)
    assert analyst.ipw(log, target=TARGET) == 0.75
    damaged = log.replace(np.float64(0.5).tobytes(), np.float64(0.25).tobytes())
    analyst.refusal("unreadable_file", damaged, target=TARGET)


@pytest.mark.parametrize("has_checksums", [False, True])
def test_a_text_repeated_by_a_dictionary_counts_each_time(analyst, has_checksums):
    log = pl.DataFrame(LOG).with_columns(event_id=pl.lit("x" * 100_000)).to_arrow()
    log = as_parquet(log, write_page_checksum=has_checksums)
    analyst.refusal(
        "unpacked_too_large", log, target=TARGET, limits={"max_unpacked_bytes": 500_000}
    )
