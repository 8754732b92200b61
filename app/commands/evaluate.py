"""`propensity evaluate`: the service's evaluation on local files, with no server."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any, Literal

import typer
from pydantic import ValidationError

from app.commands.printing import print_table, with_flags
from app.settings import load_settings
from propensity.evaluation.models import Evaluation, EvaluationOptions
from propensity.model.errors import InvalidInput, Problem
from propensity.tables.paths import as_source, find_files
from propensity.tables.source import Source


def _option(field: str, panel: str) -> Any:
    return typer.Option(
        help=EvaluationOptions.model_fields[field].description, rich_help_panel=panel
    )


def evaluate(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...", help="The log: files, globs, a folder of Parquet, or - for stdin."
        ),
    ],
    target: Annotated[
        str | None, typer.Option(metavar="FILE", help="A table of a target's probabilities.")
    ] = None,
    estimates: Annotated[
        str | None, typer.Option(metavar="FILE", help="A table of reward estimates, for DR.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print what /evaluate answers.")] = False,
    html: Annotated[
        Path | None,
        typer.Option(metavar="FILE", dir_okay=False, help="Also write a report, in one HTML file."),
    ] = None,
    baseline: Annotated[
        str | None, typer.Option(help="The target to compare the others with.")
    ] = None,
    level: Annotated[float, typer.Option(help="The intervals' confidence level.")] = 0.95,
    reward_max: Annotated[
        float | None,
        typer.Option(help="The largest possible reward. By default 1, or the largest seen."),
    ] = None,
    bad_rows: Annotated[Literal["refuse", "skip"], _option("bad_rows", "Rows")] = "refuse",
    missing_reward: Annotated[float | None, _option("missing_reward", "Rows")] = None,
    action: Annotated[str | None, _option("action", "Columns")] = None,
    context: Annotated[str | None, _option("context", "Columns")] = None,
    propensity: Annotated[str | None, _option("propensity", "Columns")] = None,
    reward: Annotated[str | None, _option("reward", "Columns")] = None,
    encoding: Annotated[str | None, _option("encoding", "Files")] = None,
    decimal: Annotated[Literal["point", "comma"] | None, _option("decimal", "Files")] = None,
    sheet: Annotated[str | None, _option("sheet", "Files")] = None,
) -> None:
    """Estimate the value of target policies from a log, with no server."""
    from rich.console import Console
    from rich.progress import Progress

    from propensity.evaluation import evaluate as analysis

    try:
        options = EvaluationOptions(
            baseline=baseline,
            level=level,
            reward_max=reward_max,
            bad_rows=bad_rows,
            missing_reward=missing_reward,
            action=action,
            context=context,
            propensity=propensity,
            reward=reward,
            encoding=encoding,
            decimal=decimal,
            sheet=sheet,
        )
    except ValidationError as error:
        fault = error.errors()[0]
        flag = "--" + str(fault["loc"][0]).replace("_", "-")
        raise typer.BadParameter(fault["msg"], param_hint=flag) from None
    if html is not None and html.suffix.lower() not in (".html", ".htm") and html.is_file():
        # As in `--html logs/*.csv`, where the shell hands over a log to be overwritten.
        raise typer.BadParameter(f"{html} exists and is no .html file", param_hint="--html")
    stderr = Console(stderr=True)
    with (
        _remedies_as_flags(),
        TemporaryDirectory(prefix="propensity-") as folder,
        Progress(console=stderr, transient=True, disable=not stderr.is_terminal) as bar,
    ):
        scratch = Path(folder)
        task = bar.add_task("Evaluating", total=1.0)
        logs = [as_source(name, scratch) for name in find_files(files)]
        named = {"target": target, "estimates": estimates}
        tables = {
            role: as_source(name, scratch) for role, name in named.items() if name is not None
        }
        evaluation = analysis.evaluate(
            logs,
            options,
            target=tables.get("target"),
            estimates=tables.get("estimates"),
            scratch=scratch,
            limits=load_settings(),
            progress=lambda done: bar.update(task, completed=done),
        )
    if as_json:
        print(evaluation.model_dump_json(indent=2, ensure_ascii=True))
    else:
        print_table(evaluation, Console(markup=False, highlight=False, emoji=False))
    if html is not None:
        _write_report(html, evaluation, logs, list(tables.values()))


@contextmanager
def _remedies_as_flags() -> Iterator[None]:
    try:
        yield
    except Problem as problem:
        raise type(problem)(problem.code, with_flags(problem.detail), problem.extra) from None


def _write_report(
    path: Path, evaluation: Evaluation, logs: list[Source], tables: list[Source]
) -> None:
    from propensity.report.page import render

    page = render(evaluation, [log.name for log in logs], [table.name for table in tables])
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InvalidInput(
            "unwritable_file", f"{path} cannot be written: {error.strerror}; check the path"
        ) from None
