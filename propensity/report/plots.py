"""The report's plots. Marks are placed in per cent, so they fit any width without a script."""

from collections.abc import Iterable, Sequence
from statistics import median_low
from typing import NamedTuple

from propensity.evaluation.models import Estimate, WeightBin
from propensity.report.markup import Content, Markup, element
from propensity.report.numbers import percent, reading
from propensity.report.scales import Scale, ceiling, linear, logarithmic

# An interval may reach this many typical widths past the estimates before the axis cuts it off.
REACH = 3
# In per cent: one huge weight matters most, and must not vanish.
LEAST_BAR_HEIGHT = 4


class Row(NamedTuple):
    label: Markup
    found: Estimate | None
    tone: str


def forest(rows: Sequence[Row], reference: float, caption: str, *, signed: bool = False) -> Markup:
    """Estimates with their intervals, one to a row, on one axis."""
    known = [row.found for row in rows if row.found]
    if not known:
        return element("p.muted", "The log gives no estimate.")
    scale = _forest_scale(known, reference)
    if any(not scale.low <= end <= scale.high for found in known for end in found.interval):
        caption += " An arrow marks an interval that runs off the axis."
    lines = [_vertical("gridline", scale.at(tick)) for tick in scale.ticks]
    lines.append(_vertical("reference", scale.at(reference)))

    def draw(row: Row) -> Markup:
        mark, text = None, [element("small", "no estimate")]
        if row.found:
            estimate, interval = reading(row.found, signed=signed)
            mark = _interval(row.found, scale, row.tone)
            text = [element("strong", estimate), element("small", interval)]
        plot = _canvas("", lines, mark)
        return element("div.forest-row", row.label, plot, element("div.reading", text))

    axis = _canvas("axis", _horizontal("rule", 100), _x_labels(scale, 100))
    foot = element("div.forest-row", axis), element("figcaption", caption)
    return element("figure.forest", map(draw, rows), foot)


def weight_scale(bins: Iterable[WeightBin]) -> Scale:
    """One axis for all the targets' bins, from 1/16 to 16 at least."""
    ends = [1 / 8, 16, *(each.high for each in bins if each.high)]
    return logarithmic(min(ends) / 2, max(ends))


def histogram(bins: Sequence[WeightBin], rows: int, scale: Scale, tone: str) -> Markup:
    """A target's weights above 0."""
    shares = {each.high: each.rows / rows for each in bins if each.high and each.rows}
    top = ceiling(max(shares.values(), default=0))

    def bar(high: float) -> Markup:
        left, right = scale.at(high / 2), scale.at(high)
        height = max(LEAST_BAR_HEIGHT, 100 * shares[high] / top)
        return element(
            "rect", x=_pc(left), width=_pc(right - left), y=_pc(100 - height), height=_pc(height)
        )

    return _canvas(
        "histogram",
        _horizontal("gridline", 100),
        element(f"g.mark.{tone}", map(bar, shares)),
        _vertical("reference", scale.at(1)),
        _horizontal("rule", 0),
        _y_label(percent(top), 100),
        _y_label("0", 0),
        _x_labels(scale, 0),
    )


def _forest_scale(known: Sequence[Estimate], reference: float) -> Scale:
    centres = [reference, *(found.estimate for found in known)]
    intervals = [found.interval for found in known]
    reach = REACH * median_low([high - low for low, high in intervals if high > low] or [0])
    least, most = min(centres) - reach, max(centres) + reach
    ends = [min(max(end, least), most) for interval in intervals for end in interval]
    return linear(min(centres + ends), max(centres + ends))


def _interval(found: Estimate, scale: Scale, tone: str) -> Markup:
    def end(value: float) -> Markup:
        shape = "M0,-4V4"
        if not scale.low <= value <= scale.high:
            shape = "M6,-5L0,0L6,5" if value < scale.low else "M-6,-5L0,0L-6,5"
        return element("svg", element("path", d=shape), x=_pc(scale.at(value)), y="50%")

    left, right = (_pc(scale.at(value)) for value in found.interval)
    return element(
        f"g.mark.{tone}",
        element("line", x1=left, x2=right, y1="50%", y2="50%"),
        map(end, found.interval),
        element("circle", cx=_pc(scale.at(found.estimate)), cy="50%", r=4.5),
    )


def _canvas(kind: str, *marks: Content) -> Markup:
    """Hidden from screen readers, as every plot has its numbers in text or in a table."""
    return element(f"div.canvas.{kind}", element("svg", marks, aria_hidden="true"))


def _vertical(kind: str, x: float) -> Markup:
    return element(f"line.{kind}", x1=_pc(x), x2=_pc(x), y1=0, y2="100%")


def _horizontal(kind: str, y: float) -> Markup:
    return element(f"line.{kind}", x1=0, x2="100%", y1=_pc(100 - y), y2=_pc(100 - y))


def _x_labels(scale: Scale, y: float) -> list[Markup]:
    return [
        element("text", label, x=_pc(scale.at(tick)), y=_pc(100 - y), dy=15, text_anchor="middle")
        for tick, label in scale.ticks.items()
    ]


def _y_label(text: str, y: float) -> Markup:
    return element("text", text, x=-6, y=_pc(100 - y), dy=4, text_anchor="end")


def _pc(place: float) -> str:
    return f"{place:.2f}%"
