"""What a result says of each target alone: its value, its warnings and its weights."""

from propensity.evaluation.answers import Evaluation, TargetEvaluation
from propensity.report.comparisons import ESTIMATORS, Assessment
from propensity.report.differences import interval_name
from propensity.report.markup import Content, Element, element
from propensity.report.numbers import Figure, brief, count, number, percent, plural
from propensity.report.parts import card, folded, named, notices, table, tag, verdict_word
from propensity.report.plots import Row, forest, histogram, weight_scale

ESTIMATOR_TITLES = {
    "ipw": "Inverse propensity weighting",
    "snipw": "Self-normalised IPW",
    "dr": "Doubly robust",
}
GLOSSARY = (
    "The effective sample size is how many decisions of equal weight the log is worth. "
    "The mean weight should be near 1. "
    "Uncovered mass is the target's probability of actions that logging could never take."
)


def values(found: Assessment) -> Element:
    evaluation = found.evaluation

    def row(name: str, target: TargetEvaluation) -> Row:
        role = tag("baseline") if name == evaluation.baseline else None
        doubts = tag(plural(len(target.warnings), "warning"), "warning")
        value = found.value(target)
        reading = Figure(value.estimate, value.interval) if value else None
        label = named(name, role, doubts if target.warnings else None)
        return Row(label, reading, _tone(name, evaluation))

    interval = f"{percent(evaluation.level, 10)} interval"
    cells = [
        (name, estimator, *Figure(each.estimate, each.interval).texts(), number(each.stderr))
        for name, target in evaluation.targets.items()
        for estimator, each in zip(
            ESTIMATORS.values(), (target.ipw, target.snipw, target.dr), strict=True
        )
        if each
    ]
    headers = ("Target", "Estimator", "Estimate", interval, "Standard error")
    lead = f"The mean reward that a {found.decision_name} would have earned, with its {interval}."
    if found.leader:
        lead += " These can overlap even where the difference is clear."
    elif len(evaluation.targets) > 1 and evaluation.baseline is None:
        lead += " Name a baseline to get a verdict."
    return card(
        "Value of each target",
        lead,
        forest(
            [row(*item) for item in evaluation.targets.items()],
            evaluation.logging_value or 0.0,
            f"{ESTIMATOR_TITLES[found.estimator]}. The dashed line is the mean logged reward, "
            f"{number(evaluation.logging_value)}.",
        ),
        folded("Table of all estimates", table("Estimates", headers, cells, 2)),
        _differences(found),
    )


def values_in_parts(found: Assessment) -> Element | None:
    """With no baseline there are no lifts to plot, so metrics and segments give their values."""
    evaluation = found.evaluation
    parts = [*evaluation.metrics.items()]
    parts += [(f"{evaluation.by} = {key}", part) for key, part in evaluation.segments.items()]
    cells = [
        (key, name, count(part.decisions), *Figure(value.estimate, value.interval).texts())
        for key, part in parts
        for name, target in part.targets.items()
        if (value := found.value(target))
    ]
    if found.leader or not cells:
        return None
    size, interval = f"{found.decision_name.capitalize()}s", percent(evaluation.level, 10)
    headers = ("Part", "Target", size, "Estimate", f"{interval} interval")
    lead = "Each target's value for each further metric, and within each segment."
    return card("Metrics and segments", lead, table("Parts", headers, cells, 2))


def _differences(found: Assessment) -> Element | None:
    cells = [
        (
            each.name,
            verdict_word(each.standing),
            *each.absolute.texts(signed=True),
            number(each.difference.stderr),
        )
        for each in found.ranked
    ]
    headers = ("Target", "Verdict", "Difference", interval_name(found), "Standard error")
    summary = f"Table of differences from {found.baseline}"
    return folded(summary, table("Differences", headers, cells, 2)) if cells else None


def warnings(found: Assessment) -> Element | None:
    evaluation = found.evaluation
    subjects = [("About the log", evaluation.warnings)]
    subjects += [(name, target.warnings) for name, target in evaluation.targets.items()]
    boxes = [notices(title, (each.message for each in about)) for title, about in subjects]
    lead = "Reasons to doubt an estimate, and what to do about them."
    return card("Warnings", lead, boxes) if any(boxes) else None


def weights(found: Assessment) -> Element:
    evaluation = found.evaluation
    targets = evaluation.targets
    bins = [
        (name, each)
        for name, target in targets.items()
        for each in target.diagnostics.weight_histogram
    ]
    scale = weight_scale(each for _, each in bins)

    def panel(name: str, target: TargetEvaluation) -> Element:
        own = target.diagnostics.weight_histogram
        zeros = sum(each.rows for each in own if not each.high)
        note = f"Weight 0 in {zeros:,} of {plural(target.rows, 'row')}"
        title = named(name), element("small", note if zeros else "No row has weight 0")
        plot = histogram(own, target.rows, scale, _tone(name, evaluation))
        return element("div.panel", element("div", title), plot)

    cells = [
        (name, f"{brief(b.low, 3)} to {brief(b.high, 3)}" if b.high else "0", count(b.rows))
        for name, b in bins
        if b.rows
    ]
    caption = "Share of rows by weight, on a log scale. The dashed line is weight 1."
    if any(each.high and not each.low for _, each in bins):
        caption += " A first bar may hold all smaller weights too."
    return card(
        "Spread of the weights",
        "Each row's target probability over its propensity. "
        "A long right tail makes an estimate noisy.",
        element(
            "figure",
            element("div.panels", (panel(*item) for item in targets.items())),
            element("figcaption", caption),
        ),
        _diagnostics(evaluation),
        element("small", GLOSSARY),
        folded("Table of weights", table("Weights", ("Target", "Weight", "Rows"), cells)),
    )


def _diagnostics(evaluation: Evaluation) -> Element:
    def row(name: str, target: TargetEvaluation) -> tuple[Content, ...]:
        found, mass = target.diagnostics, target.diagnostics.uncovered_mass
        return (
            name,
            count(found.ess),
            number(found.mean_weight),
            number(found.max_weight),
            count(found.rewarded_rows),
            element("span.muted", "unknown") if mass is None else percent(mass),
        )

    headers = (
        *("Target", "Effective sample size", "Mean weight", "Largest weight"),
        *("Rewarded rows", "Uncovered mass"),
    )
    return table("Diagnostics", headers, (row(*item) for item in evaluation.targets.items()))


def _tone(name: str, evaluation: Evaluation) -> str:
    return "plain" if name == evaluation.baseline else ""
