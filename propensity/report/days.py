"""The interval closing in, day by day."""

from collections.abc import Mapping
from datetime import date
from itertools import takewhile
from math import ceil

from propensity.report import canvas as draw
from propensity.report.comparisons import Assessment, Versus
from propensity.report.differences import TONES, detailed, interval_name
from propensity.report.markup import Content, Element, element
from propensity.report.numbers import Figure, count, short_date
from propensity.report.parts import card, folded, table, verdict_word
from propensity.report.scales import linear

MOST_DATE_LABELS = 5
# The axis reaches this many of the last interval's widths beyond it. Earlier ones may run off.
REACH = 1.25


def day_by_day(found: Assessment) -> Element | None:
    days, (names, cut) = found.evaluation.cumulative, detailed(found)
    histories = {
        name: {day: each for day, part in days.items() if (each := found.comparison(name, part))}
        for name in names
    }
    histories = {name: history for name, history in histories.items() if len(history) > 1}
    if not histories:
        return None
    cells = [
        (day, name, verdict_word(each.standing), count(days[day].decisions), *_texts(each))
        for name, history in histories.items()
        for day, each in history.items()
    ]
    size = f"{found.decision_name.capitalize()}s so far"
    headers = ("Up to", "Target", "Verdict", size, "Change", interval_name(found))
    lead = f"The result as it stood at the end of each day, in UTC.{cut}"
    if found.evaluation.looks == "one":
        lead += " Each interval holds for one look, so one that leaves out 0 midway proves nothing."
    panels = (_panel(found, *item) for item in histories.items())
    return card(
        "Day by day",
        lead,
        element("div.panels.wide", panels),
        folded("Table of days", table("Days", headers, cells, 3)),
    )


def _texts(comparison: Versus) -> tuple[str, str]:
    return comparison.change.texts(signed=True)


def _panel(found: Assessment, name: str, history: Mapping[str, Versus]) -> Element:
    *_, last = history.values()
    readings = {day: each.lift for day, each in history.items() if each.lift}
    if not last.lift or len(readings) < 2:
        readings = {day: each.absolute for day, each in history.items()}
    kind = "Lift" if any(each.unit for each in readings.values()) else "Difference"
    title = element("h3", f"{kind} of {name} over {found.baseline}")
    key = f"The line is the estimate, and the band its {interval_name(found)}."
    marked = None
    if found.evaluation.looks == "many" and last.standing in ("better", "worse"):
        backwards = list(history)[::-1]
        *_, first = takewhile(lambda day: history[day].standing == last.standing, backwards)
        marked = (
            first,
            f"{last.standing.capitalize()} since {short_date(date.fromisoformat(first))}",
        )
    plot = _chart(list(history), readings, TONES[last.standing], marked)
    return element("div.panel", element("div", title, element("small", key)), plot)


def _chart(
    days: list[str], readings: Mapping[str, Figure], tone: str, marked: tuple[str, str] | None
) -> Element:
    start, end = (date.fromisoformat(day).toordinal() for day in (days[0], days[-1]))
    *_, last = readings.values()
    low, high = last.interval
    least, most = min(low - REACH * (high - low), 0), max(high + REACH * (high - low), 0)
    ends = [min(max(end, least), most) for each in readings.values() for end in each.interval]
    scale = linear(min(0, *ends), max(0, *ends), last.unit)

    def x(day: str | int) -> float:
        ordinal = date.fromisoformat(day).toordinal() if isinstance(day, str) else day
        return 100 * (ordinal - start) / (end - start)

    def y(value: float) -> float:
        """Beyond the axis too, where the plot's edge cuts the line at its true slope."""
        return min(max(100 * (value - scale.low) / (scale.high - scale.low), -1e4), 1e4)

    def hover(day: str) -> Element:
        estimate, interval = readings[day].texts(signed=True)
        half, text = 50 / (end - start), element("title", f"{day}: {estimate} ({interval})")
        return draw.bar(max(x(day) - half, 0), min(x(day) + half, 100), 100, text, kind="hover")

    lower, upper = ([(x(d), y(r.interval[at])) for d, r in readings.items()] for at in (0, 1))
    line = [(x(day), y(each.estimate)) for day, each in readings.items()]
    traces = element("svg.clipped", draw.trace(upper + lower[::-1], "area"), draw.trace(line))
    labelled = range(end, start - 1, -ceil((end - start + 1) / MOST_DATE_LABELS))
    mark: Content = None
    if marked:
        mark = draw.vertical("rule", x(marked[0])), draw.note(marked[1], x(marked[0]))
    return draw.canvas(
        "chart",
        draw.y_axis(scale),
        draw.horizontal("reference", scale.at(0)),
        mark,
        element(f"g.mark.{tone}", traces, draw.dot(100, scale.at(last.estimate))),
        [draw.x_label(short_date(date.fromordinal(day)), x(day)) for day in labelled],
        map(hover, readings),
    )
