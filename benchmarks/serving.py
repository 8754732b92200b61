"""`/act` against an empty route: python -m benchmarks.serving [--rounds 5] [--seconds 4] [CASE…]"""

import argparse
import json
import statistics
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from app.launch import ServiceProcess
from benchmarks import harness, workload
from benchmarks.yardsticks import Yardsticks

BATCH = 100
COLD_CONTEXTS = 100_000
# case: what it is divided by
THROUGHPUT = {
    "everysec": "empty",
    "always": "empty",
    "100,000 actions": "100 actions",
    "cold": "empty",
    "exclusions": "empty",
    "inline": "empty",
    "batch": "everysec",
    "archiving": "empty",
    "plain": "empty",
    "vw": "empty",
}


@dataclass
class Case:
    """Requests for one route. Every run checks that what was answered was also stored."""

    service: ServiceProcess
    path: str
    bodies: Path
    experiment: str | None
    decisions_per_request: int = 1

    def run(self, seconds, pause_ms=0.0):
        before = self._stored()
        load = harness.wrk(self.service.url + self.path, self.bodies, seconds, pause_ms)
        self._settle()
        if self.experiment and self._stored() - before < load.requests * self.decisions_per_request:
            raise RuntimeError(f"{self.experiment} answered more decisions than it stored")
        return load

    def pause_for_half_load(self, full_per_second):
        pause_ms = 2000 * harness.CONNECTIONS / full_per_second
        for _ in range(3):  # each connection's cycle is its pause plus its wait for the answer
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
    """Each case has a service of its own, made when it is first asked for."""

    def __init__(self, stack: ExitStack):
        self._stack = stack
        self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self._yardsticks = stack.enter_context(harness.service(Yardsticks, fsync="everysec"))

    def make(self, name) -> Case:
        random = np.random.default_rng(0)
        match name:
            case "empty" | "plain" | "vw":
                path = "/act" if name == "empty" else f"/{name}"
                bodies = self._file(name, [{"experiment": "home", "context": "u1"}])
                return Case(self._yardsticks, path, bodies, None)
            case "everysec" | "always":
                return self._served(name, 1000, [{}], fsync=name)
            case "100 actions" | "100,000 actions":
                return self._served(name, int(name.split()[0].replace(",", "")), [{}])
            case "cold":
                requests = [{"context": f"u{n}"} for n in range(COLD_CONTEXTS)]
                # No cache at all, so that no round finds what an earlier one left.
                return self._served(name, 100, requests, contexts=COLD_CONTEXTS, cache_bytes=0)
            case "exclusions":
                draws = (random.choice(1000, 20, replace=False) for _ in range(2000))
                requests = [{"exclude": [f"item-{n}" for n in draw]} for draw in draws]
                return self._served(name, 1000, requests)
            case "inline":
                draws = (random.beta(1, 30, 100).round(6) for _ in range(2000))
                requests = [{"estimates": {f"item-{n}": e for n, e in enumerate(d)}} for d in draws]
                return self._served(name, 0, requests)
            case "batch":
                return self._served(name, 1000, [{}], batch=BATCH)
            case "archiving":
                return self._served(name, 1000, [{}], window=1, archive_interval_seconds=0.5)
        raise SystemExit(f"There is no case {name!r}. Choose from {', '.join(THROUGHPUT)}, p99.")

    def _served(self, name, actions, requests, contexts=1, batch=0, window=600, **settings):
        settings = {"fsync": "everysec", "deadline_ms": 5000, **settings}
        service = self._stack.enter_context(harness.service(**settings))
        experiment = "".join(filter(str.isalnum, name))
        with service.client() as client:
            if actions:
                table = workload.contexts_table(contexts, actions)
                workload.create(client, experiment, table, window)
            else:
                workload.create(client, experiment, targets=workload.TARGETS_ON_ESTIMATES)
        bodies = [{"experiment": experiment, "context": "u0", **request} for request in requests]
        if batch:
            bodies = [{"requests": bodies * batch}]
        path = "/act/batch" if batch else "/act"
        return Case(service, path, self._file(experiment, bodies), experiment, batch or 1)

    def _file(self, name, bodies):
        path = self._folder / f"{name}.jsonl"
        path.write_text("".join(json.dumps(body) + "\n" for body in bodies))
        return path


def throughput(cases, names, rounds, seconds):
    def rate(case):
        return lambda: case.run(seconds).per_second * case.decisions_per_request

    rates = harness.interleave({name: rate(case) for name, case in cases.items()}, rounds)
    print("| Case | Decisions a second | Ratio (range) | To |\n|---|--:|--:|---|")
    for name, measured in rates.items():
        base = THROUGHPUT.get(name) if name in names else None
        ratio = harness.median_ratio(measured, rates[base]) if base else ""
        print(f"| {name} | {statistics.median(measured):,.0f} | {ratio} | {base or ''} |")
    return {name: statistics.median(measured) for name, measured in rates.items()}


def latency(cases, full, rounds, seconds):
    def at_half_load(name):
        pause_ms = cases[name].pause_for_half_load(full[name])
        return lambda: cases[name].run(seconds, pause_ms)

    runs = {name: at_half_load(name) for name in ("empty", "everysec", "always")}
    loads = harness.interleave(runs, rounds)
    p99 = {name: [load.p99_ms for load in each] for name, each in loads.items()}
    print(
        "\n| Case | Share of its full load | p50 ms | p99 ms | p99 ratio |\n|---|--:|--:|--:|--:|"
    )
    for name, each in loads.items():
        share = statistics.median(load.per_second for load in each) / full[name]
        p50 = statistics.median(load.p50_ms for load in each)
        ratio = harness.median_ratio(p99[name], p99["empty"])
        print(
            f"| {name} | {share:.2f} | {p50:.2f} | {statistics.median(p99[name]):.2f} | {ratio} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE", default=[*THROUGHPUT, "p99"])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=4)
    options = parser.parse_args()
    names = [name for name in options.names if name != "p99"]
    if "p99" in options.names:
        names += ["everysec", "always"]
    needed = dict.fromkeys(n for name in names for n in (THROUGHPUT.get(name, name), name))
    with ExitStack() as stack:
        maker = Cases(stack)
        cases = {name: maker.make(name) for name in needed}
        for case in cases.values():
            case.run(1)  # warm up
        full = throughput(cases, names, options.rounds, options.seconds)
        if "p99" in options.names:
            latency(cases, full, options.rounds, options.seconds)


if __name__ == "__main__":
    main()
