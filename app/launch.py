"""`propensity serve` as a child process on loopback: for the demo, the tests and the benchmarks."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import httpx

from app.settings import ENV_PREFIX
from propensity.model.errors import Unavailable

START_SECONDS = 60
STOP_SECONDS = 40


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def _require_free(port: int) -> None:
    """Or a service that is already there would pass for ours, and be written to."""
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise Unavailable(
            "port_in_use", f"Port {port} cannot be used: {reason}. Choose another."
        ) from None


class ServiceProcess:
    """Its settings are the keywords given. The caller's own PROPENSITY_ variables are left out,
    so that a throwaway service can never reach a real Redis or archive."""

    # -P keeps another `app` package in the working folder from being imported.
    command: Sequence[str] = (sys.executable, "-P", "-m", "app", "serve")

    def __init__(self, folder: Path, port: int | None = None, **settings: object) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.port = port or free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.log_path = folder / f"service-{self.port}.log"
        self.settings = {"port": self.port, "data_dir": folder / "data", **settings}

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self, wait_for: str = "/readyz") -> Self:
        _require_free(self.port)
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(ENV_PREFIX)}
        own = {ENV_PREFIX + name.upper(): str(value) for name, value in self.settings.items()}
        with self.log_path.open("ab") as log:
            self.process = subprocess.Popen(
                self.command, env=inherited | own, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        try:
            self._wait_for(wait_for)
        except BaseException:
            self.stop()
            raise
        return self

    def stop(self) -> int:
        self.process.terminate()
        try:
            return self.process.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self.process.kill()
            return self.process.wait()

    def client(self, key: str | None = None) -> httpx.Client:
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        return httpx.Client(base_url=self.url, headers=headers, timeout=120, trust_env=False)

    def log(self) -> str:
        return self.log_path.read_text(errors="replace")

    def _wait_for(self, path: str) -> None:
        deadline = time.monotonic() + START_SECONDS
        with self.client() as client:
            while self.process.poll() is None and time.monotonic() < deadline:
                try:
                    if client.get(path, timeout=5).is_success:
                        return
                except httpx.TransportError:
                    pass
                time.sleep(0.05)
        raise Unavailable("service_failed", f"The service did not start: {self.log()[-2000:]}")
