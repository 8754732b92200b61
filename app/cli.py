"""The `propensity` command."""

import sys
from typing import Annotated

import typer

from app.commands.archive import archive
from app.commands.demo import demo
from app.commands.evaluate import evaluate
from app.commands.reproduce import reproduce
from app.commands.serve import serve
from propensity import __version__
from propensity.model.errors import Problem

cli = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (serve, demo, evaluate, reproduce):
    cli.command()(command)
cli.add_typer(archive, name="archive")


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"propensity {__version__}")
        raise typer.Exit


@cli.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Log recommendations optimally, and evaluate policies from the logs."""


def main() -> None:
    try:
        cli(prog_name="propensity")
    except Problem as problem:
        typer.echo(f"propensity: {problem.detail}", err=True)
        sys.exit(1)
