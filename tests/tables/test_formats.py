"""Each format, packing and dialect gives the clean file's result, or a message with the cause."""

import gzip
import io
import json
import pickle
import re
from datetime import timedelta
from decimal import Decimal
from uuid import UUID

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard

from tests.support.files import WRITERS, as_csv, as_json, as_jsonl, codes, grid, workbook

ROWS = [
    {"action": "café", "propensity": 0.5, "reward": 1, "note": "x"},
    {"action": "007", "propensity": 0.125, "reward": 1, "note": "y"},
    {"action": "NA", "propensity": 0.375, "reward": 0, "note": "z"},
]
TARGET_ROWS = [
    {"action": "café", "probability": 0.25},
    {"action": "007", "probability": 0.125},
    {"action": "NA", "probability": 0.625},
]
TARGET = as_csv(TARGET_ROWS)
VALUE = (0.5 + 1 + 0) / 3
DRAWN = [row for row in ROWS for _ in range(int(8 * row["propensity"]))]  # as often as is likely
CSV = as_csv(ROWS).decode()
HEADER, BODY = CSV.split("\n", 1)
PACKERS = {"plain": bytes, "gzip": gzip.compress, "zstd": zstandard.compress}


def parquet(**columns):
    table = pa.table(pa.Table.from_pylist(ROWS).to_pydict() | columns)
    pq.write_table(table, file := io.BytesIO(), row_group_size=2)
    return file.getvalue()


def lines(template):
    """The clean file with each line rewritten from its cells."""
    return "".join(template.format(*line.split(",")) + "\n" for line in CSV.splitlines())


def indexed(name):
    return f"{name},{HEADER}\n" + "".join(f"{n},{row}\n" for n, row in enumerate(BODY.split()))


