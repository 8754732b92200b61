"""`propensity evaluate`: the service's evaluation on local files, with no server."""

import glob
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from pydantic import ValidationError

from app.analysis.models import Estimate, Evaluation, EvaluationOptions
from app.errors import InvalidInput, NotFound, Problem, shown
from app.settings import load_settings
from app.tables.source import Source

if TYPE_CHECKING:
    from rich.console import Console


_REMEDY = re.compile(rf"\b(set|or) ({'|'.join(EvaluationOptions.model_fields)})=(\w*)")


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

    from app.analysis import evaluate as analysis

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
        logs = [_source(name, scratch) for name in find_files(files)]
        named = {"target": target, "estimates": estimates}
        tables = {role: _source(name, scratch) for role, name in named.items() if name is not None}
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


def _with_flags(message: str) -> str:
    """Messages spell an option as the query does: `set bad_rows=skip` is `--bad-rows skip` here."""
    return _REMEDY.sub(lambda m: f"{m[1]} --{m[2].replace('_', '-')} {m[3]}".rstrip(), message)


@contextmanager
def _remedies_as_flags() -> Iterator[None]:
    try:
        yield
    except Problem as problem:
        raise type(problem)(problem.code, _with_flags(problem.detail), problem.extra) from None


def _write_report(
    path: Path, evaluation: Evaluation, logs: list[Source], tables: list[Source]
) -> None:
    from app.report.page import render

    page = render(evaluation, [log.name for log in logs], [table.name for table in tables])
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InvalidInput(
            "unwritable_file", f"{path} cannot be written: {error.strerror}; check the path"
        ) from None


def find_files(arguments: Sequence[str]) -> list[str]:
    """Each file once, in the order given. A name that exists is never taken as a pattern."""
    found: dict[Path, str] = {}
    for argument in arguments:
        is_literal = argument == "-" or Path(argument).exists()
        names = [argument] if is_literal else sorted(glob.glob(argument, recursive=True))
        if not names:
            raise NotFound(
                "no_such_file", f"no file matches {shown(argument, 200)}; check the path"
            )
        for name in names:
            for file in _parquet_files(Path(name)) if Path(name).is_dir() else [name]:
                found.setdefault(Path(file).resolve(), file)
    experiments = {part for path in found for part in path.parts if part.startswith("experiment=")}
    if len(experiments) > 1:
        raise InvalidInput(
            "several_experiments",
            f"the files are of several experiments ({', '.join(sorted(experiments))}), whose "
            "rows cannot be pooled; give the folder of one",
        )
    return list(found.values())


def _parquet_files(folder: Path) -> list[str]:
    files = [
        str(path)
        for path in sorted(folder.rglob("*"))
        if not any(part.startswith(("_", ".")) for part in path.relative_to(folder).parts)
        and _is_parquet(path)
    ]
    if not files:
        raise NotFound(
            "no_such_file",
            f"the folder {shown(str(folder), 200)} has no Parquet files; "
            "name other files one by one, or by a pattern such as 'logs/*.csv'",
        )
    return files


def _is_parquet(path: Path) -> bool:
    if not path.is_file() or path.suffix.lower() not in (".parquet", ".parq", ".pq", ""):
        return False
    if path.suffix:
        return True
    # Hive and Athena give their files no suffix.
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PAR1"
    except OSError:
        return True  # so that it is reported, not left out


def _source(name: str, scratch: Path) -> Source:
    """A pipe is copied first, since a reader may need to seek."""
    from shutil import copyfileobj
    from tempfile import NamedTemporaryFile

    # A name that is not UTF-8 could not be printed.
    label = (
        "stdin" if name == "-" else name.encode(errors="surrogateescape").decode(errors="replace")
    )
    try:
        with open(sys.stdin.fileno() if name == "-" else name, "rb", closefd=name != "-") as file:
            if name != "-" and Path(name).is_file():
                return Source(Path(name), label)
            with NamedTemporaryFile(dir=scratch, delete=False) as copy:
                copyfileobj(file, copy)
            return Source(Path(copy.name), label)
    except OSError as error:
        raise NotFound(
            "no_such_file", f"{label} cannot be read: {error.strerror}; check the path"
        ) from None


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
        say(f"Warning for {subject}: {_with_flags(notice.message)}", "yellow")


def _estimate_rows(estimates: dict[str, Estimate | None]) -> Iterator[tuple[str, ...]]:
    for label, found in estimates.items():
        if found is not None:
            interval = " to ".join(map(_number, found.interval))
            yield label, _number(found.estimate), _number(found.stderr), interval


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
