"""What the benchmarks share: a throwaway service, wrk on loopback, interleaving and memory."""

import json
import statistics
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TypeVar

import psutil

from app.launch import ServiceProcess

T = TypeVar("T")

CONNECTIONS = 32
WRK_SCRIPT = Path(__file__).with_name("load.lua")


@contextmanager
def service(
    kind: type[ServiceProcess] = ServiceProcess, **settings: object
) -> Iterator[ServiceProcess]:
    with tempfile.TemporaryDirectory() as folder, kind(Path(folder), **settings) as running:
        yield running


@dataclass(frozen=True)
class Load:
    requests: int
    per_second: float
    p50_ms: float
    p99_ms: float
    worker_us: float = 0.0  # of processor time, for each request


def wrk(url: str, bodies: Path, seconds: int, pause_ms: float = 0) -> Load:
    """POST random lines of `bodies`. `pause_ms` is each connection's mean idle time."""
    command = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "--timeout=10s", "-s", WRK_SCRIPT]
    output = subprocess.run(
        [*command, url, "--", bodies, str(pause_ms)], capture_output=True, text=True, check=True
    ).stdout
    result = json.loads(output.splitlines()[-1])
    if result.pop("errors"):
        raise RuntimeError(f"some requests to {url} failed, so the figure is void:\n{output}")
    return Load(**result)


def interleave(cases: Mapping[str, Callable[[], T]], rounds: int) -> dict[str, list[T]]:
    """Run every case once a round, so that a slow minute of the machine hits them all alike."""
    results: dict[str, list[T]] = {name: [] for name in cases}
    for _ in range(rounds):
        for name, case in cases.items():
            results[name].append(case())
    return results


def median_ratio(ours: list[float], theirs: list[float]) -> str:
    """The median of the rounds' ratios, and their range."""
    ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f}–{max(ratios):.2f})"


class PeakMemory:
    """The most resident memory, in MB, of a process and its Python children, sampled in a block.

    `largest_mb` is one process's and `total_mb` their sum. The embedded store is left out.
    """

    def __init__(self, pid: int) -> None:
        self._root = psutil.Process(pid)
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._sample)
        self.largest_mb = self.total_mb = 0.0

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()

    def _sample(self) -> None:
        while not self._done.wait(0.05):
            with suppress(psutil.Error):
                family = [self._root, *self._root.children(recursive=True)]
                sizes = [p.memory_info().rss / 1e6 for p in family if "valkey" not in p.name()]
                self.largest_mb = max(self.largest_mb, *sizes)
                self.total_mb = max(self.total_mb, sum(sizes))
