"""A result as HTML: a self-contained report, or a piece of a notebook. Neither has a script."""

from collections.abc import Sequence
from datetime import UTC, datetime

from propensity import __version__
from propensity.evaluation.answers import Evaluation
from propensity.report.comparisons import Assessment, Estimator
from propensity.report.markup import element
from propensity.report.parts import heading
from propensity.report.result import result
from propensity.report.style import NOTEBOOK_STYLE, POLICY, REPORT_STYLE

NAMES_SHOWN = 3


def render(
    evaluation: Evaluation,
    names: Sequence[str],
    tables: Sequence[str] = (),
    estimator: Estimator = "ipw",
) -> str:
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
        element("meta", name="color-scheme", content="light dark"),
        element("link", rel="icon", href="data:,"),
        element("title", title),
        element("style", REPORT_STYLE),
    )
    made = f"Made by Propensity {__version__} on {datetime.now(UTC):%Y-%m-%d at %H:%M} UTC."
    if tables:
        made = f"With {' and '.join(tables)}. {made}"
    content = heading("h1", title, made), result(Assessment(evaluation, estimator))
    body = element("body.propensity", element("main.page.stack", content))
    return _valid_unicode(f"<!doctype html>\n{element('html', head, body, lang='en').html()}\n")


def fragment(evaluation: Evaluation, estimator: Estimator = "ipw") -> str:
    """With a style sheet that applies to it alone."""
    content = element("style", NOTEBOOK_STYLE), result(Assessment(evaluation, estimator))
    return _valid_unicode(element("div.propensity", content).html())


def _valid_unicode(text: str) -> str:
    """A file's name need not be, but a page must."""
    return text.encode(errors="replace").decode()
