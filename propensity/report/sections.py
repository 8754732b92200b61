"""What the report says of the targets: values, differences, warnings and weights."""

from propensity.evaluation.models import Estimate, Evaluation, TargetEvaluation
from propensity.report.markup import Markup, element
from propensity.report.numbers import brief, count, number, percent, plural, reading
from propensity.report.parts import card, folded, named, notices, table, tag
from propensity.report.plots import Row, forest, histogram, weight_scale

TONES = {"better": "", "worse": "warm", "unclear": "plain"}
GLOSSARY = (
    "The effective sample size is how many rows of equal weight the log is worth. "
    "The mean weight should be near 1. "
    "Uncovered mass is the target's probability of actions that logging could never take."
)


def values(evaluation: Evaluation) -> Markup:
    def row(name: str, target: TargetEvaluation) -> Row:
        role = tag("baseline") if name == evaluation.baseline else None
        label = named(name, role, _warning_tag(target))
        return Row(label, target.ipw, _tone(name, evaluation))

    interval = _interval_name(evaluation)
    cells = [
        (name, estimator, *reading(found), number(found.stderr))
        for name, target in evaluation.targets.items()
        for estimator, found in (("IPW", target.ipw), ("SNIPW", target.snipw), ("DR", target.dr))
        if found
    ]
    headers = ("Target", "Estimator", "Estimate", interval, "Standard error")
    return card(
        "Value of each target",
        f"The mean reward it would have earned, with its {interval}.",
        forest(
            [row(*item) for item in evaluation.targets.items()],
            evaluation.logging_value or 0.0,
            "Inverse propensity weighting. The dashed line is the mean logged reward, "
            f"{number(evaluation.logging_value)}.",
        ),
        folded("Table of all estimates", table("Estimates", headers, cells, 2)),
    )


def differences(evaluation: Evaluation) -> Markup | None:
    others = {
        name: target.versus_baseline
        for name, target in evaluation.targets.items()
        if name != evaluation.baseline
    }
    if evaluation.baseline is None or not others:
        return None

    def row(name: str, found: Estimate | None) -> Row:
        doubts = _warning_tag(evaluation.targets[name])
        if found is None:
            return Row(named(name, doubts), None, "")
        word = _verdict(found)
        return Row(named(name, tag(word, word), doubts), found, TONES[word])

    interval = _interval_name(evaluation)
    caption = f"IPW minus that of {evaluation.baseline}, paired row by row."
    if len(others) > 1:
        caption += " Intervals are not adjusted for the number of targets."
    cells = [
        (name, _verdict(found), *reading(found, signed=True), number(found.stderr))
        for name, found in others.items()
        if found
    ]
    headers = ("Target", "Verdict", "Difference", interval, "Standard error")
    return card(
        "Difference from the baseline",
        f"A target is better or worse only if its {interval} leaves out 0.",
        forest([row(*item) for item in others.items()], 0.0, caption, signed=True),
        folded("Table of differences", table("Differences", headers, cells, 2)),
    )


def warnings(evaluation: Evaluation) -> Markup | None:
    found = [notices(name, target.warnings) for name, target in evaluation.targets.items()]
    lead = "Reasons to doubt an estimate, and what to do about them."
    return card("Warnings", lead, found) if any(found) else None


def weights(evaluation: Evaluation) -> Markup:
    targets = evaluation.targets
    bins = [
        (name, each)
        for name, target in targets.items()
        for each in target.diagnostics.weight_histogram
    ]
    scale = weight_scale(each for _, each in bins)

    def panel(name: str, target: TargetEvaluation) -> Markup:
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


def _diagnostics(evaluation: Evaluation) -> Markup:
    def row(name: str, target: TargetEvaluation) -> tuple[str, ...]:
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


def _verdict(difference: Estimate) -> str:
    low, high = difference.interval
    return "better" if low > 0 else "worse" if high < 0 else "unclear"


def _warning_tag(target: TargetEvaluation) -> Markup | None:
    return tag(plural(len(target.warnings), "warning"), "warning") if target.warnings else None


def _tone(name: str, evaluation: Evaluation) -> str:
    return "plain" if name == evaluation.baseline else ""


def _interval_name(evaluation: Evaluation) -> str:
    return f"{percent(evaluation.level, 10)} interval"
