"""Numbers as people read them. The console's format.js writes them in the same way."""

import re
from decimal import ROUND_HALF_UP, Decimal, localcontext
from math import floor, log10

from app.analysis.models import Estimate

UNKNOWN = "–"


def count(value: float | None) -> str:
    return UNKNOWN if value is None else f"{floor(value + 0.5):,}"


def plural(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def number(value: float | None, digits: int = 3) -> str:
    """To that many significant digits, with an exponent only when very small or very large."""
    if value is None:
        return UNKNOWN
    if value == 0:
        return "0"
    with localcontext(rounding=ROUND_HALF_UP):  # as a browser rounds
        decimal = Decimal(repr(value))
        mantissa, _, power = f"{decimal:.{digits - 1}e}".partition("e")
        exponent = int(power)
        if exponent < -4 or exponent >= 9:
            return f"{mantissa}e{exponent}".replace("-", "−")
        return f"{decimal:,.{max(0, digits - 1 - exponent)}f}".replace("-", "−")


def brief(value: float, digits: int = 10) -> str:
    """Without trailing zeros."""
    trimmed = re.sub(r"(\.\d*?)0+(?=e|$)", r"\1", number(value, digits))
    return re.sub(r"\.(?=e|$)", "", trimmed)


def percent(share: float, digits: int = 3) -> str:
    return f"{brief(100 * share, digits)}%"


def reading(found: Estimate, *, signed: bool = False) -> tuple[str, str]:
    """The estimate and its interval, with enough digits to tell the ends apart."""
    low, high = found.interval
    ratio = max(abs(low), abs(high)) / (high - low) if high > low else 1
    digits = min(10, floor(log10(max(ratio, 1))) + 3)

    def write(value: float) -> str:
        return "+" * (signed and value > 0) + number(value, digits)

    return write(found.estimate), f"{write(low)} to {write(high)}"
