"""`propensity demo`."""

import signal
import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer


def demo(
    visits: Annotated[int, typer.Option(min=500, help="Pages to serve.")] = 5000,
    seed: Annotated[int, typer.Option(min=0, help="Fixes the users, but not the live draws.")] = 1,
    serve: Annotated[
        bool, typer.Option("--serve", help="Add some weeks of history, and leave the console open.")
    ] = False,
    port: Annotated[int | None, typer.Option(min=1, max=65535, help="By default, any.")] = None,
) -> None:
    """Serve a simulated carousel through the client, and compare our estimate with the truth."""
    from rich.console import Console
    from rich.progress import Progress

    from app.commands.printing import Terminal
    from app.demo import history, summary, traffic
    from app.demo.world import World
    from app.launch import ServiceProcess

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # so that the service and its data go
    console, world = Console(markup=False, highlight=False), World(seed)
    with (
        tempfile.TemporaryDirectory(prefix="propensity-demo-") as folder,
        ServiceProcess(Path(folder), port, fsync="everysec", deadline_ms=10_000) as service,
        service.client() as http,
    ):
        with Progress(console=Console(stderr=True), transient=True) as progress:
            serving = progress.add_task("Serving pages", total=visits)
            served = traffic.run(http, world.visits(visits), lambda: progress.advance(serving))
            if serve:
                for story in progress.track(history.STORIES, description="Writing history"):
                    history.write(service, story, seed)
            progress.add_task("Evaluating", total=None)
            evaluation = traffic.evaluate(http)
        for text, style in summary.lines(world, evaluation, served):
            Terminal(console).say(text, style)
        if serve:
            signal.siginterrupt(signal.SIGINT, True)  # Polars has Ctrl-C restart the wait below
            address = f"{service.url}/#/experiments/{history.STORIES[0].name}"
            console.print(f"\nThe console is at {address} (Ctrl-C ends it).", soft_wrap=True)
            service.process.wait()
