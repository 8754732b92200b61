"""Axes: where a value goes, and which values get a tick."""

from dataclasses import dataclass
from math import ceil, floor, log10

from propensity.report.numbers import brief

MOST_TICKS = 6
MOST_DECADE_TICKS = 4


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    ticks: dict[float, str]  # each with its label
    is_logarithmic: bool = False

    def at(self, value: float) -> float:
        """The place along the axis, from 0 to 100. A value beyond an end is put at that end."""
        ends = (self.low, self.high, min(max(value, self.low), self.high))
        low, high, value = map(log10, ends) if self.is_logarithmic else ends
        return 100 * ((value - low) / (high - low))


def linear(least: float, most: float, suffix: str = "") -> Scale:
    """From a little under `least` to a little over `most`, with round ticks."""
    is_point = most - least <= max(1e-9 * abs(most), 1e-300)
    margin = (abs(most) / 2 if abs(most) > 1e-300 else 1) if is_point else 0.04 * (most - least)
    low, high = least - margin, most + margin
    unit = 10.0 ** floor(log10((high - low) / MOST_TICKS))
    steps = (size * unit for size in (1, 2, 5))
    step = next((size for size in steps if (high - low) / size < MOST_TICKS), 10 * unit)
    ticks = [at * step for at in range(ceil(low / step), floor(high / step) + 1)]
    return Scale(low, high, _labelled(ticks, step, suffix))


def logarithmic(low: float, high: float) -> Scale:
    """Ticks at powers of ten, thinned if there are many."""
    start, end = log10(low), log10(high)
    stride = ceil((end - start + 1e-9) / MOST_DECADE_TICKS)
    ticks = {
        10.0**exponent: f"1e{exponent}" if exponent >= 6 else brief(10.0**exponent)
        for exponent in range(ceil(start), floor(end) + 1)
        if exponent % stride == 0
    }
    return Scale(low, high, ticks, is_logarithmic=True)


def ceiling(value: float) -> float:
    """The least round number that is no less than `value`."""
    unit = 10.0 ** floor(log10(value or 1))
    tops = (size * unit for size in (1, 1.5, 2, 3, 4, 5, 6, 8, 10))
    return next(top for top in tops if top >= value * (1 - 1e-9))


def _labelled(ticks: list[float], step: float, unit: str) -> dict[float, str]:
    """All in one notation, and with as many decimals as the step has."""
    exponent = _exponent(max(map(abs, ticks)) or step)
    shift = exponent if exponent < -3 or exponent > 5 else 0
    places, suffix = max(0, shift - _exponent(step)), f"e{shift}{unit}" if shift else unit
    return {
        tick: f"{tick / 10.0**shift:,.{places}f}{suffix}".replace("-", "−") if tick else "0"
        for tick in ticks
    }


def _exponent(value: float) -> int:
    return floor(log10(value) + 1e-9)
