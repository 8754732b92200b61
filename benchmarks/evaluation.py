"""`/evaluate` against Polars and vw-estimators: python -m benchmarks.evaluation [PART…]"""

import argparse
import csv
import json
import math
import statistics
import tempfile
import time
from contextlib import closing
from functools import partial
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks import harness

ROWS = 10_000_000
ACTIONS = 1_000
USERS = 100_000
ROWS_PER_WRITE = 500_000
PARTS = ("polars", "vw", "memory")


def write_log(path: Path, rows: int = ROWS) -> None:
    """A seeded CSV of clicks with one target. Its event ids make `/evaluate` look for repeats."""
    random = np.random.default_rng(0)
    click_rates = 0.1 * 0.99 ** np.arange(1, ACTIONS + 1)
    target = np.exp(50 * click_rates) / np.exp(50 * click_rates).sum()
    logging = np.sqrt(target) / np.sqrt(target).sum()
    with path.open("wb") as file:
        for start in range(0, rows, ROWS_PER_WRITE):
            size = min(ROWS_PER_WRITE, rows - start)
            actions = random.choice(ACTIONS, size, p=logging)
            pl.select(
                event_id=pl.format("e{}", pl.int_range(start, start + size)),
                context=pl.format("u{}", pl.Series(random.integers(USERS, size=size))),
                action=pl.format("item-{}", pl.Series(actions)),
                propensity=pl.Series(logging[actions]),
                reward=pl.Series(random.random(size) < click_rates[actions], dtype=pl.Int8),
                target_candidate=pl.Series(target[actions]),
            ).write_csv(file, include_header=start == 0, float_precision=8)


def over_http(client, path):
    """Each contender gives its IPW estimate, so that they can be seen to do the same work."""
    # The client shares the service's cores, so the kernel sends the file, with no copy in Python.
    address = client.base_url
    with closing(HTTPConnection(address.host, address.port)) as http, path.open("rb") as file:
        http.request("POST", "/evaluate", headers={"content-length": str(path.stat().st_size)})
        http.sock.sendfile(file)
        answer = json.load(http.getresponse())
    if "targets" not in answer:
        raise RuntimeError(f"the log was refused: {answer}")
    return answer["targets"]["candidate"]["ipw"]["estimate"]


def bare_polars(path):
    term = pl.col("target_candidate") / pl.col("propensity") * pl.col("reward")
    return pl.scan_csv(path).select(term.mean()).collect().item()


def vw_estimators(path):
    from estimators.bandits import gaussian, ips, snips

    plain, normalised, interval = ips.Estimator(), snips.Estimator(), gaussian.Interval()
    with path.open(newline="") as file:
        rows = csv.reader(file)
        next(rows)
        for _, _, _, propensity, reward, target in rows:
            example = float(propensity), float(reward), float(target)
            plain.add_example(*example)
            normalised.add_example(*example)
            interval.add_example(*example)
    normalised.get()
    interval.get()
    return plain.get()


def race(contenders, rounds):
    """Each contender's seconds, round by round."""
    estimates = []

    def timed(contender):
        started = time.perf_counter()
        estimates.append(contender())
        return time.perf_counter() - started

    cases = {name: partial(timed, contender) for name, contender in contenders.items()}
    seconds = harness.interleave(cases, rounds)
    if not math.isclose(min(estimates), max(estimates), rel_tol=1e-9):
        raise RuntimeError(f"the estimates differ, so the figure is void: {estimates}")
    return seconds.values()


def speed(path, options):
    print("| Seconds | Seconds | Ratio (range) |\n|---|---|--:|")

    def report(first, first_seconds, second, second_seconds):
        print(
            f"| {first} {statistics.median(first_seconds):.2f} "
            f"| {second} {statistics.median(second_seconds):.2f} "
            f"| {harness.median_ratio(first_seconds, second_seconds)} |",
            flush=True,
        )

    with harness.service() as service, service.client() as client:
        ours = partial(over_http, client, path)
        if "polars" in options.parts:
            contenders = {"ours": ours, "polars": partial(bare_polars, path)}
            race(contenders, 1)  # warm up
            mine, theirs = race(contenders, options.rounds)
            report("/evaluate", mine, "Polars scan and mean", theirs)
        if "vw" in options.parts:
            ours()  # warm up
            contenders = {"ours": ours, "vw": partial(vw_estimators, path)}
            mine, theirs = race(contenders, options.rival_rounds)
            report("vw-estimators", theirs, "/evaluate", mine)


def peak_memory(path):
    """In a fresh service, so that no larger log has been through it."""
    with (
        harness.service() as service,
        service.client() as client,
        harness.PeakMemory(service.process.pid) as peak,
    ):
        over_http(client, path)
    return peak


def memory(paths, rounds):
    cases = {rows: partial(peak_memory, path) for rows, path in paths.items()}
    print("\n| Rows | Peak MB, largest process | Peak MB, all processes |\n|--:|--:|--:|")
    for rows, peaks in harness.interleave(cases, rounds).items():
        largest = statistics.median(peak.largest_mb for peak in peaks)
        total = statistics.median(peak.total_mb for peak in peaks)
        print(f"| {rows:,} | {largest:.0f} | {total:.0f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", default=PARTS, help=", ".join(PARTS))
    parser.add_argument("--rows", type=int, default=ROWS)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--rival-rounds", type=int, default=3, help="for vw-estimators and memory")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    rows = options.rows
    sizes = (rows // 10, rows, 2 * rows) if "memory" in options.parts else (rows,)
    with tempfile.TemporaryDirectory() as folder:
        paths = {size: Path(folder, f"{size}.csv") for size in sizes}
        for size, path in paths.items():
            write_log(path, size)
        print(f"{rows:,} rows, {paths[rows].stat().st_size / 1e6:,.0f} MB\n")
        if {"polars", "vw"} & set(options.parts):
            speed(paths[rows], options)
        if "memory" in options.parts:
            memory(paths, options.rival_rounds)


if __name__ == "__main__":
    main()
