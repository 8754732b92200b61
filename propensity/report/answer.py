"""The card that a result opens with."""

import re

from propensity.report.comparisons import Assessment
from propensity.report.differences import TONES, interval_name
from propensity.report.headline import Point, basis, headline, label, missing_lift, points
from propensity.report.markup import Element, element
from propensity.report.numbers import plural
from propensity.report.parts import notices, tag
from propensity.report.plots import gauge


def answer(found: Assessment) -> Element:
    evaluation, leader = found.evaluation, found.leader
    standing = leader.standing if leader else ""
    doubts = len(found.warnings) if evaluation.rows and evaluation.targets else 0
    flag = tag(f"{plural(doubts, 'warning')} below", "warning") if doubts else None
    words = element(
        "div",
        element("div.row", tag(label(found), standing), flag),
        _sentence(headline(evaluation, found.estimator)),
        element("p", " · ".join(basis(found))) if evaluation.rows else None,
    )
    asked = [_point(point) for point in points(found)]
    return element(
        f"section.card.answer.{standing}",
        element("div.finding", words, _beside(found)),
        element("dl.points", asked) if asked else None,
        aria_label="Verdict",
    )


def _sentence(text: str) -> Element:
    """Its lines break after the colon or before the interval, and the interval is set lighter."""
    claim, colon, rest = text.partition(": ")
    amount, *others = re.split(r"(\(.*\))", rest if colon else claim)
    interval = (element("span.interval", others[0]), others[1]) if others else None
    opening = (element("span", f"{claim}:"), " ") if colon else None
    return element("h2", opening, element("span", amount, interval), aria_label=text)


def _beside(found: Assessment) -> Element | None:
    """The warnings that void the verdict, or else a plot of it."""
    evaluation, leader = found.evaluation, found.leader
    if not (evaluation.rows and evaluation.targets):
        return notices("About the log", [each.message for each in evaluation.warnings])
    if (voiding := found.voiding_the_headline) or leader is None:
        return notices("What voids it", [_first_sentence(each.message) for each in voiding])
    kind = "Lift" if leader.lift else "Difference"
    caption = f"{kind} of {leader.name} over {found.baseline}, with its {interval_name(found)}"
    if why := missing_lift(found):
        caption += f". {why}"
    return gauge(leader.change, TONES[leader.standing], caption)


def _first_sentence(message: str) -> str:
    """The fault alone, so that it fits a phone's first screen. The remedy is under Warnings."""
    return re.split(r"(?<=\.) (?=[A-Z])", message, maxsplit=1)[0]


def _point(point: Point) -> Element:
    text = element("dd", element("strong", point.answer), element("small", point.reason))
    kind = "div.caution" if point.is_caution else "div"
    return element(kind, element("dt", point.question), text)
