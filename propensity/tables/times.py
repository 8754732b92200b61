"""Times as people and warehouses write them. A time with no zone is in UTC."""

from contextlib import suppress
from typing import Final

import polars as pl

from propensity.model.errors import InvalidInput, shown
from propensity.model.wording import option

TIME: Final = pl.Datetime("us", "UTC")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_CLOCK = (
    r"(?:(?:t|,? +|:)(?<hour>\d\d?):(?<minute>\d\d)(?::(?<second>\d\d)(?:[.,](?<fraction>\d+))?)?"
    r" ?(?<half>[ap]m)? ?(?:z|utc|gmt)? ?(?:(?<sign>[+-])(?<hours>\d\d?):?(?<minutes>\d\d)?)?)?$"
)
_YEAR = r"(?<year>\d{4}|\d\d)"
_YEAR_FIRST = r"(?<year>\d{4})[-/.](?<month>\d\d?)[-/.](?<day>\d\d?)"  # 2026-01-31
_DOTTED = rf"(?<day>\d\d?)\. ?(?<month>\d\d?)\. ?{_YEAR}"  # 31.01.2026, never month first
_DAY_AND_NAME = rf"(?<day>\d\d?)[-/ ](?<month>[a-z]{{3}})[a-z]*\.?[-/ ]{_YEAR}"  # 31 Jan 2026
_NAME_AND_DAY = r"(?<month>[a-z]{3})[a-z]*\.? +(?<day>\d\d?),? (?<year>\d{4})"  # Jan 31, 2026
_BY_ORDER = {
    "dmy": rf"(?<day>\d\d?)[-/](?<month>\d\d?)[-/]{_YEAR}",
    "mdy": rf"(?<month>\d\d?)[-/](?<day>\d\d?)[-/]{_YEAR}",
}


class TimeFormat:
    """Reads one file's times. Only the likes of 01/02/2026 depend on its order of day and month."""

    def __init__(self, order: str | None) -> None:
        self._order = order

    def parse(self, cells: pl.Series) -> pl.Series:
        """Times in UTC, with null for a cell that is empty, ambiguous or no time."""
        if isinstance(cells.dtype, pl.Datetime) or cells.dtype == pl.Date:
            return cells.cast(TIME)
        if cells.dtype.is_numeric():
            return _from_numbers(cells.cast(pl.Float64))
        cells = cells.cast(pl.String)
        times = _quickly(cells)
        if times.null_count() == cells.null_count():
            return times
        odd = cells.filter(times.is_null()).drop_nulls().unique()
        read = cells.replace_strict(odd, self._slowly(odd), default=None, return_dtype=TIME)
        return times.fill_null(read)

    def refuse_ambiguous(self, place: str, cell: object) -> None:
        """Once the order is known, a date that does not follow it is only a bad row."""
        if self._order is None:
            raise InvalidInput(
                "ambiguous_date",
                f"{place}: {shown(cell)} could have the day or the month first; set "
                f"{option('date_order', 'dmy')} for the day or {option('date_order', 'mdy')} "
                "for the month",
            )

    def _slowly(self, cells: pl.Series) -> pl.Series:
        text = _tidied(cells)
        times = _from_numbers(text.cast(pl.Float64, strict=False))
        for date in (_YEAR_FIRST, _DOTTED, _DAY_AND_NAME, _NAME_AND_DAY):
            if times.has_nulls():
                times = times.fill_null(_by_pattern(text, date))
        if not times.has_nulls():
            return times
        read = {order: _by_pattern(text, date) for order, date in _BY_ORDER.items()}
        dmy, mdy = read.values()
        if self._order is None and dmy.count() != mdy.count():
            shows_dmy = (dmy.is_not_null() & mdy.is_null()).any()
            shows_mdy = (mdy.is_not_null() & dmy.is_null()).any()
            if shows_dmy != shows_mdy:
                self._order = "dmy" if shows_dmy else "mdy"
        if self._order is None:
            return times.fill_null(dmy.set(dmy.ne_missing(mdy), None))
        return times.fill_null(read[self._order])


def is_ambiguous_date(cells: pl.Series) -> pl.Series:
    """Of cells that could not be parsed, those that are a time in some order of day and month."""
    if cells.dtype != pl.String:
        return pl.repeat(False, len(cells), eager=True)
    dmy, mdy = (_by_pattern(_tidied(cells), date) for date in _BY_ORDER.values())
    return dmy.is_not_null() | mdy.is_not_null()


