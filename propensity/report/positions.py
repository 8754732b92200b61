"""A page's position weights, against those fitted from the log."""

from math import ceil
from statistics import NormalDist

from propensity.report import canvas as draw
from propensity.report.comparisons import Assessment
from propensity.report.markup import Content, Element, element
from propensity.report.numbers import UNKNOWN, Figure, number, percent
from propensity.report.parts import card, folded, table
from propensity.report.scales import Scale, linear

MOST_LABELS = 12
# The axis ends at this many times the largest weight in use, however wild a fit is.
HEADROOM = 2


def position_weights(found: Assessment) -> Element | None:
    evaluation = found.evaluation
    if (weights := evaluation.position_weights) is None or not weights.used:
        return None
    z = -NormalDist().inv_cdf((1 - evaluation.level) / 2)
    fits = [
        None if fit is None or error is None else _fit(fit, z * error)
        for fit, error in zip(weights.fitted, weights.stderr, strict=True)
    ]
    interval = f"{percent(evaluation.level, 10)} interval"
    cells = [
        (str(at), number(used), *_texts(fit))
        for at, (used, fit) in enumerate(zip(weights.used, fits, strict=True), 1)
    ]
    lead = "How much each position is looked at. "
    lead += (
        "The estimates rest on the weights in use, so the fitted ones should agree."
        if evaluation.click_model == "exposure"
        else f"The click model is {evaluation.click_model}, so IPW does not rest on these."
    )
    caption = "Position on the page."
    if not all(fits):
        caption += " One with no dot has too few rewards, or was never mixed with another."
    legend = element(
        "div.row.legend",
        _key(element("g.mark.plain.bars", draw.bar(15, 85, 100)), "In use"),
        _key(element("g.mark", draw.dot(50, 50)), f"Fitted, with its {interval}"),
    )
    headers = ("Position", "In use", "Fitted", interval)
    return card(
        "Position weights",
        lead,
        element("figure", legend, _chart(weights.used, fits), element("figcaption", caption)),
        folded("Table of positions", table("Positions", headers, cells)),
    )


def _fit(weight: float, margin: float) -> Figure:
    return Figure(weight, (max(weight - margin, 0), weight + margin))


def _texts(fit: Figure | None) -> tuple[str, str]:
    if fit is None:
        return UNKNOWN, UNKNOWN
    return fit.texts() if fit.interval[1] > fit.estimate else (number(fit.estimate), "held fixed")


def _key(mark: Element, text: str) -> Element:
    return element("div.row", draw.canvas("", mark), text)


def _chart(used: list[float], fits: list[Figure | None]) -> Element:
    top = min(max(*used, *(fit.interval[1] for fit in fits if fit), 0), HEADROOM * max(used))
    padded = linear(0, top)
    scale, width = Scale(0, padded.high, padded.ticks), 100 / len(used)
    centres = [width * (at + 0.5) for at in range(len(used))]

    def fitted(x: float, fit: Figure | None) -> Content:
        if fit is None:
            return None
        low, high = map(scale.at, fit.interval)
        return draw.vertical("", x, low, high), draw.dot(x, scale.at(fit.estimate))

    bars = (
        draw.bar(x - 0.3 * width, x + 0.3 * width, scale.at(weight))
        for x, weight in zip(centres, used, strict=True)
    )
    labelled = range(0, len(used), ceil(len(used) / MOST_LABELS))
    return draw.canvas(
        "chart",
        draw.y_axis(scale),
        element("g.mark.plain.bars", bars),
        draw.horizontal("rule", 0),
        element("g.mark", map(fitted, centres, fits)),
        [draw.x_label(str(at + 1), centres[at]) for at in labelled],
    )
