"""`propensity archive`: what an operator does when Redis and the archive disagree."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from pydantic import SecretStr

from app.settings import load_settings
from propensity.model.errors import NotFound, Unavailable

if TYPE_CHECKING:
    from app.store.experiments import Experiment
    from app.store.reader import BlockingStore

archive = typer.Typer(
    no_args_is_help=True,
    help="Mend the tie between Redis and the archive. Give the settings of `serve`.",
)

Name = Annotated[str, typer.Argument(help="The experiment.", show_default=False)]
RedisUrl = Annotated[str | None, typer.Option(help="As for `serve`.", show_default=False)]
DataDir = Annotated[Path | None, typer.Option(help="As for `serve`.", show_default=False)]
Location = Annotated[
    str | None, typer.Option("--archive", help="As for `serve`.", show_default=False)
]


@archive.command()
def adopt(
    name: Name, redis_url: RedisUrl = None, data_dir: DataDir = None, location: Location = None
) -> None:
    """Make the archived files of this name part of its log again, after Redis lost its data."""
    from app.store.archive import keeping

    with _opened(name, redis_url=redis_url, data_dir=data_dir, archive=location) as (
        db,
        experiment,
    ):
        adopted = db.run(keeping.adopt(db.store, experiment))
    typer.echo(f"Experiment {name!r} has adopted {adopted:,} decisions.")


@archive.command()
def write_off(
    name: Name, redis_url: RedisUrl = None, data_dir: DataDir = None, location: Location = None
) -> None:
    """Stop the warnings about files that this archive lacks, as they are gone for good."""
    from app.store.archive import keeping

    with _opened(name, redis_url=redis_url, data_dir=data_dir, archive=location) as (
        db,
        experiment,
    ):
        given_up = db.run(keeping.write_off(db.store, experiment))
    for (shelf, day), size in sorted(given_up.items()):
        typer.echo(f"{day}: {size:,} {shelf.name.lower()} written off.")
    if not given_up:
        typer.echo(f"The archive lacks nothing of experiment {name!r}.")


@contextmanager
def _opened(name: str, **flags: object) -> Iterator[tuple["BlockingStore", "Experiment"]]:
    """The service may be running or not."""
    from app.store import experiments
    from app.store.embedded import EmbeddedServer, with_store
    from app.store.reader import open_store

    settings = load_settings(**{flag: value for flag, value in flags.items() if value is not None})
    if settings.redis_url is None and not (settings.data_dir / "store").is_dir():
        raise NotFound(
            "no_store",
            f"No service has used the data folder {settings.data_dir}. Give the --data-dir or the "
            "--redis-url that `serve` has.",
        )
    with ExitStack() as stack:
        try:
            settings = stack.enter_context(with_store(settings))
        except Unavailable as problem:
            if problem.code != "data_dir_in_use":
                raise
            url = EmbeddedServer(settings.data_dir, settings.fsync).url
            settings = settings.model_copy(update={"redis_url": SecretStr(url)})
        db = stack.enter_context(open_store(settings))
        yield db, db.run(experiments.get(db.redis, name))
