"""What all plots draw with. Places are in per cent: x from the left, y from the bottom.

A plot therefore fits any width without a script, and its text keeps its size.
"""

from collections.abc import Iterable

from propensity.report.markup import Content, Element, element
from propensity.report.scales import Scale


def canvas(kind: str, *marks: Content) -> Element:
    """Hidden from screen readers, as every plot has its numbers in text or in a table."""
    return element(f"div.canvas.{kind}", element("svg", marks, aria_hidden="true"))


def vertical(kind: str, x: float, low: float = 0, high: float = 100) -> Element:
    return element(f"line.{kind}", x1=pc(x), x2=pc(x), y1=pc(100 - high), y2=pc(100 - low))


def horizontal(kind: str, y: float) -> Element:
    return element(f"line.{kind}", x1=0, x2="100%", y1=pc(100 - y), y2=pc(100 - y))


def bar(left: float, right: float, height: float, *content: Content, kind: str = "") -> Element:
    place = {"x": pc(left), "width": pc(right - left), "y": pc(100 - height), "height": pc(height)}
    return element(f"rect.{kind}", content, **place)


def dot(x: float, y: float, kind: str = "") -> Element:
    return element(f"circle.{kind}", cx=pc(x), cy=pc(100 - y), r=4.5)


def trace(points: Iterable[tuple[float, float]], kind: str = "") -> Element:
    """A line through places. A path cannot take per cent, so its box is stretched instead."""
    path = "M" + "L".join(f"{x:.2f},{100 - y:.2f}" for x, y in points)
    box = {"viewBox": "0 0 100 100", "preserveAspectRatio": "none"}
    return element("svg", element(f"path.{kind}", d=path), **box)


def x_label(text: str, x: float, y: float = 0) -> Element:
    """Under the height `y`."""
    return element("text", text, x=pc(x), y=pc(100 - y), dy=15, text_anchor="middle")


def x_labels(scale: Scale, y: float = 0) -> list[Element]:
    return [x_label(label, scale.at(tick), y) for tick, label in scale.ticks.items()]


def y_label(text: str, y: float) -> Element:
    return element("text", text, x=-6, y=pc(100 - y), dy=4, text_anchor="end")


def y_axis(scale: Scale) -> Content:
    places = {scale.at(tick): label for tick, label in scale.ticks.items()}
    return [(horizontal("gridline", y), y_label(label, y)) for y, label in places.items()]


def note(text: str, x: float) -> Element:
    """Above the plot, and turned inwards near an edge."""
    anchor = "start" if x < 20 else "end" if x > 80 else "middle"
    return element("text.note", text, x=pc(x), y=0, dy=-6, text_anchor=anchor)


def pc(place: float) -> str:
    return f"{place:.2f}%"
