"""The demo's result, for a terminal."""

from collections.abc import Mapping

from rich import box
from rich.console import Console
from rich.table import Table

from propensity.evaluation.models import Estimate, Evaluation


def show(console: Console, truth: Mapping[str, float], results: Mapping[str, Evaluation]) -> None:
    table = Table(box=box.SIMPLE_HEAD, title="Click rates estimated from each design's log")
    table.add_column("Design")
    table.add_column("Target")
    for heading in ("True value", "IPW", "95% interval", "Earned"):
        table.add_column(heading, justify="right")
    for design, evaluation in results.items():
        for row, (name, value) in enumerate(truth.items()):
            ipw = _ipw(evaluation, name)
            table.add_row(
                "" if row else design,
                name,
                f"{value:.4f}",
                f"{ipw.estimate:.4f}",
                "[{:.4f}, {:.4f}]".format(*ipw.interval),
                "" if row else f"{evaluation.logging_value:.4f}",
                end_section=row == len(truth) - 1,
            )
    console.print(table)
    optimal = _variance(results["optimal"])
    console.print(
        "Earned is the click rate while logging. To match the optimal design's accuracy in this "
        "run, uniform logging needs "
        f"{_variance(results['uniform']) / optimal:.1f} times the traffic, and on-policy logging "
        f"{_variance(results['on-policy']) / optimal:.1f} times. About one interval in twenty "
        "misses its true value.",
        highlight=False,
    )


def _ipw(evaluation: Evaluation, target: str) -> Estimate:
    ipw = evaluation.targets[target].ipw
    assert ipw is not None  # null only for an empty log
    return ipw


def _variance(evaluation: Evaluation) -> float:
    return sum((_ipw(evaluation, name).stderr or 0) ** 2 for name in evaluation.targets)
