import gzip

import pytest

from tests.support.files import as_jsonl, codes

TARGET = "action,probability\n1,0.25\n2,0.75\n"


def decision(action, propensity, cost, **fields):
    return {
        "_label_cost": cost,
        "_label_probability": 0.001,  # some writers scale it, so it must not be read
        "a": [action, 3 - action],
        "p": [propensity, 1 - propensity],
        "c": {"_multi": [{"f": 1}, {"f": 2}]},
        **fields,
    }


def test_costs_are_negated_and_the_chosen_action_comes_first(analyst):
    log = as_jsonl([decision(2, 0.5, -1), decision(1, 0.125, 0.5), decision(1, 0.5, -0.0)])
    assert analyst.ipw(gzip.compress(log), target=TARGET) == pytest.approx((1.5 - 1 + 0) / 3)


def test_a_thinned_row_counts_for_its_events_in_the_sum_and_in_the_count(analyst):
    log = as_jsonl([decision(2, 0.5, -1), decision(1, 0.5, 0, pdrop=0.75)])
    answer = analyst.evaluate(log, target=TARGET)
    assert (answer.rows, answer.logging_value) == (2, pytest.approx(1 / 5))
    assert answer.targets["target"].ipw.estimate == pytest.approx(1.5 / 5)
    assert answer.targets["target"].snipw.estimate == pytest.approx(1.5 / (1.5 + 4 * 0.5))


def test_rows_never_shown_are_left_out_and_counted(analyst):
    rows = [decision(2, 0.5, -1, _skipLearn=False), decision(1, 0, None, _skipLearn=True)]
    answer = analyst.evaluate(as_jsonl(rows), target=TARGET)
    assert (answer.rows, answer.skipped, codes(answer)) == (1, 1, ["never_shown"])
    assert answer.targets["target"].ipw.estimate == 1.5


def test_faults_are_told_by_the_fields_own_names(analyst):
    log = as_jsonl([decision(1, 0.5, 0, pdrop=1), decision(1, 0, 0), decision(1, 0.5, None)])
    expected = [(1, "pdrop"), (2, "p[0]"), (3, "_label_cost"), (4, None)]
    assert analyst.bad_rows(log + b'{"_label_cost":', target=TARGET) == expected


def test_a_multi_slot_row_is_refused_by_name(analyst):
    log = as_jsonl([decision(1, 0.5, 0), {"_outcomes": []}])
    assert "line 2: `_outcomes`" in analyst.refusal("multi_slot_log", log, target=TARGET).detail
