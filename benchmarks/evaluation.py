"""The time and memory of an evaluation: python -m benchmarks.evaluation [PART…] [--rows N]

formats   /evaluate, upload included, against a bare Polars scan of the same file
features  a million users, by=day and three metrics, against the same file evaluated plainly
frames    propensity.evaluate on a frame, against the frame's Parquet file
memory    the service's peak, at --rows and at ten times as many
"""

import argparse
import json
import math
import statistics
import tempfile
import time
from contextlib import closing, contextmanager
from functools import partial
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq

import propensity
from benchmarks import harness

ROWS = 10_000_000
ACTIONS = 1_000
CONTEXTS = 100_000
USERS = 1_000_000
DAYS = 30
ROWS_PER_WRITE = 250_000
METRICS = ("revenue", "dwell", "basket")

PLAIN = ("context", "action", "propensity", "reward", "target_candidate")
WITH_IDS = ("event_id", *PLAIN)  # which an evaluation searches for repeats
RICH = ("time", "user_id", *PLAIN[1:], *METRICS)
FEATURES = f"by=day&metrics={','.join(METRICS)}"
SCANS = {".csv": pl.scan_csv, ".parquet": pl.scan_parquet, ".jsonl": pl.scan_ndjson}


def parts_of_log(rows, columns, varied):
    """A seeded log of clicks with one target.

    Each action has one propensity, which Parquet keeps in a dictionary. With `varied`, every row
    has probabilities of its own, as where rankers score on line.
    """
    random = np.random.default_rng(0)
    click_rates = 0.1 * 0.99 ** np.arange(1, ACTIONS + 1)
    target = np.exp(50 * click_rates) / np.exp(50 * click_rates).sum()
    logging = np.sqrt(target) / np.sqrt(target).sum()
    for start in range(0, rows, ROWS_PER_WRITE):
        size = min(ROWS_PER_WRITE, rows - start)
        numbers = pl.int_range(start, start + size)
        actions = random.choice(ACTIONS, size, p=logging)
        clicks = random.random(size) < click_rates[actions]
        micros = pl.datetime(2026, 1, 1).dt.epoch() + numbers * (DAYS * 86_400_000_000 // rows)
        cells = {
            "event_id": pl.format("e{}", numbers),
            "time": micros.cast(pl.Datetime("us", "UTC")),
            "context": pl.format("c{}", pl.Series(random.integers(CONTEXTS, size=size))),
            "user_id": pl.format("u{}", pl.Series(random.integers(USERS, size=size))),
            "action": pl.format("item-{}", pl.Series(actions)),
            "propensity": pl.Series(logging[actions].round(8)),
            "reward": pl.Series(clicks, dtype=pl.Int8),
            "target_candidate": pl.Series(target[actions].round(8)),
            **{name: pl.Series((clicks * random.gamma(2, 9, size)).round(2)) for name in METRICS},
        }
        for name in ("propensity", "target_candidate") if varied else ():
            cells[name] *= pl.Series(random.uniform(0.99, 1.01, size))
        yield pl.select(**{name: cells[name] for name in columns})


def write_log(path, rows=ROWS, columns=WITH_IDS, varied=False):
    """In the format that the suffix names."""
    parts = parts_of_log(rows, columns, varied)
    if path.suffix == ".parquet":
        first = next(parts).to_arrow()
        with pq.ParquetWriter(path, first.schema, compression="zstd") as writer:
            writer.write_table(first)
            for part in parts:
                writer.write_table(part.to_arrow())
        return
    with path.open("wb") as file:
        for at, part in enumerate(parts):
            if path.suffix == ".csv":
                part.write_csv(file, include_header=at == 0, float_scientific=False)
            else:
                part.write_ndjson(file)


@contextmanager
def log_file(suffix, rows, columns, varied=False):
    with tempfile.TemporaryDirectory() as folder:
        write_log(path := Path(folder, f"log{suffix}"), rows, columns, varied)
        yield path


# Each contender gives its IPW estimate, which shows that they do the same work.


def over_http(client, path, query=""):
    # The client shares the service's cores, so the kernel sends the file, with no copy in Python.
    address, size = client.base_url, str(path.stat().st_size)
    with closing(HTTPConnection(address.host, address.port)) as http, path.open("rb") as file:
        http.request("POST", f"/evaluate?{query}", headers={"content-length": size})
        http.sock.sendfile(file)
        return estimate_in(json.load(http.getresponse()))


def in_python(log):
    return estimate_in(propensity.evaluate(log).to_dict())


def estimate_in(answer):
    if "targets" not in answer:
        raise RuntimeError(f"the log was refused: {answer}")
    return answer["targets"]["candidate"]["ipw"]["estimate"]


def bare_polars(path):
    term = pl.col("target_candidate") / pl.col("propensity") * pl.col("reward")
    return SCANS[path.suffix](path).select(term.mean()).collect().item()


def race(case, ours, yardstick, rounds):
    """Print a row of median seconds and their ratio, after a round to warm up."""
    estimates = []

    def timed(contender):
        started = time.perf_counter()
        estimates.append(contender())
        return time.perf_counter() - started

    cases = {"ours": partial(timed, ours), "yardstick": partial(timed, yardstick)}
    mine, theirs = (seconds[1:] for seconds in harness.interleave(cases, 1 + rounds).values())
    if not math.isclose(min(estimates), max(estimates), rel_tol=1e-9):
        raise RuntimeError(f"the estimates differ, so the figure is void: {estimates}")
    medians = f"{statistics.median(mine):.2f} | {statistics.median(theirs):.2f}"
    print(f"| {case} | {medians} | {harness.median_ratio(mine, theirs)} |", flush=True)


def heading(*titles):
    print(f"\n| {' | '.join(titles)} |\n|---|{'--:|' * (len(titles) - 1)}")


def described(name, rows, path):
    return f"{name}, {rows:,} rows, {path.stat().st_size / 1e6:,.0f} MB"


def formats(rows, rounds):
    heading("Log", "/evaluate, s", "Polars, s", "Ratio (range)")
    with harness.service() as service, service.client() as client:
        for name, suffix, size, *content in (
            ("CSV", ".csv", rows, PLAIN),
            ("CSV with event ids", ".csv", rows, WITH_IDS),
            ("Parquet", ".parquet", rows, PLAIN),
            ("Parquet, all probabilities different", ".parquet", rows, PLAIN, True),
            ("Parquet with event ids", ".parquet", rows, WITH_IDS),
            ("JSON Lines", ".jsonl", rows // 5, PLAIN),
        ):
            with log_file(suffix, size, *content) as path:
                ours, polars = partial(over_http, client, path), partial(bare_polars, path)
                race(described(name, size, path), ours, polars, rounds)


def features(rows, rounds):
    heading("Log", "Users, days and metrics, s", "Plain, s", "Ratio (range)")
    with harness.service() as service, service.client() as client:
        for name, suffix in (("CSV", ".csv"), ("Parquet", ".parquet")):
            with log_file(suffix, rows, RICH) as path:
                rich, plain = (partial(over_http, client, path, q) for q in (FEATURES, "unit=row"))
                race(described(name, rows, path), rich, plain, rounds)


def frames(rows, rounds):
    heading("Frame", "The frame, s", "Its Parquet file, s", "Ratio (range)")
    with log_file(".parquet", rows, WITH_IDS) as path:
        for name, read in (
            ("Polars", pl.read_parquet),
            ("Arrow", pq.read_table),
            ("pandas", lambda path: pq.read_table(path).to_pandas()),
        ):
            ours = partial(in_python, read(path))
            race(f"{name}, {rows:,} rows", ours, partial(in_python, path), rounds)
            del ours


def memory(rows, _rounds):
    """Once each, in a fresh service, so that no larger log has been through it."""
    heading("Log", "Seconds", "Peak MB, largest process", "Peak MB, all processes")
    for name, suffix, columns, query in (
        ("CSV with event ids", ".csv", WITH_IDS, ""),
        ("Parquet with users, days and metrics", ".parquet", RICH, FEATURES),
    ):
        for size in (rows, 10 * rows):
            with (
                log_file(suffix, size, columns) as path,
                harness.service() as service,
                service.client() as client,
                harness.PeakMemory(service.process.pid) as peak,
            ):
                started = time.perf_counter()
                over_http(client, path, query)
                figures = f"{time.perf_counter() - started:.1f} | {peak.largest_mb:.0f}"
                print(f"| {described(name, size, path)} | {figures} | {peak.total_mb:.0f} |")


PARTS = {part.__name__: part for part in (formats, features, frames, memory)}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", default=list(PARTS))
    parser.add_argument("--rows", type=int, default=ROWS, help="JSON Lines gets a fifth of them")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    for part in options.parts:
        PARTS[part](options.rows, options.rounds)


if __name__ == "__main__":
    main()
