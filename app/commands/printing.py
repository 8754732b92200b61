"""An evaluation as text for a terminal."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from propensity.evaluation.answers import Evaluation, Part
from propensity.report.comparisons import Assessment, Estimator
from propensity.report.differences import interval_name
from propensity.report.headline import basis, headline, missing_lift, points
from propensity.report.parts import verdict_word

if TYPE_CHECKING:
    from rich.console import Console

Rows = Iterator[tuple[str, ...]]


class Terminal:
    def __init__(self, console: "Console") -> None:
        self._console = console

    def say(self, text: str, style: str = "") -> None:
        self._console.print(self._safe(text), style=style, soft_wrap=True)

    def table(self, headers: Sequence[str], rows: Iterable[Sequence[str]], words: int) -> None:
        """The first `words` columns are set left. A table with no rows is left out."""
        from rich.table import Table

        table = Table(box=None, pad_edge=False)
        for at, header in enumerate(map(self._safe, headers)):
            table.add_column(header, overflow="fold", justify="left" if at < words else "right")
        for row in rows:
            table.add_row(*map(self._safe, row))
        if table.row_count:
            self._console.line()
            self._console.print(table)

    def _safe(self, text: str) -> str:
        """Control characters in a user's ids or names must not reach the terminal."""
        encoding = self._console.encoding
        if not encoding.startswith("utf"):
            text = text.replace("−", "-").replace("·", "|")
        printable = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
        return printable.encode(encoding, "replace").decode(encoding)


def print_table(evaluation: Evaluation, console: "Console", estimator: Estimator = "ipw") -> None:
    terminal, found = Terminal(console), Assessment(evaluation, estimator)
    terminal.say(headline(evaluation, estimator), "bold")
    if evaluation.rows:
        terminal.say(" · ".join(basis(found)), "dim")
    for notice in found.voiding_the_headline:
        terminal.say(f"What voids it: {notice.message}", "yellow")
    if why := missing_lift(found):
        terminal.say(why)
    for point in points(found):
        question = point.question if point.question.endswith("?") else f"{point.question}:"
        terminal.say(f"{question} {point.answer}. {point.reason}", "yellow" * point.is_caution)

    change = ("Target", "Verdict", "Change", interval_name(found))
    terminal.table(("Metric", *change), _lifts(found, found.outcomes), 3)
    terminal.table((evaluation.by or "", *change), _lifts(found, evaluation.segments.items()), 3)
    interval = f"{100 * evaluation.level:g}% interval"
    terminal.table(("Target", "Estimator", "Estimate", "Std. error", interval), _values(found), 2)
    if found.leader is None:  # with nothing to compare, the parts have only values to show
        value = ("Target", "Estimate", interval)
        terminal.table(("Metric", *value), _part_values(found, evaluation.metrics), 2)
        terminal.table((evaluation.by or "", *value), _part_values(found, evaluation.segments), 2)
    headers = ("Target", "Rows", "ESS", "Mean weight", "Max weight", "Uncovered")
    terminal.table(headers, _weights(evaluation), 1)

    console.line()
    skipped = f", {evaluation.skipped:,} skipped" if evaluation.skipped else ""
    mean = _number(evaluation.logging_value)
    terminal.say(f"Rows: {evaluation.rows:,}{skipped}. Mean reward: {mean}")
    used = (r if r == name else f"{r} = {name}" for r, name in evaluation.columns.items())
    terminal.say(f"Columns: {', '.join(used)}", "dim")
    for subject, notice in found.warnings:
        if notice not in found.voiding_the_headline:
            console.line()
            kind = "Voiding warning" if notice.voids else "Warning"
            terminal.say(f"{kind} for {subject or 'the log'}: {notice.message}", "yellow")


def _lifts(found: Assessment, parts: Iterable[tuple[str, Evaluation | Part]]) -> Rows:
    """Where there is no lift, the difference stands in, and has no per cent sign."""
    for key, part in parts:
        comparisons = (found.comparison(each.name, part) for each in found.ranked)
        for at, each in enumerate(filter(None, comparisons)):
            verdict = verdict_word(each.standing)
            yield "" if at else key, each.name, verdict, *each.change.texts(signed=True)


def _values(found: Assessment) -> Rows:
    for name, target in found.evaluation.targets.items():
        estimates = {"IPW": target.ipw, "SNIPW": target.snipw, "DR": target.dr}
        if comparison := found.comparison(name, found.evaluation):
            estimates[f"{found.estimator.upper()} - {found.baseline}"] = comparison.difference
        known = ((label, each) for label, each in estimates.items() if each)
        for at, (label, each) in enumerate(known):
            numbers = _number(each.estimate), _number(each.stderr), _interval(each.interval)
            yield "" if at else name, label, *numbers


def _part_values(found: Assessment, parts: Mapping[str, Part]) -> Rows:
    for key, part in parts.items():
        for name, target in part.targets.items():
            if value := found.value(target):
                yield key, name, _number(value.estimate), _interval(value.interval)


def _weights(evaluation: Evaluation) -> Rows:
    for name, target in evaluation.targets.items():
        about = target.diagnostics
        ess = "-" if about.ess is None else f"{about.ess:,.1f}"
        numbers = map(_number, (about.mean_weight, about.max_weight, about.uncovered_mass))
        yield name, f"{target.rows:,}", ess, *numbers


def _interval(ends: tuple[float, float]) -> str:
    return " to ".join(map(_number, ends))


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
