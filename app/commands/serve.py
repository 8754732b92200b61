"""`propensity serve`."""

import asyncio
import os
import signal
import sys
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

from app.runtime.scratch import scratch_folder, sweep
from app.settings import ENV_PREFIX, Fsync, Settings, load_settings
from propensity.model.errors import InvalidInput, Unavailable

DRAIN_SECONDS = 25
IN_MEMORY = Path("/dev/shm")


def _flag(help_: str, *names: str) -> Any:
    return typer.Option(*names, help=help_, show_default=False)


def serve(
    host: Annotated[str | None, _flag("The address to listen on (127.0.0.1).")] = None,
    port: Annotated[int | None, _flag("The port to listen on (8000).")] = None,
    workers: Annotated[int | None, _flag("Serving processes (1).")] = None,
    redis_url: Annotated[str | None, _flag("A Redis server or cluster (embedded).")] = None,
    data_dir: Annotated[Path | None, _flag("For the embedded store and uploads.")] = None,
    archive: Annotated[
        str | None, _flag("A folder or s3://bucket/prefix for closed decisions (DATA_DIR/archive).")
    ] = None,
    dask: Annotated[
        str | None, _flag("A Dask scheduler that evaluates the archive (none).")
    ] = None,
    path_prefix: Annotated[
        str | None, _flag("The path that a proxy serves us under (none).")
    ] = None,
    fsync: Annotated[Fsync | None, _flag("When the store flushes to disk (always).")] = None,
    deadline_ms: Annotated[int | None, _flag("How long /act waits for Redis (500).")] = None,
    allow_anonymous: Annotated[
        bool, _flag("Listen beyond loopback with no keys.", "--allow-anonymous")
    ] = False,
) -> None:
    """Run the service. Each flag is also a variable: PROPENSITY_REDIS_URL and so on."""
    flags = {
        "host": host,
        "port": port,
        "workers": workers,
        "redis_url": redis_url,
        "data_dir": data_dir,
        "archive": archive,
        "dask": dask,
        "path_prefix": path_prefix,
        "fsync": fsync,
        "deadline_ms": deadline_ms,
        "allow_anonymous": allow_anonymous or None,
    }
    # Workers are new processes, and read their settings from the environment.
    os.environ.update({ENV_PREFIX + k.upper(): str(v) for k, v in flags.items() if v is not None})
    _run(load_settings())


def _run(settings: Settings) -> None:
    from app.api.access import is_loopback
    from app.runtime.json_logging import configure_logging
    from app.store.embedded import with_store

    if not (settings.has_keys or settings.allow_anonymous or is_loopback(settings.host)):
        raise InvalidInput(
            "anonymous_not_allowed",
            f"--host {settings.host} listens beyond loopback, and no key is set. Set "
            "PROPENSITY_ADMIN_KEYS, or pass --allow-anonymous to let anyone in.",
        )
    configure_logging(settings.log_level)
    # Uvicorn drains, then raises the signal again. Exiting by exception stops the store too.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:  # the terminal closed, and no nohup
        signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGTERM))
    with ExitStack() as stack:
        settings = stack.enter_context(with_store(settings))
        assert settings.redis_url is not None
        os.environ[ENV_PREFIX + "REDIS_URL"] = settings.redis_url.get_secret_value()
        asyncio.run(_refuse_a_wrong_store(settings))
        if settings.workers > 1:
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = str(stack.enter_context(_counts(settings)))
        run_server(
            "app.main:app",
            settings.host,
            settings.port,
            settings.workers,
            settings.keep_alive_seconds,
        )


def _counts(settings: Settings) -> AbstractContextManager[Path]:
    """A folder for the workers' metrics. They map its files, and would die of a full disk."""
    root = IN_MEMORY if os.access(IN_MEMORY, os.W_OK) else settings.scratch_dir
    sweep(root)
    return scratch_folder(root)


def run_server(
    application: str, host: str, port: int, workers: int, keep_alive_seconds: int = 60
) -> None:
    import uvicorn

    uvicorn.run(
        application,
        host=host,
        port=port,
        workers=workers,
        lifespan="on",
        ws="none",
        log_config={"version": 1, "disable_existing_loggers": False},
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=keep_alive_seconds,
        timeout_graceful_shutdown=DRAIN_SECONDS,
    )


async def _refuse_a_wrong_store(settings: Settings) -> None:
    """So that the refusal is one clear line, before any worker starts."""
    from app.store.connection import Refused
    from app.store.store import Store

    async with Store(settings) as store:
        try:
            await store.verify()
            await store.risks()
        except Refused:
            raise
        except Unavailable:
            pass  # Redis may come up after us; the workers say so, and keep trying
