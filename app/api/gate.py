"""What every request passes: access, then its route, then errors and metrics."""

import logging
from collections.abc import Awaitable, Callable, Mapping
from time import perf_counter

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.api import problems
from app.api.access import ALL_ROLES, Access, Role, require
from app.api.bodies import read_body, serving_limit
from app.runtime import telemetry
from app.service import Service
from app.settings import Settings
from propensity.model.errors import Problem

logger = logging.getLogger(__name__)

# Takes the JSON of a request, and gives the JSON of its answer.
Shortcut = Callable[[Service, bytes], Awaitable[bytes]]

_METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "DELETE"})
_JSON = (b"content-type", b"application/json")


class Gate:
    """`shortcuts` are the serving routes. FastAPI's routing and dependency solving would cost
    more than their own work does, so the gate calls the function that their routes call."""

    def __init__(self, app: ASGIApp, settings: Settings, shortcuts: Mapping[str, Shortcut]) -> None:
        self._app = app
        self._access = Access(settings)
        self._shortcuts = shortcuts
        self._serving_limit = serving_limit(settings)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        path = _route_path(scope)
        if scope["method"] != "POST" or (shortcut := self._shortcuts.get(path)) is None:
            return await self._route(path, scope, receive, send)
        started, headers, status = perf_counter(), dict(scope["headers"]), 200
        try:
            if (roles := self._access.roles(scope, path, headers)) is not ALL_ROLES:
                require(Role.SERVE, roles)
            declared = headers.get(b"content-length", b"0")
            body = await read_body(receive, declared, self._serving_limit)
            service: Service = scope["state"]["service"]
            service.last_served_at = started
            answer = await shortcut(service, body)
        except Exception as error:
            refusal = problems.response(_as_problem(error))
            status = refusal.status_code
            await refusal(scope, receive, send)
        else:
            length = b"content-length", b"%d" % len(answer)
            await send({"type": "http.response.start", "status": 200, "headers": [_JSON, length]})
            await send({"type": "http.response.body", "body": answer})
        telemetry.latency("POST", path, status).observe(perf_counter() - started)
        return None

    async def _route(self, path: str, scope: Scope, receive: Receive, send: Send) -> None:
        started, method, status = perf_counter(), scope["method"], 0

        async def watched_send(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            scope["roles"] = self._access.roles(scope, path, dict(scope["headers"]))
            await self._app(scope, receive, watched_send)
        except Exception as error:
            if status:
                raise  # the answer has begun, so all that is left is to break the connection
            await problems.response(_as_problem(error))(scope, receive, watched_send)
        finally:
            route = getattr(scope.get("route"), "path_format", "other")
            seconds = perf_counter() - started
            known = method if method in _METHODS else "other"
            telemetry.latency(known, route, status).observe(seconds)
            _log(method, path, status, seconds)


def _route_path(scope: Scope) -> str:
    """The path as the router reads it: without the prefix under which a proxy serves the app."""
    path: str = scope["path"]
    root = scope.get("root_path")
    return path.removeprefix(root) if root and f"{path}/".startswith(f"{root}/") else path


def _as_problem(error: Exception) -> Problem:
    if isinstance(error, Problem):
        return error
    logger.error("A request failed.", exc_info=error)
    return Problem("internal_error", "The service failed. Its log has the cause; please report it.")


def _log(method: str, path: str, status: int, seconds: float) -> None:
    fields = {"method": method, "path": path[:300], "status": status, "seconds": round(seconds, 4)}
    level = logging.DEBUG if method in ("GET", "HEAD") and status < 400 else logging.INFO
    logger.log(level, "%s %s %d", method, path[:300], status, extra={"fields": fields})
