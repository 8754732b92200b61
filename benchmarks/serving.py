"""`/act` against its limit: python -m benchmarks.serving [--rounds 5] [--seconds 4] [CASE…]

The limit is a bare ASGI app that parses the same bodies. `--quick` takes about four minutes.
"""

import argparse
import json
import statistics
import tempfile
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cache, partial
from math import ceil
from pathlib import Path

import numpy as np
import psutil

from app.launch import ServiceProcess
from app.serving.request_sample import FLUSH_SECONDS, WHILE_FILLING
from app.store.sample import MAX_REQUESTS
from benchmarks import harness, workload
from benchmarks.yardsticks import Limit


@dataclass(frozen=True)
class Setup:
    title: str
    requests: str = "plain"  # see `requests_of`
    spec: Mapping = field(default_factory=dict)
    actions: int = 1000  # of each stored context
    contexts: int = 1
    settings: Mapping = field(default_factory=dict)
    batch: int = 0


PAGE, SAFE = workload.PAGE, workload.SAFE_PAGE
MAIN = {
    "everysec": Setup("One action, stored context"),
    "maps": Setup("One action, 500 inline candidates as maps", "maps"),
    "arrays": Setup("One action, 500 inline candidates as arrays", "arrays"),
    "page": Setup("A page of ten, stored context", spec=PAGE),
    "page-maps": Setup("A page of ten, inline as maps", "maps", PAGE),
    "page-arrays": Setup("A page of ten, inline as arrays", "arrays", PAGE),
    "safe-maps": Setup("The same with `min_value_ratio`, as maps", "maps", SAFE),
    "safe-arrays": Setup("The same with `min_value_ratio`, as arrays", "arrays", SAFE),
}
SETUPS = MAIN | {
    "always": Setup("One action, stored, `--fsync always`", settings={"fsync": "always"}),
    "archiving": Setup(
        "One action, stored, while the archiver moves every row",
        spec={"window_seconds": 1},
        settings={"archive_interval_seconds": 0.5},
    ),
    "large": Setup("One action, a stored context of 100,000 actions", actions=100_000),
    # No cache at all, so that no round finds what an earlier one left.
    "cold": Setup(
        "One action, any of 100,000 contexts of 100 actions, no cache",
        "any",
        actions=100,
        contexts=100_000,
        settings={"cache_bytes": 0},
    ),
    "exclusions": Setup("One action, stored, 20 exclusions", "exclusions"),
    "batch": Setup("`/act/batch` of 100, stored", batch=100),
}
ARRAYS_TO_MAPS = {"arrays": "maps", "page-arrays": "page-maps", "safe-arrays": "safe-maps"}
AT_HALF_LOAD = ("page", "page-maps", "page-arrays")


@cache
def requests_of(kind):
    random = np.random.default_rng(0)
    match kind:
        case "maps" | "arrays":
            return [workload.candidates(random, kind) for _ in range(300)]
        case "any":
            return [{"context": f"u{n}"} for n in range(SETUPS["cold"].contexts)]
        case "exclusions":
            draws = (random.choice(1000, 20, replace=False) for _ in range(2000))
            return [{"exclude": [f"item-{n}" for n in draw]} for draw in draws]
    return [{}]


@dataclass
class Case:
    """Requests for one route. Every run checks that what was answered was also stored."""

    service: ServiceProcess
    path: str
    bodies: Path
    experiment: str | None
    decisions_per_request: int = 1
    is_inline: bool = False

    def run(self, seconds, pause_ms=0.0):
        worker = psutil.Process(self.service.process.pid)
        before, cpu_before = self._stored(), sum(worker.cpu_times()[:2])
        load = harness.wrk(self.service.url + self.path, self.bodies, seconds, pause_ms)
        cpu_us = (sum(worker.cpu_times()[:2]) - cpu_before) / load.requests * 1e6
        self._settle()
        if self.experiment and self._stored() - before < load.requests * self.decisions_per_request:
            raise RuntimeError(f"{self.experiment} answered more decisions than it stored")
        return replace(load, worker_us=cpu_us)

    def warm_up(self):
        self.run(1)
        if self.is_inline:  # a new experiment fills its sample for planning in its first seconds
            self.run(ceil(MAX_REQUESTS / WHILE_FILLING * FLUSH_SECONDS))

    def pause_for_half_load(self, full_per_second):
        pause_ms = 2000 * harness.CONNECTIONS / full_per_second
        for _ in range(2):  # each connection's cycle is its pause plus its wait for the answer
            cycle_ms = 1000 * harness.CONNECTIONS / self.run(1, pause_ms).per_second
            pause_ms += 2000 * harness.CONNECTIONS / full_per_second - cycle_ms
        return pause_ms

    def _stats(self):
        with self.service.client() as client:
            return client.get(f"/experiments/{self.experiment}/stats").raise_for_status().json()

    def _stored(self):
        return self.experiment and (stats := self._stats())["open"] + stats["closed"]

    def _settle(self):
        """Let the archiver and the store's log rewrite finish, or they would slow the next case."""
        while self.experiment == "archiving" and self._stats()["archived"] < self._stored():
            time.sleep(0.2)
        family = psutil.Process(self.service.process.pid).children
        while sum("valkey" in child.name() for child in family(recursive=True)) > 1:
            time.sleep(0.2)


