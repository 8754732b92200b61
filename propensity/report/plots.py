"""Plots of estimates with their intervals, and of weights."""

from collections.abc import Iterable, Sequence
from statistics import median_low
from typing import NamedTuple

from propensity.evaluation.answers import WeightBin
from propensity.report import canvas as draw
from propensity.report.canvas import canvas, horizontal, pc, vertical, x_labels
from propensity.report.markup import Element, element
from propensity.report.numbers import Figure, percent
from propensity.report.scales import Scale, ceiling, linear, logarithmic

# An interval may reach this many typical widths past the estimates before the axis cuts it off.
REACH = 3
# In per cent: one huge weight matters most, and must not vanish.
LEAST_BAR_HEIGHT = 4


class Row(NamedTuple):
    label: Element
    reading: Figure | None
    tone: str
    is_plotted: bool = True  # false for a number that is not in the unit of the axis


def forest(
    rows: Sequence[Row | Element], reference: float, caption: str, *, signed: bool = False
) -> Element:
    """Estimates with their intervals, one to a row, on one axis. An element is a subheading."""
    plotted = [r.reading for r in rows if isinstance(r, Row) and r.reading and r.is_plotted]
    scale = _interval_scale(plotted, reference)
    if any(not scale.low <= end <= scale.high for each in plotted for end in each.interval):
        caption += " An arrow marks an interval that runs off the axis."
    lines = [vertical("gridline", scale.at(tick)) for tick in scale.ticks]
    lines.append(vertical("reference", scale.at(reference)))

    def line(row: Row | Element) -> Element:
        if not isinstance(row, Row):
            return row
        mark, text = None, [element("small", "no estimate")]
        if row.reading:
            estimate, interval = row.reading.texts(signed=signed)
            mark = _interval(row.reading, scale, row.tone) if row.is_plotted else None
            text = [element("strong", estimate), element("small", interval)]
        plot = canvas("", [lines, mark] if plotted else None)
        return element("div.forest-row", row.label, plot, element("div.reading", text))

    axis = element("div.forest-row", canvas("axis", horizontal("rule", 100), x_labels(scale, 100)))
    foot = axis if plotted else None, element("figcaption", caption)
    return element("figure.forest", map(line, rows), foot)


def gauge(reading: Figure, tone: str, caption: str) -> Element:
    """One difference against 0."""
    scale = _interval_scale([reading], 0.0)
    plot = canvas(
        "",
        horizontal("rule", 0),
        vertical("reference", scale.at(0)),
        _interval(reading, scale, tone),
        draw.note(reading.texts(signed=True)[0], scale.at(reading.estimate)),
        x_labels(scale),
    )
    return element("figure.gauge", plot, element("figcaption", caption))


def weight_scale(bins: Iterable[WeightBin]) -> Scale:
    """One axis for all the targets' bins, from 1/16 to 16 at least."""
    ends = [1 / 8, 16, *(each.high for each in bins if each.high)]
    return logarithmic(min(ends) / 2, max(ends))


def histogram(bins: Sequence[WeightBin], rows: int, scale: Scale, tone: str) -> Element:
    """A target's weights above 0."""
    shares = {each.high: each.rows / rows for each in bins if each.high and each.rows}
    top = ceiling(max(shares.values(), default=0))
    bars = (
        draw.bar(scale.at(high / 2), scale.at(high), max(LEAST_BAR_HEIGHT, 100 * share / top))
        for high, share in shares.items()
    )
    return canvas(
        "histogram",
        horizontal("gridline", 100),
        element(f"g.mark.{tone}", bars),
        vertical("reference", scale.at(1)),
        horizontal("rule", 0),
        draw.y_label(percent(top), 100),
        draw.y_label("0", 0),
        x_labels(scale),
    )


def _interval_scale(known: Sequence[Figure], reference: float) -> Scale:
    centres = [reference, *(each.estimate for each in known)]
    intervals = [each.interval for each in known]
    reach = REACH * median_low([high - low for low, high in intervals if high > low] or [0])
    least, most = min(centres) - reach, max(centres) + reach
    ends = [min(max(end, least), most) for interval in intervals for end in interval]
    return linear(min(centres + ends), max(centres + ends), known[0].unit if known else "")


def _interval(reading: Figure, scale: Scale, tone: str) -> Element:
    def end(value: float) -> Element:
        shape = "M0,-4V4"
        if not scale.low <= value <= scale.high:
            shape = "M6,-5L0,0L6,5" if value < scale.low else "M-6,-5L0,0L-6,5"
        return element("svg", element("path", d=shape), x=pc(scale.at(value)), y="50%")

    left, right = (pc(scale.at(value)) for value in reading.interval)
    return element(
        f"g.mark.{tone}",
        element("line", x1=left, x2=right, y1="50%", y2="50%"),
        map(end, reading.interval),
        draw.dot(scale.at(reading.estimate), 50),
    )
