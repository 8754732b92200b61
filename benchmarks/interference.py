"""`/act` at half load beside a large evaluation: python -m benchmarks.interference [--rounds 5]"""

import argparse
import json
import statistics
import subprocess
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from benchmarks import evaluation, harness
from benchmarks.serving import Cases


def evaluate(url, log):
    command = ["curl", "-sS", "--fail-with-body", "--noproxy", "*", "-X", "POST", "-T", log]
    answer = subprocess.run([*command, f"{url}/evaluate"], capture_output=True, check=True).stdout
    if json.loads(answer)["rows"] != evaluation.ROWS:
        raise RuntimeError("the evaluation missed some rows, so the figure is void")


def while_evaluating(case, log, load):
    """One evaluation follows another, upload included, for as long as the load lasts."""
    done = threading.Event()

    def keep_evaluating():
        while not done.is_set():
            evaluate(case.service.url, log)

    with ThreadPoolExecutor(1) as beside:
        evaluations = beside.submit(keep_evaluating)
        try:
            return load()
        finally:
            done.set()
            evaluations.result()


def compare(name, case, log, options):
    evaluate(case.service.url, log)  # starts the job process
    full = statistics.median(case.run(2).per_second for _ in range(3))
    load = partial(case.run, options.seconds, case.pause_for_half_load(full))
    runs = {"quiet": load, "busy": partial(while_evaluating, case, log, load)}
    quiet, busy = harness.interleave(runs, options.rounds).values()
    shares = (statistics.median(run.per_second for run in each) / full for each in (quiet, busy))
    before, during = ([run.p99_ms for run in each] for each in (quiet, busy))
    print(
        f"| {name} | {', '.join(f'{share:.2f}' for share in shares)} "
        f"| {statistics.median(before):.2f} | {statistics.median(during):.2f} "
        f"| {harness.median_ratio(during, before)} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="FSYNC", default=["everysec", "always"])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=8)
    options = parser.parse_args()
    print("| Case | Shares of full load | Quiet p99 ms | p99 ms while evaluating | Ratio (range) |")
    print("|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        evaluation.write_log(log := Path(folder, "log.csv"))
        for name in options.names:
            with ExitStack() as stack:
                compare(name, Cases(stack).make(name), log, options)


if __name__ == "__main__":
    main()
