"""A whole result, in the order in which a reader decides."""

from propensity.report import differences, targets
from propensity.report.answer import answer
from propensity.report.comparisons import Assessment
from propensity.report.days import day_by_day
from propensity.report.markup import Element, element
from propensity.report.numbers import brief, count
from propensity.report.positions import position_weights

_SECTIONS = (
    differences.by_target,
    differences.by_metric,
    day_by_day,
    differences.by_segment,
    position_weights,
    targets.warnings,
    targets.values,
    targets.values_in_parts,
    targets.weights,
)


def result(found: Assessment) -> Element:
    rest = None
    if found.evaluation.rows and found.evaluation.targets:
        rest = [section(found) for section in _SECTIONS], _method(found)
    return element("div.result.stack", answer(found), rest)


def _method(found: Assessment) -> Element:
    evaluation = found.evaluation
    used = (
        name if role == name else f"{name} as the {'segment' if role == 'by' else role}"
        for role, name in evaluation.columns.items()
    )
    sentences = [
        "IPW is the mean of reward times weight. SNIPW divides by the weights' sum instead of the "
        "number of rows. DR, given where there are reward estimates, weights only their errors.",
        f"The intervals take the largest possible reward to be {brief(evaluation.reward_max)}.",
    ]
    if evaluation.units is not None:
        sentences.append(f"They allow for rows that share their {evaluation.columns.get('unit')}.")
    if evaluation.looks == "many":
        horizon = f"{count(evaluation.horizon)} {found.decision_name}s"
        sentences.append(f"An anytime interval holds at every look, and is tightest at {horizon}.")
    if evaluation.click_model:
        sentences.append(f"The click model is {evaluation.click_model}.")
    sentences.append(f"Rows used: {count(evaluation.rows)}. Columns used: {', '.join(used)}.")
    return element("p", element("small", " ".join(sentences)))
