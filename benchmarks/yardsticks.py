"""The limit for `/act`: a bare ASGI app on the same uvicorn, which parses the body and no more."""

import os
import sys

import msgspec

from app.commands.serve import run_server
from app.launch import ServiceProcess

START = {"type": "http.response.start", "status": 200, "headers": [(b"content-length", b"2")]}
BODY = {"type": "http.response.body", "body": b"{}"}


class Limit(ServiceProcess):
    command = (sys.executable, "-m", "benchmarks.yardsticks")


async def app(scope, receive, send):
    if scope["type"] == "lifespan":
        for _ in ("startup", "shutdown"):
            await send({"type": (await receive())["type"] + ".complete"})
        return
    body, more = b"", True
    while more:
        message = await receive()
        body, more = body + message.get("body", b""), message.get("more_body", False)
    if body:
        msgspec.json.decode(body)
    await send(START)
    await send(BODY)


if __name__ == "__main__":
    run_server("benchmarks.yardsticks:app", "127.0.0.1", int(os.environ["PROPENSITY_PORT"]), 1)
