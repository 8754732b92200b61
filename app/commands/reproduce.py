"""`propensity reproduce`: rerun the paper's simulations."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from propensity.model.errors import InvalidInput, shown

TABLE_FILE = "figures.md"


def reproduce(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for the plots and the table.")
    ] = Path("reproduction"),
    only: Annotated[
        list[str] | None, typer.Option(help="Run just this study. May be repeated.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the random numbers.")] = 0,
    quick: Annotated[bool, typer.Option("--quick", help="Few trials, for a rough look.")] = False,
) -> None:
    """Rerun the paper's simulations, and set its figures beside ours."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, SpinnerColumn, TimeElapsedColumn
    from rich.table import Table

    from app.reproduce.studies import COLUMNS, STUDIES, markdown_table, run_study, table_rows

    names = list(dict.fromkeys(only or STUDIES))
    if unknown := [name for name in names if name not in STUDIES]:
        raise InvalidInput(
            "unknown_study", f"--only {shown(unknown[0])} is no study; use {', '.join(STUDIES)}"
        )
    can_plot = find_spec("matplotlib") is not None
    results = {}
    columns = (SpinnerColumn(), "{task.description}", MofNCompleteColumn(), TimeElapsedColumn())
    try:
        output.mkdir(parents=True, exist_ok=True)
        with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
            task = progress.add_task("", total=len(names))
            for name in names:
                progress.update(task, description=name)
                results[name] = run_study(name, seed, quick=quick)
                if can_plot:
                    from app.reproduce.plots import save_plot

                    save_plot(results[name], output / f"{name}.png")
                progress.advance(task)
                progress.console.print(f"Finished {name}")
        (output / TABLE_FILE).write_text(markdown_table(results), encoding="utf-8")
    except OSError as error:
        raise InvalidInput(
            "cannot_write",
            f"cannot write to {str(output)!r}: {error.strerror}; choose another --output",
        ) from None

    table = Table(*COLUMNS)
    for row in table_rows(results):
        table.add_row(*row)
    Console(markup=False).print(table)
    typer.echo(
        f"Wrote {output / TABLE_FILE}" + (", with the plots beside it." if can_plot else ".")
    )
    if not can_plot:
        typer.echo("For plots, install matplotlib (the `plot` extra) and run this again.")
