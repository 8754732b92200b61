"""Serving under a path such as /propensity, whether or not the proxy in front strips it."""

from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Receive, Scope, Send


class StripPrefix:
    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app = app
        self._prefix = prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app, path = self._app, scope.get("path", "")
        if path == self._prefix:  # the console's links are relative, so it needs the slash
            app = RedirectResponse(f"{path}/")
        elif path.startswith(f"{self._prefix}/"):
            scope["path"] = path.removeprefix(self._prefix)
        await app(scope, receive, send)
