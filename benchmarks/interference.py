"""`/act` at half load beside a large evaluation: python -m benchmarks.interference [--rounds 5]"""

import argparse
import gzip
import shutil
import statistics
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import product
from pathlib import Path

from benchmarks import evaluation, harness
from benchmarks.serving import Cases


def evaluate(service, log):
    with service.client() as client:
        evaluation.over_http(client, log)


def while_evaluating(case, log, load):
    """One evaluation follows another, upload included, for as long as the load lasts."""
    done = threading.Event()

    def keep_evaluating():
        while not done.is_set():
            evaluate(case.service, log)

    with ThreadPoolExecutor(1) as beside:
        evaluations = beside.submit(keep_evaluating)
        try:
            return load()
        finally:
            done.set()
            evaluations.result()


def compare(name, case, log, options):
    evaluate(case.service, log)  # starts the job process
    full = statistics.median(case.run(2).per_second for _ in range(3))
    load = partial(case.run, options.seconds, case.pause_for_half_load(full))
    runs = {"quiet": load, "busy": partial(while_evaluating, case, log, load)}
    quiet, busy = harness.interleave(runs, options.rounds).values()
    shares = (statistics.median(run.per_second for run in each) / full for each in (quiet, busy))
    before, during = ([run.p99_ms for run in each] for each in (quiet, busy))
    print(
        f"| {name}, {log.name} | {', '.join(f'{share:.2f}' for share in shares)} "
        f"| {statistics.median(before):.2f} | {statistics.median(during):.2f} "
        f"| {harness.median_ratio(during, before)} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="FSYNC", default=["everysec", "always"])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=8)
    parser.add_argument("--rows", type=int, default=evaluation.ROWS)
    options = parser.parse_args()
    print("| Case | Shares of full load | Quiet p99 ms | p99 ms while evaluating | Ratio (range) |")
    print("|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        evaluation.write_log(plain := Path(folder, "log.csv"), options.rows)
        # A packed log arrives at once, so its evaluation does not wait for the upload.
        packed = Path(folder, "log.csv.gz")
        with plain.open("rb") as source, gzip.open(packed, "wb", compresslevel=1) as copy:
            shutil.copyfileobj(source, copy)
        for name, log in product(options.names, (plain, packed)):
            with ExitStack() as stack:
                compare(name, Cases(stack).make(name), log, options)


if __name__ == "__main__":
    main()
