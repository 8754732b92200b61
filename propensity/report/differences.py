"""Differences from the baseline: by target, by metric and by segment."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from propensity.evaluation.answers import Evaluation, Part
from propensity.report.comparisons import Assessment, Versus
from propensity.report.markup import Content, Element, element
from propensity.report.numbers import number, percent, plural
from propensity.report.parts import card, named, tag, verdict_word
from propensity.report.plots import Row, forest

TONES = {"better": "", "worse": "warm", "undecided": "plain", "void": "plain"}
# Metrics, days and segments are drawn for this many targets, best first.
TARGETS_DETAILED = 4
POOLED = "(other)"


class _Line(NamedTuple):
    label: Content
    comparison: Versus | None
    note: str


def interval_name(found: Assessment) -> str:
    """Of the interval that verdicts go by."""
    kind = " anytime" if found.evaluation.looks == "many" else ""
    return f"{percent(found.evaluation.level, 10)}{kind} interval"


def detailed(found: Assessment) -> tuple[list[str], str]:
    """The targets to go into, and a sentence for a card's lead if some are left out."""
    names = [each.name for each in found.ranked[:TARGETS_DETAILED]]
    is_cut = len(found.ranked) > len(names)
    return names, f" Shown for the leading {len(names)} targets." if is_cut else ""


def by_target(found: Assessment) -> Element | None:
    if len(found.ranked) < 2:
        return None
    lines = [_line(found, each.name, found.evaluation, each.name) for each in found.ranked]
    lead = f"A target is better or worse only if its {interval_name(found)} leaves out 0."
    caption = f"The intervals allow for comparing {len(lines)} targets."
    return card(f"Targets against {found.baseline}", lead, _plot(found, {"": lines}, caption))


def by_metric(found: Assessment) -> Element | None:
    evaluation, (names, cut) = found.evaluation, detailed(found)
    if not (names and evaluation.metrics):
        return None
    parts = found.outcomes
    groups = {name: [_line(found, name, part, key) for key, part in parts] for name in names}
    lead = f"Each outcome counts a {found.decision_name} once its own window has closed.{cut}"
    return card("Metrics", lead, _plot(found, groups, "", share_a_unit=False))


def by_segment(found: Assessment) -> Element | None:
    evaluation, (names, cut) = found.evaluation, detailed(found)
    if not names or len(evaluation.segments) < 2:
        return None

    def line(name: str, key: str, part: Part) -> _Line:
        # The console turns such a label into a link to that segment.
        label = element("span", key, data_segment=None if key == POOLED else key)
        return _line(found, name, part, label)

    groups = {name: [line(name, *item) for item in evaluation.segments.items()] for name in names}
    caption = f"The intervals allow for looking at {len(evaluation.segments)} segments."
    lead = f"The same comparison within each value of {evaluation.by}.{cut}"
    return card("Segments", lead, _plot(found, groups, caption))


def _line(found: Assessment, name: str, part: Evaluation | Part, label: Content) -> _Line:
    values = [found.value(part.targets.get(each)) for each in (found.baseline or "", name)]
    note = plural(part.decisions, found.decision_name)
    if all(values):
        note = " → ".join(number(value.estimate) for value in values if value) + f" · {note}"
    return _Line(label, found.comparison(name, part), note)


def _plot(
    found: Assessment,
    groups: Mapping[str, Sequence[_Line]],
    caption: str,
    share_a_unit: bool = True,
) -> Element:
    """Lifts, or differences if there is no lift at all. A group's key is its target's name."""
    known = [line.comparison for lines in groups.values() for line in lines if line.comparison]
    has_lifts = any(each.lift for each in known)

    def row(line: _Line) -> Row:
        if (each := line.comparison) is None:
            return Row(named(line.label, note=line.note), None, "")
        label = named(line.label, tag(verdict_word(each.standing), each.standing), note=line.note)
        is_plotted = each.lift is not None or (share_a_unit and not has_lifts)
        return Row(label, each.change, TONES[each.standing], is_plotted)

    rows: list[Row | Element] = []
    for name, lines in groups.items():
        rows += [element("h3", name)] if len(groups) > 1 else []
        rows += map(row, lines)
    whose = f" of {next(iter(groups))}" if len(groups) == 1 and all(groups) else ""
    sentences = [f"{'Lift' if has_lifts else 'Difference'}{whose} over {found.baseline}.", caption]
    if has_lifts and not all(each.lift for each in known):
        sentences.append("Where the baseline may earn next to nothing, the difference is given.")
    return forest(rows, 0.0, " ".join(filter(None, sentences)), signed=True)
