"""The time and memory of joins: python -m benchmarks.outcomes [--rows N] [--rounds N]

Each contender runs in a process of its own. Ours checks every cell and works out the whole result;
Polars' own join only takes the mean, so it is the least that a design built on it could cost.
"""

import argparse
import json
import math
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks import harness
from propensity import evaluate

ROWS = 10_000_000
ROWS_PER_WRITE = 250_000
USERS, ACTIONS = 100_000, 10
BUDGET = {"POLARS_OOC_MEMORY_BUDGET_MB": "200"}  # past which Polars' own operators use the disk


def write_tables(folder, rows):
    """`some` has a click for a tenth of the decisions, and `all` a row for each, in any order."""
    random = np.random.default_rng(0)
    order, clicks = random.permutation(rows), random.random(rows) < 0.1

    def ids(numbers):
        return pl.format("event-{}", pl.Series(numbers + 10**12))

    for start in range(0, rows, ROWS_PER_WRITE):
        numbers = np.arange(start, min(start + ROWS_PER_WRITE, rows))
        shuffled = order[numbers]
        log = pl.select(
            event_id=ids(numbers),
            context=pl.format("u{}", pl.Series(random.integers(USERS, size=len(numbers)))),
            action=pl.format("a{}", pl.Series(random.integers(ACTIONS, size=len(numbers)))),
            propensity=1 / ACTIONS,
            target_new=pl.Series(random.uniform(0, 2 / ACTIONS, len(numbers)).round(6)),
        )
        outcomes = pl.select(event_id=ids(shuffled), click=pl.Series(clicks[shuffled], dtype=int))
        tables = {
            "decisions": log,
            "joined": log.with_columns(click=pl.Series(clicks[numbers], dtype=int)),
            "some": outcomes.filter(pl.col("click") == 1),
            "all": outcomes,
        }
        for name, part in tables.items():
            with (folder / f"{name}.csv").open("ab") as file:
                part.write_csv(file, include_header=start == 0)
    cells = np.arange(USERS * ACTIONS)
    pl.select(
        context=pl.format("u{}", pl.Series(cells // ACTIONS)),
        action=pl.format("a{}", pl.Series(cells % ACTIONS)),
        probability=pl.Series(random.dirichlet(np.ones(ACTIONS), USERS).ravel()),
    ).write_csv(folder / "target.csv")


def ours(folder, table):
    if table == "none":
        return estimate_of(evaluate(folder / "joined.csv", unit="row"), "new")
    if table == "target":
        result = evaluate(folder / "joined.csv", target=folder / "target.csv", unit="row")
        return estimate_of(result, "target")
    outcomes = folder / f"{table}.csv"
    result = evaluate(folder / "decisions.csv", outcomes=outcomes, unit="row")
    return estimate_of(result, "new")


def estimate_of(result, target):
    return result.to_dict()["targets"][target]["ipw"]["estimate"]


def streamed(folder, table):
    """One query on Polars' streaming engine."""
    target = "probability" if table == "target" else "target_new"
    rows = pl.scan_csv(folder / ("joined.csv" if table in ("none", "target") else "decisions.csv"))
    if table != "none":
        keys = ["context", "action"] if table == "target" else ["event_id"]
        rows = rows.join(pl.scan_csv(folder / f"{table}.csv"), on=keys, how="left")
    term = pl.col(target) / pl.col("propensity") * pl.col("click").fill_null(0)
    return rows.select(term.mean()).collect(engine="streaming").item()


CONTENDERS = {
    "Propensity": (ours, {}),
    "Polars' streaming join": (streamed, {}),
    "The same within 200 MB": (streamed, BUDGET),
}
TABLES = {
    "none": "No join",
    "some": "Outcomes for a tenth",
    "all": "Outcomes for all",
    "target": f"A target table of {USERS * ACTIONS:,} rows",
}


def measure(contender, folder, table):
    """In the child process."""
    start = time.perf_counter()
    estimate = CONTENDERS[contender][0](Path(folder), table)
    seconds = time.perf_counter() - start
    print(json.dumps([estimate, seconds, time.process_time(), peak_mb()]))


def peak_mb():
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux, getrusage would also count what the parent held when it forked.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def in_a_process(contender, folder, table):
    command = [sys.executable, "-m", "benchmarks.outcomes", "--child", contender, folder, table]
    env = os.environ | CONTENDERS[contender][1] | {"POLARS_OOC_SPILL_DIR": folder}
    return json.loads(subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=ROWS)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        measure(*arguments.child)
        return
    print(f"{arguments.rows:,} decisions in CSV: seconds, processor seconds and peak MB\n")
    print("| Table | " + " | ".join(CONTENDERS) + " |\n|---|" + "--:|" * len(CONTENDERS))
    with tempfile.TemporaryDirectory() as folder:
        write_tables(Path(folder), arguments.rows)
        for table, title in TABLES.items():
            cases = {name: partial(in_a_process, name, folder, table) for name in CONTENDERS}
            results = harness.interleave(cases, arguments.rounds).values()
            estimates = [run[0] for runs in results for run in runs]
            if not math.isclose(min(estimates), max(estimates), rel_tol=1e-9):
                raise RuntimeError(f"the estimates differ, so the figures are void: {estimates}")
            medians = (map(statistics.median, zip(*runs, strict=True)) for runs in results)
            cells = (f"{wall:.1f}, {cpu:.1f}, {mb:,.0f}" for _, wall, cpu, mb in medians)
            print(f"| {title} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
