"""Decisions in one table, and what they earned in another."""

import numpy as np
import polars as pl
import pytest

from propensity.tables import grouping
from tests.support.files import as_parquet, codes, warning

LOG = "event_id,action,propensity,target_t\ne1,1,0.5,1\ne2,2,0.5,0\ne3,1,0.25,1\ne4,2,0.5,0\n"
PAGES = (
    "page,position,action,propensity,target_t\n"
    "p1,1,a,0.5,1\np1,2,b,0.25,1\np2,1,b,0.5,0\np2,2,a,0.125,1\n"
)


def test_a_decision_with_no_outcome_earns_the_missing_reward(analyst):
    clicks = "event_id,click\ne1,1\ne2,1\n"
    answer = analyst.evaluate(LOG, outcomes=clicks)
    assert (answer.rows, answer.targets["t"].ipw.estimate, codes(answer)) == (4, 0.5, [])
    assert answer.columns["reward"] == "click"
    assert analyst.ipw(LOG, outcomes=clicks, missing_reward=-1) == (2 - 4) / 4
    assert analyst.ipw(LOG, outcomes="event_id,click\n") == 0


def test_outcomes_that_match_nothing_are_counted_or_refused(analyst):
    answer = analyst.evaluate(LOG, outcomes="event_id,click\ne1,1\nx,1\ne3.0,1\n,1\n")
    assert "such as 'e3.0', 'x': 3." in warning(answer, "unmatched_outcomes").message
    refusal = analyst.refusal("no_overlap", LOG, outcomes="event_id,click\nE1,1\n")
    assert "It has 'E1' where the log has 'e1', 'e2', 'e3'" in refusal.detail


@pytest.mark.parametrize(("combine", "earned"), [("first", 2), ("sum", 8), ("max", 5)])
def test_repeats_are_refused_unless_told_how_to_combine(analyst, combine, earned):
    parts = ["event_id,revenue\ne3,\ne3,2\n", "revenue,event_id\n5,e3\n1,e3\n"]
    problem = analyst.refusal("repeated_outcome", LOG, outcomes=parts)
    assert "outcomes-0, line 3: the event 'e3' also has an outcome in outcomes-0, line 2" in str(
        problem
    )
    assert analyst.ipw(LOG, outcomes=parts, combine=combine) == earned * 4 / 4


def test_a_table_of_bare_events_counts_each_as_one(analyst):
    answer = analyst.evaluate(LOG, outcomes="event_id,timestamp\ne3,2026-01-01\n")
    assert (answer.targets["t"].ipw.estimate, codes(answer)) == (1, ["outcomes_counted"])
    paid = "event_id,paid\ne3,7\n"
    analyst.refusal("missing_column", LOG, outcomes=paid)
    assert analyst.ipw(LOG, outcomes=paid, reward="paid") == 7
    assert analyst.ipw(LOG, outcomes=paid, cost="paid") == -7
    analyst.refusal("missing_column", LOG, outcomes=paid, reward="nowhere")
    assert analyst.bad_rows(LOG, outcomes=paid, reward="paid", reward_max=5) == [(2, "paid")]


def test_a_bad_outcome_is_refused_even_when_skipping(analyst):
    clicks = "event_id,click\ne1,1\ne3,many\n"
    assert analyst.bad_rows(LOG, outcomes=clicks, bad_rows="skip") == [(3, "click")]


def test_the_outcome_of_a_row_that_is_left_out_is_no_stray(analyst):
    log = "event_id,ts,propensity,target_t\n1,2026-01-01,0.5,1\n"
    log += "2,2026-01-02,0.25,1\n3,2026-01-02,0,1\n"
    clicks = "event_id,click\n1,1\n2,1\n3,1\n"
    answer = analyst.evaluate(log, outcomes=clicks, since="2026-01-02", bad_rows="skip")
    assert (answer.rows, answer.targets["t"].ipw.estimate, codes(answer)) == (
        1,
        4,
        ["skipped_rows"],
    )


def test_metrics_may_come_from_either_table(analyst):
    log = "event_id,propensity,click,dwell,target_t\n1,0.5,1,3,1\n2,0.25,0,5,1\n"
    answer = analyst.evaluate(log, outcomes="event_id,revenue\n2,10\n", metrics="revenue,dwell")
    values = [part.targets["t"].ipw.estimate for part in (answer, *answer.metrics.values())]
    assert values == [1, 20, 13]
    replaced = analyst.evaluate(log, outcomes="event_id,revenue\n2,10\n")
    assert (replaced.targets["t"].ipw.estimate, codes(replaced)) == (20, ["ignored_columns"])


@pytest.mark.parametrize("slot", ["position\np1,1,2\np2,1,2", "item_id\np1,1,b\np2,1,a"])
def test_an_outcome_names_its_slot_by_position_or_by_action(analyst, slot):
    assert analyst.ipw(PAGES, outcomes=f"page,click,{slot}\n", slate="page") == (4 + 8) / 2


