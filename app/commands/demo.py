"""`propensity demo`."""

import signal
import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer

OPEN_DECISIONS = 500


def demo(
    visits: Annotated[int, typer.Option(min=2000, help="Decisions per design.")] = 30_000,
    seed: Annotated[int, typer.Option(min=0, help="Fixes the users, but not the draws.")] = 1,
    serve: Annotated[bool, typer.Option("--serve", help="Leave the filled console open.")] = False,
    port: Annotated[int | None, typer.Option(min=1, max=65535, help="By default, any.")] = None,
) -> None:
    """Log a simulated recommender under three designs, and compare the estimates with the truth."""
    from rich.console import Console
    from rich.progress import Progress

    from app.demo import summary
    from app.demo.traffic import DESIGNS, Recommender
    from app.demo.world import World
    from app.launch import ServiceProcess

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # so that the service and its data go
    console, world = Console(), World(seed)
    with (
        tempfile.TemporaryDirectory(prefix="propensity-demo-") as folder,
        ServiceProcess(Path(folder), port, fsync="everysec", deadline_ms=10_000) as service,
        service.client() as client,
    ):
        recommender = Recommender(client, world)
        with Progress(console=Console(stderr=True)) as progress:
            logging = progress.add_task("Logging", total=visits * len(DESIGNS))
            for design in DESIGNS:
                recommender.set_up(design)
                recommender.serve(design, visits, lambda done: progress.advance(logging, done))
            designs = progress.track(DESIGNS, description="Evaluating")
            results = {design: recommender.evaluate(design) for design in designs}
        summary.show(console, world.true_values(), results)
        if serve:
            for design in DESIGNS:  # so that the console has open events to show too
                recommender.set_up(design, window_seconds=600)
                recommender.serve(design, OPEN_DECISIONS, lambda _: None)
            signal.siginterrupt(signal.SIGINT, True)  # Polars has Ctrl-C restart the wait below
            address = f"{service.url}/#/experiments"
            console.print(f"\nThe console is at {address} (Ctrl-C ends it).", soft_wrap=True)
            service.process.wait()
