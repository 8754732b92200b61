"""Numbers as people read them."""

import re
from datetime import date
from decimal import ROUND_HALF_UP, Decimal, localcontext
from typing import NamedTuple

UNKNOWN = "–"


class Figure(NamedTuple):
    """An estimate with an interval."""

    estimate: float
    interval: tuple[float, float]
    unit: str = ""

    def texts(self, *, signed: bool = False) -> tuple[str, str]:
        """Both, rounded at the second digit of the distance to the interval's nearer end."""
        estimate, (low, high) = self.estimate, self.interval
        size, width = max(abs(estimate), abs(low), abs(high)), high - low
        nearer = min(abs(estimate - low), abs(high - estimate), width)
        last = _exponent(max(nearer, width / 100, size / 1e9) if width > 0 else size / 10) - 1
        if self.unit == "%":  # a second decimal is noise, unless the whole lift lies there
            last = max(last, min(-1, _exponent(size) - 1))

        def write(value: float) -> str:
            sign, digits = "+" * (signed and value > 0), _exponent(value) - last + 1
            # A value too small for those decimals still shows, since it may decide a verdict.
            if value == 0 or digits < 1 or _needs_exponent(_exponent(size)):
                return sign + number(value, max(1, digits)) + self.unit
            return sign + _fixed(value, max(0, -last)) + self.unit

        return write(estimate), f"{write(low)} to {write(high)}"


def count(value: float | None) -> str:
    return number(value) if value is None or value >= 1e12 else _fixed(value, 0)


def plural(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def number(value: float | None, digits: int = 3) -> str:
    """To that many significant digits, with an exponent only when very small or very large."""
    if value is None:
        return UNKNOWN
    if value == 0:
        return "0"
    with localcontext(rounding=ROUND_HALF_UP):
        mantissa, _, power = f"{Decimal(value):.{digits - 1}e}".partition("e")
    exponent = int(power)
    if _needs_exponent(exponent):
        return f"{mantissa}e{exponent}".replace("-", "−")
    return _fixed(value, max(0, digits - 1 - exponent))


def brief(value: float, digits: int = 10) -> str:
    """Without trailing zeros."""
    trimmed = re.sub(r"(\.\d*?)0+(?=e|$)", r"\1", number(value, digits))
    return re.sub(r"\.(?=e|$)", "", trimmed)


def percent(share: float, digits: int = 3) -> str:
    return f"{brief(100 * share, digits)}%"


def short_date(day: date) -> str:
    return f"{day.day} {day:%b}"


def roughly(amount: float) -> str:
    """A forecast count, to two digits."""
    return count(float(f"{amount:.2g}"))


def _fixed(value: float, places: int) -> str:
    with localcontext(rounding=ROUND_HALF_UP):
        return f"{Decimal(repr(value)):,.{places}f}".replace("-", "−")


def _exponent(value: float) -> int:
    return Decimal(repr(value)).adjusted() if value else 0


def _needs_exponent(exponent: int) -> bool:
    return exponent < -4 or exponent >= 9
