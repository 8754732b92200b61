"""What Dask costs: python -m benchmarks.cluster [--rows N]

Twenty Parquet files with event ids and users, by day and with three metrics, in this process and
then on one and two workers. All share this machine's cores, so it shows overhead and not scaling.
"""

import argparse
import statistics
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import polars as pl
import psutil

import propensity
from benchmarks import harness
from benchmarks.evaluation import METRICS, RICH, ROWS, heading, write_log
from tests.support.answers import assert_same
from tests.support.dask_cluster import DaskCluster

FILES = 20


def write_files(folder, rows):
    write_log(whole := folder / "whole.parquet", rows, ("event_id", *RICH))
    (parts := folder / "log").mkdir()
    for n in range(FILES):
        part = pl.scan_parquet(whole).slice(n * (rows // FILES), rows // FILES)
        part.sink_parquet(parts / f"{n:02}.parquet")
    return parts


def processor_seconds():
    """Of this process, the schedulers and the workers."""
    own = psutil.Process()
    return sum(sum(each.cpu_times()[:2]) for each in (own, *own.children(recursive=True)))


def timed(log, address):
    started, before = time.perf_counter(), processor_seconds()
    answer = propensity.evaluate(log, by="day", metrics=METRICS, dask=address).to_dict()
    return time.perf_counter() - started, processor_seconds() - before, answer


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=ROWS)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        log = write_files(folder, options.rows)
        cases = {"Local": partial(timed, log, None)}
        for name, workers in (("One worker", 1), ("Two workers", 2)):
            cluster = stack.enter_context(DaskCluster(folder / f"dask-{workers}", workers))
            cases[name] = partial(timed, log, cluster.address)
        results = harness.interleave(cases, 1 + options.rounds)  # the first round warms up
    heading(f"{options.rows:,} rows", "Seconds", "Over local (range)", "Processor seconds")
    local, _, (expected, *_) = zip(*results["Local"][1:], strict=True)
    for name, rounds in results.items():
        seconds, processor, answers = zip(*rounds[1:], strict=True)
        for answer in answers:
            assert_same(answer, expected)
        times = f"{statistics.median(seconds):.2f} | {harness.median_ratio(seconds, local)}"
        print(f"| {name} | {times} | {statistics.median(processor):.2f} |")


if __name__ == "__main__":
    main()
