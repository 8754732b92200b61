"""`propensity evaluate`: the service's evaluation on files, with no server."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from pydantic import ValidationError

from app.commands.flags import with_evaluation_flags
from app.commands.printing import print_table
from app.settings import load_settings
from propensity.evaluation.options import EvaluationOptions
from propensity.model.errors import InvalidInput
from propensity.model.wording import called_from, option
from propensity.report.headline import Estimator

if TYPE_CHECKING:
    from propensity.interface.tables import Evaluated


def _table(help_: str) -> Any:
    return typer.Option(metavar="FILE", help=help_)


@with_evaluation_flags
def evaluate(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...", help="The log: files, globs, folders, s3:// paths, or - for stdin."
        ),
    ],
    target: Annotated[str | None, _table("A target's probabilities, scores or list.")] = None,
    estimates: Annotated[str | None, _table("Reward estimates, for DR.")] = None,
    outcomes: Annotated[str | None, _table("Rewards by event id.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print what /evaluate answers.")] = False,
    html: Annotated[
        Path | None,
        typer.Option(metavar="FILE", dir_okay=False, help="Also write a report, in one HTML file."),
    ] = None,
    estimator: Annotated[Estimator, typer.Option(help="The one to lead with.")] = "ipw",
    dask: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to read the files on.")
    ] = None,
    **flags: object,
) -> None:
    """Estimate the value of target policies from a log, with no server."""
    from rich.console import Console
    from rich.progress import Progress

    from propensity.interface.tables import evaluate_tables

    if html is not None and html.suffix.lower() not in (".html", ".htm") and html.is_file():
        # As in `--html logs/*.csv`, where the shell hands over a log to be overwritten.
        raise typer.BadParameter(f"{html} exists and is no .html file", param_hint="--html")
    tables = {"target": target, "estimates": estimates, "outcomes": outcomes}
    stderr = Console(stderr=True)
    with (
        called_from("command"),
        Progress(console=stderr, transient=True, disable=not stderr.is_terminal) as bar,
    ):
        options, task = _options(flags), bar.add_task("Evaluating", total=1.0)
        found = evaluate_tables(
            files,
            tables,
            options,
            load_settings().limits,
            dask,
            lambda done: bar.update(task, completed=done),
        )
    if as_json:
        print(found.evaluation.model_dump_json(indent=2, ensure_ascii=True))
    else:
        console = Console(markup=False, highlight=False, emoji=False)
        print_table(found.evaluation, console, estimator)
    if html is not None:
        _write_report(html, found, estimator)


def _options(flags: dict[str, object]) -> EvaluationOptions:
    try:
        return EvaluationOptions.model_validate({k: v for k, v in flags.items() if v is not None})
    except ValidationError as error:
        fault = error.errors()[0]
        flag = option(str(fault["loc"][0])) if fault["loc"] else None
        reason = fault["msg"].removeprefix("Value error, ")
        raise typer.BadParameter(reason, param_hint=flag) from None


def _write_report(path: Path, found: "Evaluated", estimator: Estimator) -> None:
    from propensity.report.page import render

    try:
        path.write_text(render(*found, estimator), encoding="utf-8")
    except OSError as error:
        raise InvalidInput(
            "unwritable_file", f"{path} cannot be written: {error.strerror}; check the path"
        ) from None