SAVED = {
    "byte-order mark": CSV.encode("utf-8-sig"),
    **{name: CSV.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "Excel's Unicode text": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "CR CR LF": CSV.replace("\n", "\r\r\n"),
    "no last line end": CSV.rstrip(),
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lines('{},"{}",{},{}').replace(".", ","),
    "Excel's separator line": "sep=;\n" + CSV.replace(",", ";"),
    "bars": CSV.replace(",", "|"),
    "header case and spaces": " ACTION , Propensity Score ,Reward,Note\n" + BODY,
    "a line break in the header": 'action,"propensity\nscore",reward,note\n' + BODY,
    "a title": "Reward report, May\nExported by: ops,,,\n\n" + CSV,
    "blank rows": CSV.replace("\n", "\n\n,,,\n  \n"),
    "TRUE and FALSE": CSV.replace(",1,", ",TRUE,").replace(",0,", ",FALSE,"),
    "Postgres's booleans": CSV.replace(",1,", ",t,").replace(",0,", ",f,"),
    "percentages": re.sub(r"0\.\d+", lambda number: f"{100 * float(number[0])}%", CSV),
    "exponents": CSV.replace("0.5", "5E-01"),
    "pandas's index": indexed(""),
    "pandas's index, saved twice": indexed("Unnamed: 0"),
    "all quoted": lines('"{}","{}","{}","{}"'),
    "padded": lines('{} , {} , {} , "{}"'),
    "separators at the end": lines("{},{},{},{},,"),
    "separators at the end of rows only": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "quoted line breaks": CSV.replace(",y", ',"y,\n""1"",0.5,1,"'),
    "inch marks": CSV.replace(",x", ',5" nail').replace(",z", ',7" nail'),
    "Spark's escapes": CSV.replace(",y", r',"{\"a\":1,\"b\":2}"'),
    "files joined": CSV.replace("007", f"\ufeff{HEADER}\n007"),
    "decomposed accents": CSV.replace("é", "e\u0301"),
    "indented array": as_json(ROWS, indent=2),
    "indented objects": "".join(json.dumps(row, indent=2) for row in ROWS),
    "JSON Lines from PowerShell": as_jsonl(ROWS)
    .decode()
    .replace("\n", "\r\n\r\n")
    .encode("utf-16"),
    "JSON with numbers as text": as_json([{k: str(v) for k, v in row.items()} for row in ROWS]),
    "JSON with booleans": as_jsonl([row | {"reward": row["reward"] == 1} for row in ROWS]),
    "JSON with nested extras": as_json([row | {"note": {"a": ['}"]\\', None]}} for row in ROWS]),
    "JSON with Python's NaN": as_jsonl([row | {"note": float("nan")} for row in ROWS]),
    "Parquet decimals": parquet(propensity=[Decimal(row["propensity"]) for row in ROWS]),
    "Parquet float32": parquet(propensity=pa.array([0.5, 0.125, 0.375], pa.float32())),
    "Parquet booleans": parquet(reward=[True, True, False]),
    "Parquet categories": parquet(action=pa.array(["café", "007", "NA"]).dictionary_encode()),
    "Parquet text as bytes": parquet(action=[row["action"].encode() for row in ROWS]),
    "Parquet digests": parquet(event_id=[b"\xff\x01", b"\xfe", None]),
    "Parquet UUIDs": parquet(event_id=pa.array([UUID(int=n).bytes for n in range(3)], pa.uuid())),
    "Parquet with nested extras": parquet(note=[[1], [2, 3], []]),
    "xlsx below a title": workbook(Log=[["Report"], [], *([None, *row] for row in grid(ROWS))]),
    "xlsx beside notes": workbook(Notes=[["Read me"]], Empty=[], Log=grid(ROWS)),
    "xlsx booleans": WRITERS["xlsx"]([row | {"reward": row["reward"] == 1} for row in ROWS]),
}


@pytest.mark.parametrize("packing", PACKERS)
@pytest.mark.parametrize("format_", WRITERS)
def test_every_format_is_known_by_its_bytes(analyst, format_, packing):
    log, target = (PACKERS[packing](WRITERS[format_](rows)) for rows in (ROWS, TARGET_ROWS))
    assert analyst.ipw(log, target=target) == pytest.approx(VALUE)
    assert not any(analyst.scratch.iterdir())


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_gives_the_clean_result(analyst, form):
    answer = analyst.evaluate(SAVED[form], target=TARGET)
    assert (answer.rows, answer.skipped, answer.warnings) == (3, 0, [])
    assert answer.targets["target"].ipw.estimate == pytest.approx(VALUE)


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("format_", ["csv", "jsonl", "json"])
def test_rows_and_characters_may_straddle_blocks(analyst, format_, encoding):
    rows = [row | {"note": '€,"\n}' * (n % 4)} for n in range(15) for row in DRAWN]
    answer = analyst.evaluate(WRITERS[format_](rows).decode().encode(encoding), target=TARGET)
    assert (answer.rows, answer.warnings) == (120, [])
    assert answer.targets["target"].ipw.estimate == pytest.approx(0.25 + 0.125)


@pytest.mark.parametrize("packing", ["gzip", "zstd"])
def test_packed_files_joined_end_to_end_are_read_to_the_end(analyst, packing):
    members = [PACKERS[packing](text.encode()) for text in (CSV, "", BODY, CSV)]
    assert analyst.evaluate(b"".join(members), target=TARGET).rows == 9


@pytest.mark.parametrize(
    "whole",
    [gzip.compress(CSV.encode()), zstandard.compress(CSV.encode()), parquet(), as_json(ROWS)],
    ids=["gzip", "zstd", "parquet", "json"],
)
def test_a_file_cut_off_anywhere_is_an_error_and_not_a_shorter_log(analyst, whole):
    for size in [*range(70, len(whole), 1 + len(whole) // 40), len(whole) - 1]:
        assert "cut off" in analyst.refusal("unreadable_file", whole[:size], target=TARGET).detail


def test_damage_is_an_error(analyst):
    packed = bytearray(gzip.compress(CSV.encode(), compresslevel=0))
    packed[packed.index(b"0.5") + 2] = ord("9")
    analyst.refusal("unreadable_file", packed, target=TARGET)
    analyst.refusal("unreadable_file", WRITERS["xlsx"](ROWS)[:-30], target=TARGET)
    assert analyst.bad_rows(as_jsonl(ROWS)[:-5], target=TARGET) == [(3, None)]
    assert analyst.bad_rows(CSV[:-6], target=TARGET) == [(4, None)]


def test_a_quote_left_open_does_not_swallow_the_rows_below(analyst):
    for log in (CSV.replace(",x", ',"x'), CSV.replace(",x", ',"x').replace(",z", ',"z')):
        assert "line 2: a quote" in analyst.refusal("unreadable_file", log, target=TARGET).detail


def test_a_windows_code_page_is_read_with_a_warning_unless_it_is_named(analyst):
    for options, warned in (({}, ["assumed_encoding"]), ({"encoding": "cp1252"}, [])):
        answer = analyst.evaluate(CSV.encode("cp1252"), target=TARGET, **options)
        assert answer.targets["target"].ipw.estimate == pytest.approx(VALUE)
        assert codes(answer) == warned


@pytest.mark.parametrize(("word", "encoding"), [("кофе", "cp1251"), ("咖啡", "gbk")])
def test_another_script_needs_its_code_page(analyst, word, encoding):
    log, target = CSV.replace("café", word).encode(encoding), TARGET.decode().replace("café", word)
    assert "encoding=" in analyst.refusal("ambiguous_encoding", log, target=target).detail
    assert analyst.ipw(log, target=target, encoding=encoding) == pytest.approx(VALUE)


def test_a_workbook_with_two_tables_needs_a_choice(analyst):
    book = workbook(May=grid(ROWS), June=grid(ROWS * 2))
    assert analyst.refusal("ambiguous_sheet", book).extra["sheets"] == ["May", "June"]
    assert analyst.evaluate(book, target=TARGET, sheet="June").rows == 6


def test_a_formulas_error_is_no_empty_cell(analyst):
    book = WRITERS["xlsx"]([*ROWS, ROWS[0] | {"reward": "#DIV/0!"}])
    assert analyst.bad_rows(book, target=TARGET, missing_reward=0) == [(5, "reward")]


def test_a_duration_is_not_taken_in_whatever_unit_it_was_stored(analyst):
    log = parquet(reward=[timedelta(seconds=1)] * 3)
    assert "'1000000 us' is not a number" in analyst.refusal("bad_rows", log, target=TARGET).detail


UNUSABLE = {
    "nothing": (b"", "empty_file", "is empty"),
    "a header alone": (HEADER, "empty_file", "has no rows"),
    "an empty array": ("[]", "empty_file", "has no rows"),
    "no header": (BODY, "missing_column", "add a header"),
    "spaces between cells": (CSV.replace(",", " "), "missing_column", "reads as one column"),
    "xls": (b"\xd0\xcf\x11\xe0" + bytes(99), "unsupported_format", "an xls workbook"),
    "pickle": (pickle.dumps(ROWS), "unsupported_format", "send CSV"),
    "rows in an envelope": (as_json({"data": ROWS}), "unsupported_format", "orient='records'"),
    "pandas's default JSON": (as_json({"reward": {"0": 1}}), "unsupported_format", "orient="),
    "a list for a reward": (parquet(reward=[[1], [1], [0]]), "nested_column", "'reward'"),
    "an endless row": (CSV + "x" * (9 << 20), "row_too_long", "4 MiB"),
}


@pytest.mark.parametrize("form", UNUSABLE)
def test_what_cannot_be_read_is_named(analyst, form):
    content, code, cause = UNUSABLE[form]
    assert cause in analyst.refusal(code, content, target=TARGET).detail


def test_a_small_file_may_not_unpack_beyond_the_limit(analyst):
    log, limits = gzip.compress((CSV + BODY * 1000).encode()), {"max_unpacked_bytes": 10_000}
    analyst.refusal("unpacked_too_large", log, target=TARGET, limits=limits)


def test_a_key_that_first_comes_late_in_json_is_reported(analyst):
    log = as_jsonl([*DRAWN * 2625, ROWS[0] | {"target_new": 0.5}])
    (warning,) = analyst.evaluate(log, target=TARGET).warnings
    assert "line 21,001: the key 'target_new'" in warning.message
