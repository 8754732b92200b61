"""What is said of a log as a whole, in one file or several."""

import pytest

from tests.support.files import as_csv, as_jsonl, as_parquet, codes

ROW = {"event_id": "1", "propensity": 0.5, "reward": 1, "target_t": 0.25}


def test_files_of_different_formats_and_column_orders_are_one_log(analyst):
    other = {"Target_t": 1, "click": 1, "pscore": 0.5}
    answer = analyst.evaluate(as_csv([ROW]), as_parquet([other]), as_jsonl([other]))
    assert (answer.rows, answer.targets["t"].ipw.estimate) == (3, (0.5 + 2 + 2) / 3)


def test_a_bad_row_is_told_with_its_own_file(analyst):
    problem = analyst.refusal("bad_rows", as_csv([ROW]), as_csv([ROW, ROW | {"propensity": 0}]))
    assert "log-1, line 3" in problem.detail


def test_a_target_that_only_some_files_have_is_evaluated_on_those(analyst):
    later = ROW | {"event_id": "2", "reward": 3, "target_new": 0.5}
    found = analyst.evaluate(as_csv([ROW]), as_csv([later]), baseline="t").targets["new"]
    assert (found.rows, found.ipw.estimate, found.versus_baseline.estimate) == (1, 3, 1.5)
    assert "partial_target" in codes(found)


def test_repeated_event_ids_are_counted_across_files(analyst):
    first = as_csv([ROW | {"event_id": id_} for id_ in ("1", "01", "", "", "1")])
    (warning,) = analyst.evaluate(first, as_parquet([ROW | {"event_id": 1}])).warnings
    assert warning.code == "repeated_event_ids"
    assert "event id: 2." in warning.message


def test_rows_that_look_aggregated_are_warned_of(analyst):
    log = "propensity,impressions,clicks,target_t\n0.5,1000,30,0.25\n"
    assert codes(analyst.evaluate(log)) == ["aggregated_rows"]


def test_the_largest_possible_reward_widens_the_interval_and_bounds_the_rows(analyst):
    log = "propensity,reward,target_t\n" + "1,0,1\n" * 1000
    usual, larger = (analyst.evaluate(log, reward_max=m).targets["t"].ipw for m in (None, 50))
    assert larger.interval[1] == pytest.approx(50 * usual.interval[1])
    assert analyst.bad_rows(log + "1,51,1\n", reward_max=50) == [(1002, "reward")]


def test_a_huge_weight_gives_finite_numbers_and_warnings(analyst):
    log = "propensity,reward,target_t\n1e-90,1,1\n" + "0.5,1,0.5\n" * 200
    found = analyst.evaluate(log).targets["t"]
    assert (found.ipw.interval, found.diagnostics.ess) == ((0, 1), pytest.approx(1))
    assert {"low_ess", "dominant_row", "impossible_estimate"} <= set(codes(found))
    analyst.refusal("overflow", log + "1e-90,1e300,1\n")
