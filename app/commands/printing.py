"""An evaluation as text for a terminal."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from propensity.evaluation.models import Estimate, Evaluation, EvaluationOptions

if TYPE_CHECKING:
    from rich.console import Console


_REMEDY = re.compile(rf"\b(set|or) ({'|'.join(EvaluationOptions.model_fields)})=(\w*)")


def with_flags(message: str) -> str:
    """Messages spell an option as the query does: `set bad_rows=skip` is `--bad-rows skip` here."""
    return _REMEDY.sub(lambda m: f"{m[1]} --{m[2].replace('_', '-')} {m[3]}".rstrip(), message)


def print_table(evaluation: Evaluation, console: "Console") -> None:
    from rich.table import Table

    def say(text: str, style: str = "") -> None:
        # Control characters in a user's ids or names must not reach the terminal.
        printable = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
        console.print(
            printable.encode(console.encoding, "replace").decode(console.encoding), style=style
        )

    skipped = f", {evaluation.skipped:,} skipped" if evaluation.skipped else ""
    say(f"Rows: {evaluation.rows:,}{skipped}. Mean reward: {_number(evaluation.logging_value)}")
    used = (r if r == name else f"{r} = {name}" for r, name in evaluation.columns.items())
    say(f"Columns: {', '.join(used)}", "dim")
    interval = f"{100 * evaluation.level:g}% interval"
    values = Table("Target", "Estimator", "Estimate", "Std. error", interval, box=None)
    weights = Table("Target", "Rows", "ESS", "Mean weight", "Max weight", "Uncovered", box=None)
    for name, target in evaluation.targets.items():
        versus = f"IPW - {evaluation.baseline}"
        found = {"IPW": target.ipw, "SNIPW": target.snipw, "DR": target.dr}
        for at, row in enumerate(_estimate_rows({**found, versus: target.versus_baseline})):
            values.add_row("" if at else name, *row)
        about = target.diagnostics
        ess = "-" if about.ess is None else f"{about.ess:,.1f}"
        numbers = map(_number, (about.mean_weight, about.max_weight, about.uncovered_mass))
        weights.add_row(name, f"{target.rows:,}", ess, *numbers)
    for table, text_columns in ((values, 2), (weights, 1)):
        for at, column in enumerate(table.columns):
            column.overflow = "fold"
            column.justify = "left" if at < text_columns else "right"
        if table.row_count:
            console.line()
            console.print(table)
    warnings = [("the log", notice) for notice in evaluation.warnings]
    warnings += [
        (n, notice) for n, target in evaluation.targets.items() for notice in target.warnings
    ]
    for subject, notice in warnings:
        console.line()
        say(f"Warning for {subject}: {with_flags(notice.message)}", "yellow")


def _estimate_rows(estimates: dict[str, Estimate | None]) -> Iterator[tuple[str, ...]]:
    for label, found in estimates.items():
        if found is not None:
            interval = " to ".join(map(_number, found.interval))
            yield label, _number(found.estimate), _number(found.stderr), interval


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
