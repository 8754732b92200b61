"""The console and the API reference. They are public: the data they show needs the key."""

from pathlib import Path

from fastapi import FastAPI, Request
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from propensity.report import style as report_style

FOLDER = Path(__file__).parents[2] / "console"

_OWN_FILES_ONLY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'"
)
# With Trusted Types and no policy, the browser refuses innerHTML and its like.
CONSOLE_POLICY = (
    f"{_OWN_FILES_ONLY}; style-src 'self'; img-src 'self'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)
DOCS_POLICY = f"{_OWN_FILES_ONLY}; style-src 'self'; img-src 'self' data:"


def add_console(app: FastAPI) -> None:
    def add_page(path: str, file: Path, policy: str) -> None:
        async def send(_: Request) -> FileResponse:
            return FileResponse(file, headers={"Content-Security-Policy": policy})

        app.add_route(path, send, name=file.name, include_in_schema=False)

    add_page("/", FOLDER / "index.html", CONSOLE_POLICY)
    add_page("/docs", FOLDER / "docs.html", DOCS_POLICY)
    app.mount("/static/report", StaticFiles(directory=report_style.FOLDER))
    app.mount("/static/swagger", StaticFiles(packages=[("fastapi_swagger", "resources")]))
    app.mount("/static", StaticFiles(directory=FOLDER / "static"))
    app.add_middleware(BrowserHeaders)


class BrowserHeaders:
    """No HTML leaves without a policy. The report's is the default, as it is the strictest."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers["X-Content-Type-Options"] = "nosniff"
                if "etag" in headers:  # a file: an upgrade must not mix old modules with new
                    headers["Cache-Control"] = "no-cache"
                if headers.get("content-type", "").startswith("text/html"):
                    policy = headers.get("content-security-policy", report_style.POLICY)
                    headers["Content-Security-Policy"] = f"{policy}; frame-ancestors 'none'"
            await send(message)

        await self._app(scope, receive, send_with_headers)
