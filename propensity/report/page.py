"""The report as a whole."""

from collections.abc import Sequence
from datetime import UTC, datetime

from propensity import __version__
from propensity.evaluation.models import Evaluation
from propensity.report import sections
from propensity.report.markup import Markup, element
from propensity.report.numbers import brief, count, number, plural
from propensity.report.parts import heading, notices
from propensity.report.style import POLICY, STYLE

NAMES_SHOWN = 3


def render(evaluation: Evaluation, names: Sequence[str], tables: Sequence[str] = ()) -> str:
    """`names` are those of the logs, and `tables` those of the files that came with them."""
    names = list(dict.fromkeys(names))
    title = f"Evaluation of {', '.join(names[:NAMES_SHOWN]) or 'a log'}"
    if len(names) > NAMES_SHOWN:
        title += f" and {len(names) - NAMES_SHOWN:,} more"
    head = element(
        "head",
        element("meta", charset="utf-8"),
        # In the file too, since a saved copy has no headers.
        element("meta", http_equiv="Content-Security-Policy", content=POLICY),
        element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        element("link", rel="icon", href="data:,"),
        element("title", title),
        element("style", Markup(STYLE)),
    )
    made = f"Made by Propensity {__version__} on {datetime.now(UTC):%Y-%m-%d at %H:%M} UTC."
    if tables:
        made = f"With {' and '.join(tables)}. {made}"
    parts = (sections.values, sections.differences, sections.warnings, sections.weights)
    main = element(
        "main.page.stack",
        heading("h1", title, made),
        _figures(evaluation),
        notices("About the log", evaluation.warnings),
        [part(evaluation) for part in parts] if evaluation.rows and evaluation.targets else None,
        _method(evaluation) if evaluation.rows else None,
    )
    page = element("html", head, element("body", main), lang="en")
    # A file's name need not be valid Unicode, but the report must be.
    return f"<!doctype html>\n{page}\n".encode(errors="replace").decode()


def _figures(evaluation: Evaluation) -> Markup:
    targets, skipped = evaluation.targets.values(), evaluation.skipped
    note = element("small", f"{plural(skipped, 'row')} skipped") if skipped else None
    figures = {
        "Rows used": [count(evaluation.rows), note],
        "Mean logged reward": number(evaluation.logging_value),
        "Targets": count(len(targets)),
        "Warnings": count(len(evaluation.warnings) + sum(len(each.warnings) for each in targets)),
    }
    return element(
        "dl.figures",
        (element("div", element("dt", name), element("dd", figures[name])) for name in figures),
    )


def _method(evaluation: Evaluation) -> Markup:
    used = (r if r == name else f"{name} as the {r}" for r, name in evaluation.columns.items())
    text = (
        "IPW is the mean of reward times weight. SNIPW divides by the weights' sum instead of the "
        "number of rows. DR, given where there are reward estimates, weights only their errors. "
        f"The intervals take the largest possible reward to be {brief(evaluation.reward_max)}. "
        f"Columns used: {', '.join(used)}."
    )
    return element("p", element("small", text))
