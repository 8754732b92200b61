"""Time and memory of loading estimates: python -m benchmarks.bulk_load [--rounds 3]"""

import argparse
import statistics
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks import harness, workload

ACTIONS = 100
SIZES = (1_000_000, 3_000_000, 10_000_000)


def load(path):
    with harness.service() as service, service.client() as client:
        workload.create(client, "home", workload.contexts_table(1, 1))  # starts the job process
        with harness.PeakMemory(service.process.pid) as memory, path.open("rb") as file:
            started = time.perf_counter()
            client.post("/experiments/home/contexts", content=file, timeout=600).raise_for_status()
            seconds = time.perf_counter() - started
        return seconds, memory.total_mb


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    with tempfile.TemporaryDirectory() as folder:
        cases = {}
        for rows in SIZES:
            path = Path(folder, f"{rows}.csv")
            table = workload.contexts_table(rows // ACTIONS, ACTIONS)
            table.sample(fraction=1, shuffle=True, seed=0).write_csv(path, float_precision=6)
            cases[rows] = partial(load, path)
        results = harness.interleave(cases, parser.parse_args().rounds)
    print("| Rows, shuffled | Seconds | Seconds a million | Peak MB, all processes |")
    print("|--:|--:|--:|--:|")
    for rows, runs in results.items():
        seconds, peak = statistics.median(run[0] for run in runs), max(run[1] for run in runs)
        print(f"| {rows:,} | {seconds:.1f} | {seconds / rows * 1e6:.2f} | {peak:.0f} |")


if __name__ == "__main__":
    main()
