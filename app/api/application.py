"""The FastAPI application."""

import gc
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache

from fastapi import FastAPI
from starlette.types import ASGIApp, Receive, Scope, Send

from app.api import openapi
from app.api.gate import Gate
from app.api.prefix import StripPrefix
from app.api.problems import handle_framework_errors
from app.api.routes import contexts, evaluation, experiments, export, health, planning, serving
from app.api.routes.console import add_console
from app.runtime.json_logging import configure_logging
from app.service import Service
from app.settings import Settings
from app.store.embedded import with_store
from propensity import __version__

DESCRIPTION = (
    "Draws each recommendation from the distribution that minimises off-policy evaluation error, "
    "logs it with its exact propensity, and evaluates policies from the logs."
)


class _Application(FastAPI):
    """The serving routes go straight to `entrance`, past FastAPI's own middleware."""

    entrance: ASGIApp
    shortcuts: frozenset[str]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_shortcut = scope.get("path") in self.shortcuts and scope.get("method") == "POST"
        await (self.entrance if is_shortcut else super().__call__)(scope, receive, send)


def create_app(settings: Settings) -> FastAPI:
    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[dict[str, Service]]:
        configure_logging(settings.log_level)
        with with_store(settings) as connected:
            service = Service(connected)
            async with service.running():
                gc.freeze()  # or every full collection walks all the imported modules
                yield {"service": service}

    app = _Application(
        title="Propensity",
        version=__version__,
        description=DESCRIPTION,
        license_info={"name": "Apache-2.0", "identifier": "Apache-2.0"},
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    for routes in (serving, experiments, contexts, export, evaluation, planning, health):
        app.include_router(routes.router)
    add_console(app)
    handle_framework_errors(app)
    app.add_middleware(Gate, settings=settings, shortcuts=serving.SHORTCUTS)
    app.entrance, app.shortcuts = (
        Gate(app.router, settings, serving.SHORTCUTS),
        frozenset(serving.SHORTCUTS),
    )
    servers = {}
    if prefix := settings.path_prefix.rstrip("/"):
        app.add_middleware(StripPrefix, prefix=prefix)
        app.entrance = StripPrefix(app.entrance, prefix)
        app.shortcuts |= {prefix + path for path in serving.SHORTCUTS}
        servers["servers"] = [{"url": prefix}]
    app.openapi = cache(lambda: openapi.build(app) | servers)  # type: ignore[method-assign]
    return app
