"""Values at the ends of their ranges, and the cases that ordinary logs do not reach."""

from datetime import datetime, timedelta
from math import ceil

import polars as pl
import pytest

import propensity
from tests.numbers.logs import assert_has, codes, evaluated, unit

ROW = {"action": "1", "propensity": 0.5, "reward": 1.0, "target_t": 0.5}
PAGE = {"page": 1, "position": 1, "exposure": 0.5, "exposure_t": 0.5}


@pytest.mark.parametrize(
    ("column", "options", "good", "value", "bad"),
    [
        ("propensity", {}, 1 + 1e-8, 0.5, [1.001, 0, -0.5]),
        ("propensity", {}, 1e-100, 5e99, [9e-101]),
        ("propensity", {"propensity_scale": "log"}, 1e-8, 0.5, [0.001]),
        ("propensity", {"propensity_scale": "inverse"}, 1 - 1e-8, 0.5, [0.999, 0, -2]),
        ("propensity", {"propensity_scale": "treated"}, 1, 0.5, [1.001, 0, -0.5]),
        ("target_t", {}, 1, 2, [1.001, -0.001]),
        ("reward", {"reward_max": 2}, 2, 2, [2.001]),
        ("k", {"row_weight": "k"}, 1e12, 1, [1.1e12, 9e-13, 0]),
        ("k", {"row_weight": "k"}, 1e-12, 1, [-1]),
        ("k", {"keep_probability": "k"}, 1, 1, [1.001]),
        ("k", {"keep_probability": "k"}, 1e-12, 1, [9e-13, 0]),
        ("uncovered_t", {}, 0, 1, [-0.001, 1.001]),
        ("exposure_t", {"slate": "page"}, 0, 1, [-0.001]),
        ("exposure", {"slate": "page"}, 1e-100, 1, [0, -0.5]),
        ("position", {"slate": "page"}, 100, 1, [101, -1, 1.5]),
    ],
    ids=str,
)
def test_the_last_value_that_is_taken_and_the_first_that_are_not(column, options, good, value, bad):
    def estimate(cell):
        row = ROW | (PAGE if "slate" in options else {}) | {column: float(cell)}
        return evaluated([row], **options)["targets"]["t"]["ipw"]["estimate"]

    assert estimate(good) == pytest.approx(value, rel=1e-12)
    for cell in bad:
        with pytest.raises(propensity.Error) as caught:
            estimate(cell)
        assert caught.value.code == "bad_rows", cell


@pytest.mark.parametrize("sign", [1, -1])
def test_a_tables_probabilities_may_miss_one_by_a_thousandth(sign):
    def estimate(miss):
        table = pl.DataFrame({"action": ["1", "2"], "probability": [0.5 + sign * miss, 0.5]})
        answer = evaluated([{"action": "2", "propensity": 0.5, "reward": 1}], target=table)
        return answer["targets"]["target"]["ipw"]["estimate"]

    assert estimate(0.001) == pytest.approx(1 / (1 + sign * 0.001))
    with pytest.raises(propensity.Error, match="sum"):
        estimate(0.0011)


def test_two_users_have_a_standard_error_and_one_has_none():
    def stderr(users):
        rows = [ROW | {"user": unit(n % users), "reward": (0.2, 0.6)[n % 2]} for n in range(8)]
        return evaluated(rows)["targets"]["t"]["ipw"]["stderr"]

    assert (stderr(1), stderr(2)) == (None, pytest.approx(0.2))


@pytest.mark.parametrize("width", [12, 13, 16, 17, 36])
def test_a_long_id_is_one_user_whatever_stands_beside_it(tmp_path, width):
    ids = ["x" * at + "y" + "x" * (width - at - 1) for at in range(width)]
    paths = [tmp_path / "even.parquet", tmp_path / "uneven.parquet"]
    for path, users in zip(paths, (ids, [*ids, "short", "z" * 50]), strict=True):
        pl.DataFrame([ROW | {"user": user} for user in users]).write_parquet(path)
    assert propensity.evaluate(paths).to_dict()["units"] == width + 2


