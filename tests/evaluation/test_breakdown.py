"""Units, segments, days, periods and further metrics, as they are read from a log."""

import numpy as np
import pytest
from scipy import stats

from tests.evaluation.experiment import Experiment
from tests.support.files import as_csv, as_parquet, codes, repeated

LOG = (
    "ts,device,propensity,reward,revenue,target_t\n"
    "2026-01-01T23:59:59Z,phone,0.5,1,10,1\n"
    "2026-01-02T00:00:00Z,desk,0.25,1,0,1\n"
    "2026-01-03T00:30:00+01:00,phone,0.125,1,1,1\n"
    "2026-01-03T12:00:00Z,,0.5,0,0,1\n"
)


def values(parts):
    return {name: (part.rows, part.targets["t"].ipw.estimate) for name, part in parts.items()}


def visits(column):
    """Five users who each come ten times, and always earn the same."""
    rows = [{column: u, "propensity": 1, "reward": u, "target_t": 1} for u in range(5)]
    return as_csv(rows * 10)


@pytest.mark.parametrize(
    ("column", "options", "is_unit"),
    [
        ("user_id", {}, True),
        ("Visitor ID", {}, True),
        ("user_id", {"unit": "row"}, False),
        ("user_id", {"stored": Experiment({}, unit="row")}, False),
        ("session", {}, False),
        ("session", {"unit": "session"}, True),
        ("context", {}, False),
        ("segment", {"unit": "context"}, True),
        ("context", {"stored": Experiment({}, unit="context")}, True),
    ],
)
def test_the_unit_is_a_user_unless_another_is_chosen(analyst, column, options, is_unit):
    answer = analyst.evaluate(visits(column), **options)
    assert answer.columns.get("unit") == (column if is_unit else None)
    expected = stats.sem(np.tile(range(5), 1 if is_unit else 10))
    assert answer.targets["t"].ipw.stderr == pytest.approx(expected)


def test_a_user_is_the_same_as_a_number_and_as_text(analyst):
    rows = [{"user": u, "propensity": 1, "reward": u, "target_t": 1} for u in range(5)]
    answer = analyst.evaluate(as_parquet(rows), as_csv(rows))
    assert answer.targets["t"].ipw.stderr == pytest.approx(stats.sem(range(5)))


def test_segments_by_a_column(analyst):
    answer = analyst.evaluate(LOG, by="device")
    assert values(answer.segments) == {"phone": (2, 5), "desk": (1, 4), "(missing)": (1, 0)}
    assert (answer.groupings, answer.cumulative) == (["device", "day"], {})
    for segment, expected in values(answer.segments).items():
        only = analyst.evaluate(LOG, by="device", segment=segment)
        assert (only.rows, only.targets["t"].ipw.estimate, only.skipped) == (*expected, 0)
    analyst.refusal("empty_selection", LOG, by="device", segment="tablet")


def test_days_are_in_utc(analyst):
    answer = analyst.evaluate(LOG, by="day")
    days = ["2026-01-01", "2026-01-02", "2026-01-03"]
    assert values(answer.segments) == dict(zip(days, [(1, 2), (2, 6), (1, 0)], strict=True))
    cumulative = dict(zip(days, [(1, 2), (3, pytest.approx(14 / 3)), (4, 3.5)], strict=True))
    assert values(answer.cumulative) == cumulative
    assert values(analyst.evaluate(LOG, by="device", days=True).cumulative) == cumulative
    assert analyst.ipw(LOG, by="day", segment="2026-01-02") == 6
    analyst.refusal("invalid_request", LOG, by="day", segment="Friday")


def test_a_log_without_times_has_no_days(analyst):
    log = LOG.replace("ts,", "when,")
    assert analyst.evaluate(log, days=True).cumulative == {}
    assert "set time=" in analyst.refusal("missing_column", log, by="day").detail
    assert len(analyst.evaluate(log, by="day", time="when").segments) == 3


def test_a_column_of_ids_is_refused_as_segments(analyst):
    rows = [
        {"id": n, "group": n % 15, "propensity": 1, "reward": 1, "target_t": 1} for n in range(200)
    ]
    analyst.refusal("too_many_segments", as_csv(rows), by="id")
    assert analyst.evaluate(as_csv(rows), by="id", segment="7").rows == 1
    assert analyst.evaluate(as_csv(rows), by="group").rows == 200


@pytest.mark.parametrize(
    ("period", "expected"),
    [
        ({"since": "2026-01-02"}, (3, 4)),
        ({"until": "2026-01-02"}, (1, 2)),
        ({"since": "2026-01-02T01:00:00+01:00", "until": "2026-01-03"}, (2, 6)),
    ],
)
def test_a_period_has_its_start_and_not_its_end(analyst, period, expected):
    answer = analyst.evaluate(LOG, **period)
    assert (answer.rows, answer.targets["t"].ipw.estimate, answer.skipped) == (*expected, 0)


def test_only_rows_within_the_period_are_checked(analyst):
    log = LOG + "2025-01-01,desk,0,1,0,1\n"
    assert analyst.evaluate(log, since="2026-01-01").rows == 4
    assert analyst.bad_rows(log + "soon,desk,1,1,0,1\n", since="2026-01-01") == [(7, "ts")]
    analyst.refusal("empty_selection", LOG, since="2027-01-01")
    analyst.refusal("ambiguous_date", LOG + "01/02/2026,desk,1,1,0,1\n", since="2026-01-01")


def test_further_metrics_come_in_the_same_pass(analyst):
    assert values(analyst.evaluate(LOG, metrics="revenue").metrics) == {"revenue": (4, 7)}
    gap = LOG + "2026-01-04,desk,0.5,0,,1\n"
    assert analyst.bad_rows(gap, metrics=["revenue"]) == [(6, "revenue")]
    filled = analyst.evaluate(gap, metrics=["revenue"], missing_reward=1)
    assert (values(filled.metrics), codes(filled)) == ({"revenue": (5, 6)}, ["missing_rewards"])


def test_the_level_sets_the_intervals_width(analyst):
    log = repeated("propensity,reward,target_t\n1,1,1\n1,0,1\n", 20_000)
    for level in (0.5, 0.99):
        low, high = analyst.evaluate(log, level=level).targets["t"].ipw.interval
        assert high - low == pytest.approx(2 * stats.norm.ppf((1 + level) / 2) / 400, rel=0.02)


def test_looks_and_horizon_have_their_defaults(analyst):
    def asked(**options):
        answer = analyst.evaluate(LOG, **options)
        return answer.looks, answer.horizon

    assert asked() == ("one", 100_000)
    assert asked(stored=Experiment({}, horizon=7)) == ("one", 7)
    assert asked(stored=Experiment({}, horizon=7), horizon=9, looks="many") == ("many", 9)


def test_a_time_that_cannot_be_read_is_told_when_days_are_asked_for(analyst):
    log = "date,propensity,reward,target_t\n2026-02-02,0.5,1,1\n{},0.25,1,1\n"
    answer = analyst.evaluate(log.format("01/02/2026"), days=True)
    assert (answer.rows, answer.cumulative["2026-02-02"].rows, codes(answer)) == (
        2,
        1,
        ["unread_times"],
    )
    answer = analyst.evaluate(log.format("01/02/2026"), days=True, date_order="dmy")
    assert (answer.cumulative["2026-02-02"].rows, codes(answer)) == (2, [])
    assert "spreadsheet's" in analyst.refusal("bad_rows", log.format(46037.5), by="day").detail
