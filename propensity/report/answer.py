"""The card that a result opens with."""

from propensity.report.comparisons import Findings
from propensity.report.differences import TONES, interval_name
from propensity.report.headline import Point, basis, headline, label, points
from propensity.report.markup import Element, element
from propensity.report.parts import notices, tag
from propensity.report.plots import gauge


def answer(found: Findings) -> Element:
    evaluation, leader = found.evaluation, found.leader
    standing = leader.standing if leader else ""
    words = element(
        "div",
        tag(label(found), standing),
        element("h2", headline(evaluation, found.estimator)),
        element("p", " · ".join(basis(found))) if evaluation.rows else None,
    )
    asked = [_point(point) for point in points(found)]
    return element(
        f"section.card.answer.{standing}",
        element("div.finding", words, _beside(found)),
        element("dl.points", asked) if asked else None,
        aria_label="Verdict",
    )


def _beside(found: Findings) -> Element | None:
    """The warnings that void the verdict, or else a plot of it."""
    evaluation, leader = found.evaluation, found.leader
    if not (evaluation.rows and evaluation.targets):
        return notices("About the log", evaluation.warnings)
    names = [leader.name] if leader else evaluation.targets
    voiding = {notice.message: notice for name in names for _, notice in found.voiding(name)}
    if voiding or leader is None:
        return notices("What voids it", list(voiding.values()))
    kind = "Lift" if leader.lift else "Difference"
    caption = f"{kind} of {leader.name} over {found.baseline}, with its {interval_name(found)}"
    return gauge(leader.change, TONES[leader.standing], caption)


def _point(point: Point) -> Element:
    text = element("dd", element("strong", point.answer), element("small", point.reason))
    kind = "div.caution" if point.is_caution else "div"
    return element(kind, element("dt", point.question), text)