def _tidied(cells: pl.Series) -> pl.Series:
    return cells.str.strip_chars().str.to_lowercase().str.replace_all("[\u00a0\u202f]", " ")


def _quickly(cells: pl.Series) -> pl.Series:
    """Numbers or ISO 8601, whichever the first cell is. This is many times faster than patterns."""
    first = cells.drop_nulls().head(1)
    if first.cast(pl.Float64, strict=False).count():
        return _from_numbers(cells.cast(pl.Float64, strict=False))
    if first.str.ends_with(" UTC").any():  # as BigQuery writes it
        cells = cells.str.strip_suffix(" UTC")
    times = _from_iso(cells)
    if times is None:  # perhaps for a few cells such as NULL
        times = _from_iso(cells.set(~cells.str.contains(r"^\d{4}-").fill_null(False), None))
    return pl.repeat(None, len(cells), dtype=TIME, eager=True) if times is None else times


def _from_iso(cells: pl.Series) -> pl.Series | None:
    """None unless every cell is such a time, and all or none of them have a zone."""
    import pyarrow as pa

    text = cells.to_arrow()
    for zone in ("UTC", None):
        kind = pa.timestamp("ns", zone)
        with suppress(pa.ArrowInvalid):
            text.drop_null()[:1].cast(kind)  # a cast that fails does so only after the last cell
            return (pl.Series(text.cast(kind).view(pa.int64())) // 1_000).cast(TIME)
    return None


def _by_pattern(text: pl.Series, date: str) -> pl.Series:
    parts = text.str.extract_groups(f"^{_WEEKDAY}{date}{_CLOCK}").struct.unnest()

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int64, strict=False).fill_null(0)

    year, hour = number("year"), number("hour")
    year = pl.when(year >= 100).then(year).when(year < 69).then(year + 2000).otherwise(year + 1900)
    month = pl.col("month").replace(dict(zip(_MONTHS, map(str, range(1, 13)), strict=True)))
    on_the_dial = hour % 12 + pl.when(pl.col("half") == "pm").then(12).otherwise(0)
    hour = pl.when(pl.col("half").is_null() | (hour > 12)).then(hour).otherwise(on_the_dial)
    local = pl.format(
        "{}-{}-{} {}:{}:{}", year, month, "day", hour, number("minute"), number("second")
    ).str.to_datetime("%Y-%m-%d %H:%M:%S", time_unit="us", strict=False)
    micros = pl.col("fraction").str.pad_end(6, "0").str.head(6).cast(pl.Int64, strict=False)
    ahead = (60 * number("hours") + number("minutes")) * 60_000_000
    ahead = pl.when(pl.col("sign") == "-").then(-ahead).otherwise(ahead)
    return parts.select((local.to_physical() + micros.fill_null(0) - ahead).cast(TIME)).to_series()


def _from_numbers(numbers: pl.Series) -> pl.Series:
    """Seconds since 1970 or their thousandths, millionths or billionths; or 20260131 and the like.

    Between 1973 and 2286 a number's size tells its unit.
    """
    number = pl.col("number")
    frame = numbers.to_frame("number")
    micros = pl.coalesce(
        pl.when(number.is_between(1e8 * unit, 1e10 * unit)).then(number * (1e6 / unit))
        for unit in (1e0, 1e3, 1e6, 1e9)
    )
    times = frame.select(micros.round().cast(pl.Int64).cast(TIME)).to_series()
    # 2026013109 is also a second in 2034, so it is an hour only if all its neighbours are.
    if numbers.is_between(2000_01_01_00, 2099_12_31_23).all():
        hours = _from_digits(numbers * 10_000)
        if hours.count() == numbers.count():
            return hours
    if times.count() < numbers.count():
        times = times.fill_null(_from_digits(numbers * 1_000_000)).fill_null(_from_digits(numbers))
    return times


def _from_digits(numbers: pl.Series) -> pl.Series:
    """Such as 20260131093000."""
    is_plausible = numbers.is_between(1970e10, 2100e10).fill_null(False)
    digits = numbers.set(~is_plausible, None).cast(pl.Int64).cast(pl.String)
    return digits.str.to_datetime("%Y%m%d%H%M%S", time_unit="us", strict=False).cast(TIME)
