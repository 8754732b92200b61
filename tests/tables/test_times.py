"""Times in every spelling, against values written out by hand."""

from datetime import UTC, date, datetime

import polars as pl
import pytest

from propensity.tables.times import TimeFormat

MOMENT = datetime(2026, 1, 31, 21, 30, 5, tzinfo=UTC)
MINUTE, DAY = MOMENT.replace(second=0), datetime(2026, 1, 31, tzinfo=UTC)
SECONDS = 1_769_895_005
SPELLINGS = {
    "2026-01-31T21:30:05Z": MOMENT,
    "2026-01-31 21:30:05": MOMENT,
    "2026-01-31 21:30:05 UTC": MOMENT,
    "2026-01-31 21:30:05+00": MOMENT,
    "2026-02-01T03:00:05+05:30": MOMENT,
    "2026-01-31 13:30:05.000 -0800": MOMENT,
    "2026-01-31T21:30:05.2460000Z": MOMENT.replace(microsecond=246_000),
    "2026-01-31 21:30:05,25": MOMENT.replace(microsecond=250_000),
    " 2026/1/31 21:30 ": MINUTE,
    "2026-01-31": DAY,
    "31.01.2026 21:30:05": MOMENT,
    "31/01/2026 21:30": MINUTE,
    "1/31/26 9:30 PM": MINUTE,
    "1/31/2026 12:00:00 AM": DAY,
    "31-01-26": DAY,
    "31-JAN-26": DAY,
    "January 31, 2026, 9:30 pm": MINUTE,
    "Sat, 31 Jan 2026 21:30:05 GMT": MOMENT,
    "31/Jan/2026:22:30:05 +0100": MOMENT,
    "20260131": DAY,
    "2026013121": MINUTE.replace(minute=0),
    "20260131213005": MOMENT,
    f"{SECONDS}.5": MOMENT.replace(microsecond=500_000),
    **{str(SECONDS * 1000**power): MOMENT for power in range(4)},
}


def parse(*cells, order=None):
    return TimeFormat(order).parse(pl.Series(cells)).to_list()


@pytest.mark.parametrize("cell", SPELLINGS)
def test_a_time_is_read_as_it_is_meant(cell):
    assert parse(cell, None) == [SPELLINGS[cell], None]


def test_a_column_may_mix_spellings():
    cells = ["2026-01-31T21:30:05Z", "31 Jan 2026", str(SECONDS), "2026-01-31 22:30:05+01"]
    assert parse(*cells) == [MOMENT, DAY, MOMENT, MOMENT]


def test_a_few_odd_cells_do_not_change_the_others():
    assert parse("2026-01-31 21:30:05", "NULL", "") == [MOMENT, None, None]
    assert parse("2026-01-31 21:30:05 UTC", "2026-01-31 22:30:05+01") == [MOMENT, MOMENT]
    assert parse("2026-01-31", "9999-12-31") == [DAY, datetime(9999, 12, 31, tzinfo=UTC)]


def test_typed_cells_keep_their_instant():
    in_tokyo = pl.Series([MOMENT]).dt.convert_time_zone("Asia/Tokyo").dt.cast_time_unit("ns")
    assert TimeFormat(None).parse(in_tokyo).to_list() == [MOMENT]
    assert parse(MOMENT.replace(tzinfo=None)) == parse(SECONDS) == parse(SECONDS * 1e3) == [MOMENT]
    assert parse(date(2026, 1, 31)) == [DAY]


@pytest.mark.parametrize(
    "cell", ["", "soon", "3", "46053.5", "2026-02-30", "21:30", "2026-01-31 21:30 EST", "inf"]
)
def test_what_is_no_time_is_not_guessed(cell):
    assert parse(cell) == [None]


def test_other_dates_or_the_option_settle_the_order_of_day_and_month():
    february, january = datetime(2026, 2, 1, tzinfo=UTC), datetime(2026, 1, 2, tzinfo=UTC)
    assert parse("01/02/2026", "01-02-26", "01/01/2026") == [None, None, january.replace(day=1)]
    assert parse("01/02/2026", "31/01/2026") == [february, DAY]
    assert parse("01/02/2026", "01/31/2026") == [january, DAY]
    assert parse("01/02/2026", "01/31/2026", order="dmy") == [february, None]
    assert parse("01/02/2026", "01/31/2026", "31/01/2026") == [None] * 3