@pytest.mark.parametrize(
    ("days", "pace"),
    [
        ([500, 300, 10, 20, 0, 40, 10, 20, 40, 60], 20),  # the last seven whole days
        ([900, 30, 50, 20], 40),
        ([900, 100], None),
    ],
)
def test_the_days_still_needed_go_by_the_last_weeks_pace(days, pace):
    times = [datetime(2026, 5, 1) + timedelta(day) for day, n in enumerate(days) for _ in range(n)]
    rows = [
        {"time": time, "propensity": 0.5, "target_old": n % 2, "target_new": 1 - n % 2}
        | {"reward": int(n // 2 < (120, 100)[n % 2])}
        for n, time in enumerate(times)
    ]
    found = evaluated(rows, baseline="old", days=True)["targets"]["new"]["versus_baseline"]
    # Over g times the log, the gap of 20·g clicks must exceed 1.96·√(220·g) and a missed click or
    # two. That takes g from 2.2 to 2.3.
    assert 1_200 <= found["needed"]["decisions"] <= 1_300
    assert found["needed"]["days"] == (pace and ceil(found["needed"]["decisions"] / pace))


@pytest.mark.parametrize(("on_phones", "is_told"), [(1, True), (0, False)])
def test_harm_in_a_segment_is_told_only_of_a_target_that_is_better(on_phones, is_told):
    rows = [
        {"device": device, "propensity": 0.5, "target_old": 1 - new, "target_new": new}
        | {"reward": int(new == winner)}
        for device, winner, count in (("phone", on_phones, 150), ("tv", 0, 50))
        for new in (0, 1) * count
    ]
    found = evaluated(rows, baseline="old", by="device")["targets"]["new"]
    assert_has(found["versus_baseline"], {"estimate": 0.5 if on_phones else -1})
    assert ("worse_in_segment" in codes(found)) == is_told


def test_a_tables_keys_are_told_by_their_roles():
    keys = {"user_id": "u", "device": "tv", "action": "a"}
    table = pl.DataFrame([keys | {"probability": 1}])
    answer = evaluated([keys | {"propensity": 0.5, "reward": 1}], target=table)
    assert_has(answer["columns"], {"context": "user_id", "device": "device"})
    assert_has(answer["targets"]["target"]["ipw"], {"estimate": 2})


def test_small_weights_have_the_same_self_normalised_error_as_large_ones():
    rows = [ROW | {"target_t": t, "reward": r} for t, r in ((0.01, 1), (0.03, 0))]
    found = evaluated(rows)["targets"]["t"]["snipw"]
    # The rows' shares in the error are 0.25 × 0.75 and 0.75 × −0.25.
    assert_has(found, {"estimate": 0.25, "stderr": 2 * 0.25 * 0.75})


def test_one_row_tells_its_uncovered_mass():
    found = evaluated([ROW | {"uncovered_t": 0.25}])["targets"]["t"]
    assert_has(found["diagnostics"], {"uncovered_mass": 0.25})


def test_days_that_are_centuries_apart_stay_apart():
    first = datetime(1980, 1, 1)
    rows = [ROW | {"time": first + timedelta(day), "reward": day % 7} for day in (65_537, 2, 0, 2)]
    days = evaluated(rows, by="day")["segments"].values()
    assert [(day["rows"], day["logging_value"]) for day in days] == [(1, 0), (2, 2), (1, 3)]


def test_the_parts_of_a_table_of_outcomes_must_hold_the_same(tmp_path):
    log = [{"event_id": id_, "propensity": 0.5, "target_t": 0.5} for id_ in "abcd"]
    first, second = tmp_path / "first.csv", tmp_path / "second.csv"
    first.write_text("event_id,reward\na,0.2\n")
    second.write_text("event_id,reward\nb,0.6\n")
    assert evaluated(log, outcomes=[first, second])["logging_value"] == pytest.approx(0.8 / 4)
    second.write_text("event_id\nb\n")
    with pytest.raises(propensity.Error) as caught:
        evaluated(log, outcomes=[first, second])
    assert caught.value.code == "files_disagree"