class Cases:
    """Each case has a service of its own."""

    def __init__(self, stack: ExitStack):
        self._stack = stack
        self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))

    def make(self, name) -> Case:
        setup = SETUPS[name]
        settings = {"fsync": "everysec", "deadline_ms": 5000, **setup.settings}
        service = self._stack.enter_context(harness.service(**settings))
        table = None
        if setup.requests not in ("maps", "arrays"):
            table = workload.contexts_table(setup.contexts, setup.actions)
        with service.client() as client:
            # So long that no decision closes, and no archiver runs, while another case is timed.
            workload.create(client, name, table, **{"window_seconds": 86_400, **setup.spec})
        bodies = [{"experiment": name, "context": "u0", **r} for r in requests_of(setup.requests)]
        if setup.batch:
            bodies = [{"requests": bodies * setup.batch}]
        file = self._folder / f"{name}.jsonl"
        file.write_text("".join(json.dumps(body) + "\n" for body in bodies))
        path = "/act/batch" if setup.batch else "/act"
        return Case(service, path, file, name, setup.batch or 1, table is None)


def share_binding(case):
    """Of the first requests, the share whose page would earn too little without the bound."""
    ratio, binding = SAFE["design"]["min_value_ratio"], []
    with case.service.client() as client:
        for request in requests_of("maps")[:50]:
            answer = client.post("/design", json=PAGE | request).raise_for_status().json()
            means = request["estimates"]
            earned = sum(exposure * means[a] for a, exposure in answer["exposure"].items())
            best = sorted(means.values(), reverse=True)[: len(answer["position_weights"])]
            binding.append(earned < ratio * np.dot(best, answer["position_weights"]))
    return np.mean(binding)


def limit_of(name):
    """Cases that send the same bodies share a limit."""
    return "limit", SETUPS[name].requests, SETUPS[name].batch


def median(loads, figure):
    return statistics.median(getattr(load, figure) for load in loads)


def ratio(ours, theirs, figure):
    return harness.median_ratio(*([getattr(x, figure) for x in loads] for loads in (ours, theirs)))


def throughput(cases, names, rounds, seconds):
    runs = harness.interleave({key: partial(c.run, seconds) for key, c in cases.items()}, rounds)
    print("| Case | Requests a second | The limit's | Share (range) | Worker µs | The limit's |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in names:
        ours, limit = runs[name], runs[limit_of(name)]
        print(
            f"| {SETUPS[name].title} | {median(ours, 'per_second'):,.0f} "
            f"| {median(limit, 'per_second'):,.0f} | {ratio(ours, limit, 'per_second')} "
            f"| {median(ours, 'worker_us'):.0f} | {median(limit, 'worker_us'):.0f} |"
        )
    print("\n| Case | Times as fast as maps (range) |\n|---|--:|")
    for arrays, maps in ARRAYS_TO_MAPS.items():
        if arrays in runs and maps in runs:
            print(f"| {SETUPS[arrays].title} | {ratio(runs[arrays], runs[maps], 'per_second')} |")
    return {key: median(loads, "per_second") for key, loads in runs.items()}


def latency(cases, names, full, rounds, seconds):
    """Each server runs at half of its own full load."""
    keys = [key for name in names for key in (limit_of(name), name)]
    pauses = {key: cases[key].pause_for_half_load(full[key]) for key in keys}
    runs = harness.interleave({k: partial(cases[k].run, seconds, pauses[k]) for k in keys}, rounds)
    print("\n| Case | Shares of full load | p50 ms | p99 ms | The limit's | Ratio (range) |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in names:
        ours, limit = runs[name], runs[limit_of(name)]
        shares = (median(runs[key], "per_second") / full[key] for key in (name, limit_of(name)))
        print(
            f"| {SETUPS[name].title} | {', '.join(f'{share:.2f}' for share in shares)} "
            f"| {median(ours, 'p50_ms'):.2f} | {median(ours, 'p99_ms'):.2f} "
            f"| {median(limit, 'p99_ms'):.2f} | {ratio(ours, limit, 'p99_ms')} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE", help=f"{', '.join(SETUPS)}, p99")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=4)
    parser.add_argument("--quick", action="store_true", help="The main cases, in 2 s turns.")
    options = parser.parse_args()
    asked = options.names or [*(MAIN if options.quick else SETUPS), "p99"]
    if unknown := set(asked) - {*SETUPS, "p99"}:
        parser.error(f"there is no case {unknown.pop()!r}; choose from {', '.join(SETUPS)}, p99")
    timed = AT_HALF_LOAD if "p99" in asked else ()
    names = [name for name in SETUPS if name in (*asked, *timed)]
    seconds = 2 if options.quick else options.seconds
    with ExitStack() as stack:
        maker, limit = Cases(stack), stack.enter_context(harness.service(Limit))
        cases = {}
        for name in names:
            case = cases[name] = maker.make(name)
            cases.setdefault(limit_of(name), Case(limit, case.path, case.bodies, None))
        if safe := [name for name in names if SETUPS[name].spec is SAFE]:
            print(f"`min_value_ratio` binds on {share_binding(cases[safe[0]]):.0%} of requests.\n")
        for case in cases.values():
            case.warm_up()
        full = throughput(cases, names, options.rounds, seconds)
        if timed:
            latency(cases, timed, full, options.rounds, seconds)


if __name__ == "__main__":
    main()