def test_an_outcome_never_counts_for_several_rows(analyst):
    problem = analyst.refusal(
        "ambiguous_outcome", PAGES, outcomes="page,click\np2,1\n", slate="page"
    )
    assert "line 2: the event 'p2' has 2 rows" in problem.detail


def test_a_join_through_the_disk_gives_what_arrays_give(analyst, monkeypatch):
    monkeypatch.setattr(grouping, "BUFFER_BYTES", 200_000)
    random, rows = np.random.default_rng(0), 6_000
    ids, weights = random.permutation(rows), random.uniform(0, 2, rows)
    clicked = random.integers(rows + 500, size=4_000)
    log = pl.DataFrame({"event_id": ids, "propensity": 0.5, "target_t": weights / 2})
    clicks = pl.DataFrame({"event_id": clicked, "click": 1}).write_csv()
    parts = [as_parquet(part.to_dict()) for part in log.iter_slices(2_500)]
    answer = analyst.evaluate(*parts, outcomes=clicks, combine="sum")
    expected = weights @ np.bincount(clicked, minlength=rows)[ids] / rows
    assert (answer.rows, answer.targets["t"].ipw.estimate) == (rows, pytest.approx(expected))
    assert f": {(clicked >= rows).sum()}." in warning(answer, "unmatched_outcomes").message


@pytest.mark.parametrize("spelling", ["{}.0", "0{}"])
def test_ids_that_nearly_match_void_the_verdict(analyst, monkeypatch, spelling):
    monkeypatch.setattr(grouping, "BUFFER_BYTES", 1_000)
    log = "event_id,propensity,target_t\n" + "".join(f"{n},0.5,0.5\n" for n in range(100, 120))
    parts = ["event_id,click\n100,1\n7,1\n", f"event_id,click\n{spelling.format(110)},1\n"]
    answer = analyst.evaluate(log, outcomes=parts)
    notice = warning(answer, "lookalike_ids")
    assert (notice.voids, answer.targets["t"].ipw.estimate) == (True, 1 / 20)
    assert f"'{spelling.format(110)}' where the log has '110'." in notice.message
    assert codes(analyst.evaluate(log, outcomes=parts[0])) == ["unmatched_outcomes"]


@pytest.mark.parametrize(
    ("ours", "theirs", "is_shifted"),
    [
        ((1, 2), (0, 1), True),
        ((0, 1), (1, 2), True),
        ((0, 1), (0, 1), False),
        ((0, 1), (1,), False),
    ],
)
def test_positions_that_are_counted_differently_are_told(analyst, ours, theirs, is_shifted):
    log = "page,position,propensity,target_t\n" + "".join(f"p,{at},0.5,1\n" for at in ours)
    clicks = "page,position,click\n" + "".join(f"p,{at},1\n" for at in theirs)
    answer = analyst.evaluate(log, outcomes=clicks, slate="page")
    assert ("shifted_positions" in codes(answer)) == is_shifted
    assert answer.targets["t"].ipw.estimate == 2 * len({*ours} & {*theirs})


def test_outcomes_with_no_number_or_no_rows_are_told(analyst):
    answer = analyst.evaluate(LOG, outcomes="event_id,revenue\ne1,3\ne3,n/a\ne2,\n")
    assert answer.targets["t"].ipw.estimate == 6 / 4
    assert "no number in 'revenue': 2." in warning(answer, "missing_rewards").message
    assert warning(analyst.evaluate(LOG, outcomes="event_id,click\n"), "no_outcomes").voids


def test_an_outcome_that_names_another_action_is_counted_and_told(analyst):
    answer = analyst.evaluate(LOG, outcomes="event_id,item_id,click\ne1,1.0,1\ne3,9,1\ne2,,1\n")
    assert answer.targets["t"].ipw.estimate == 6 / 4
    assert "decision's: 1." in warning(answer, "outcome_of_other_action").message


def test_parts_must_agree_on_what_the_reward_is(analyst):
    parts = ["event_id,click\ne1,1\n", "event_id,revenue\ne3,30\n"]
    analyst.refusal("files_disagree", LOG, outcomes=parts)


def test_the_first_outcome_is_the_earliest(analyst):
    orders = "event_id,time,revenue\ne3,,9\ne3,2026-01-02,5\ne3,2026-01-01,2\ne3,2026-01-01,3\n"
    assert analyst.ipw(LOG, outcomes=orders, combine="first") == 2


def test_outcomes_replace_the_costs_of_a_vowpal_wabbit_log(analyst):
    log = '{"_label_cost":-1,"EventId":"e","a":[1,2],"p":[0.5,0.5]}\n'
    tables = {"target": "action\n1\n", "outcomes": "event_id,paid\ne,3\n"}
    answer = analyst.evaluate(log, reward="paid", **tables)
    assert (answer.targets["target"].ipw.estimate, codes(answer)) == (6, ["ignored_columns"])
