"""`since` and `until`, as people write them."""

from datetime import UTC, date, datetime

import pytest
from pydantic import ValidationError

from propensity.evaluation.options import EvaluationOptions


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *((day, (1, 31)) for day in (date(2026, 1, 31), "2026-01-31", "2026/1/31", "31.01.2026")),
        *((day, (1, 31)) for day in ("31/01/2026", "1-31-2026", "31 Jan 2026", "January 31, 2026")),
        ("02/02/2026", (2, 2)),
        ("2026-01-31 09:30:00 UTC", (1, 31, 9, 30)),
        ("2026-01-31T09:30:00.25+02:00", (1, 31, 7, 30, 0, 250_000)),
        ("2026-01-31T09:30-0130", (1, 31, 11)),
        ("1/31/2026 9:30 PM", (1, 31, 21, 30)),
        ("Jan 31, 2026, 12:05 am", (1, 31, 0, 5)),
    ],
)
def test_a_time_that_has_one_meaning_is_read(text, expected):
    assert EvaluationOptions(since=text).since == datetime(2026, *expected, tzinfo=UTC)


@pytest.mark.parametrize(("order", "month"), [("dmy", 2), ("mdy", 1)])
def test_the_order_of_day_and_month_settles_the_rest(order, month):
    assert EvaluationOptions(until="01/02/2026", date_order=order).until.month == month


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("01/02/2026", "the day or the month first; .* or set date_order="),
        ("31/01/26", "a year of four digits"),
        ("20260131", "a count of seconds"),
        ("2026-01-31 09:30 EST", "valid datetime"),
        ("2026-02-30", "outside expected range"),
        ("2026-01-31T09:30:00 02:00", "%2B"),
        ("yesterday", "write it as 2026-05-01"),
    ],
)
def test_any_other_is_refused_with_its_cause(text, cause):
    with pytest.raises(ValidationError, match=cause):
        EvaluationOptions(since=text)
