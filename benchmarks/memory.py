"""What decisions cost in Redis and the archive: python -m benchmarks.memory [PART ...]

steady: Redis's memory over a million decisions at an even rate, and the archive's bytes a row.
sizing: bytes in Redis and in the archive, and processor time in batches, for a decision or a page.
contexts: Redis's memory for each stored estimate.
cpu: processor time a decision, for single requests, on one server and on a cluster.
"""

import argparse
import tempfile
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import redis

from benchmarks import harness, workload
from tests.support.cluster import running_cluster

PER_SECOND = 5_000
WINDOW_SECONDS = 10
CONTEXTS, ACTIONS = 100, 100
REWARDED = 10  # one in so many
BATCH = 250
MANY = {f"candidate{n}": workload.TARGETS["candidate"] for n in range(8)}
# The spec, and whether each request brings its own candidates, which compress less well.
SIZED = {
    "One action, no targets": ({"targets": {}}, False),
    "One action, 2 targets": ({}, False),
    "One action, 8 targets": ({"targets": MANY}, False),
    "A page of ten, 2 rankings, `contrast`": (workload.PAGE, False),
    "The same, with inline candidates": (workload.PAGE, True),
    "A page of ten, 2 rankings, `uniform`": (
        workload.PAGE | {"design": {"kind": "uniform"}},
        False,
    ),
    "A page of fifty, 2 rankings, `contrast`": (workload.PAGE | {"slate": {"size": 50}}, False),
}
RANDOM = np.random.default_rng(0)


class Bench:
    def __init__(self, service, client, stores):
        self.service, self.client, self.stores = service, client, stores

    def create(self, name, **spec):
        workload.create(self.client, name, workload.contexts_table(CONTEXTS, ACTIONS), **spec)

    def decide(self, name, count, inline=False):
        """The service makes the event ids, of 32 characters."""
        asks = [{"experiment": name, "context": f"u{n % CONTEXTS}"} for n in range(count)]
        if inline:
            asks = [ask | workload.candidates(RANDOM, "arrays", ACTIONS) for ask in asks]
        clicked = self._batch("/act/batch", asks)[::REWARDED]
        click = {"experiment": name, "reward": 1} | (
            {"position": 1} if "slate" in clicked[0] else {}
        )
        asks = [click | {"event_id": decision["event_id"]} for decision in clicked]
        self._batch("/reward/batch", asks)

    def stats(self, name):
        return self.client.get(f"/experiments/{name}/stats").raise_for_status().json()

    def wait_until_archived(self, name):
        deadline = time.monotonic() + 300
        while (stats := self.stats(name))["open"] or stats["archived"] < stats["closed"]:
            if time.monotonic() > deadline:
                raise RuntimeError(f"the archiver has not caught up: {stats}")
            time.sleep(1)

    def archived_bytes(self, name):
        """For each decision."""
        archive = self.service.settings["data_dir"] / "archive"
        files = archive.glob(f"experiment={name}/**/*.parquet")
        return sum(file.stat().st_size for file in files) / self.stats(name)["archived"]

    def used_bytes(self):
        return sum(store.info("memory")["used_memory"] for store in self.stores)

    def cpu_seconds(self):
        """Of the worker, of the Redis primaries with their rewrites, and of the job processes."""
        worker = psutil.Process(self.service.process.pid)
        jobs = [child for child in worker.children() if "valkey" not in child.name()]
        used = [store.info("cpu") for store in self.stores]
        kinds = ("sys", "user", "sys_children", "user_children")
        return np.array(
            [
                sum(worker.cpu_times()[:2]),
                sum(each[f"used_cpu_{kind}"] for each in used for kind in kinds),
                sum(sum(job.cpu_times()[:2]) for job in jobs),
            ]
        )

    def _batch(self, path, requests):
        answer = self.client.post(path, json={"requests": requests}).raise_for_status()
        results = answer.json()["results"]
        if failed := [result for result in results if "code" in result]:
            raise RuntimeError(f"a request failed, so the figure is void: {failed[0]}")
        return results


@contextmanager
def running(cluster=None, **settings):
    with ExitStack() as stack:
        if cluster:
            settings["redis_url"] = cluster.nodes[0].url
        service = stack.enter_context(harness.service(deadline_ms=10_000, **settings))
        if cluster:
            stores = [node.client for node in cluster.primaries()]
        else:
            socket = service.settings["data_dir"] / "store" / "store.sock"
            stores = [stack.enter_context(redis.Redis(unix_socket_path=str(socket)))]
        yield Bench(service, stack.enter_context(service.client()), stores)


def steady(decisions=1_000_000, batch=500):
    print(f"{PER_SECOND:,} decisions a second with a {WINDOW_SECONDS} s window, by fifths:\n")
    print("| Decisions made | Seconds | Redis MB, least | Redis MB, most |\n|--:|--:|--:|--:|")
    with running() as bench:
        bench.create("home", window_seconds=WINDOW_SECONDS)
        started, sizes = time.monotonic(), []
        for made in range(batch, decisions + 1, batch):
            bench.decide("home", batch)
            sizes.append(bench.used_bytes() / 1e6)
            seconds = time.monotonic() - started
            if made % (decisions // 5) == 0:
                print(f"| {made:,} | {seconds:.0f} | {min(sizes):.1f} | {max(sizes):.1f} |")
                sizes = []
            time.sleep(max(made / PER_SECOND - seconds, 0))
        bench.wait_until_archived("home")
        print(f"\nThe archive: {bench.archived_bytes('home'):.0f} bytes a decision.")


def sizing(count):
    print("| A decision | Bytes in Redis | In the archive | µs: worker | Redis | Archiver |")
    print("|---|--:|--:|--:|--:|--:|")
    with running(fsync="everysec", archive_interval_seconds=2) as bench:

        def decide(name, decisions, inline):
            for _ in range(decisions // BATCH):
                bench.decide(name, BATCH, inline)

        bench.create("first", window_seconds=5)  # starts the archiver's process
        decide("first", BATCH, False)
        bench.wait_until_archived("first")
        for number, (title, (spec, inline)) in enumerate(SIZED.items()):
            bench.create(closing := f"closing-{number}", **spec, window_seconds=5)
            before = bench.cpu_seconds()
            decide(closing, count, inline)
            bench.wait_until_archived(closing)
            times = " | ".join(f"{us:.0f}" for us in (bench.cpu_seconds() - before) / count * 1e6)

            bench.create(held := f"open-{number}", **spec, window_seconds=3600)
            decide(held, count // 2, inline)  # what does not grow with decisions is now in place
            bench.stats(held)  # adds the last inline requests to the sample
            before = bench.used_bytes()
            decide(held, count // 2, inline)
            in_redis = (bench.used_bytes() - before) / (count // 2)
            archived = bench.archived_bytes(closing)
            print(f"| {title} | {in_redis:,.0f} | {archived:,.0f} | {times} |", flush=True)


def contexts():
    print("| In Redis | Bytes each |\n|---|--:|")
    with running() as bench:
        for actions, with_scores in ((1000, False), (1000, True), (10, False)):
            table = workload.contexts_table(1_000_000 // actions, actions)
            table = table if with_scores else table.drop("ranker")
            before = bench.used_bytes()
            workload.create(bench.client, f"stored-{actions}-{with_scores}", table, targets={})
            each = (bench.used_bytes() - before) / table.height
            what = "An estimate and a score" if with_scores else "An estimate"
            print(f"| {what}, {actions:,} actions a context | {each:.1f} |")


def cpu(rounds=3, seconds=8):
    def measure(bench):
        before = bench.cpu_seconds()
        load = harness.wrk(f"{bench.service.url}/act", bodies, seconds)
        bench.wait_until_archived("home")
        return (bench.cpu_seconds() - before) / load.requests * 1e6

    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        bodies = Path(folder, "bodies")
        bodies.write_text('{"experiment": "home", "context": "u1"}\n')
        cluster = stack.enter_context(running_cluster(Path(folder)))
        cases = {}
        for name, store in (("One server", None), ("Three primaries", cluster)):
            bench = stack.enter_context(
                running(store, fsync="everysec", archive_interval_seconds=2)
            )
            bench.create("home", window_seconds=5)
            cases[name] = partial(measure, bench)
            cases[name]()  # starts the archiver's process
        results = harness.interleave(cases, rounds)
    print("| µs of processor a decision | Worker | Redis | Archiver |\n|---|--:|--:|--:|")
    for name, runs in results.items():
        print(f"| {name} | " + " | ".join(f"{us:.0f}" for us in np.median(runs, axis=0)) + " |")


PARTS = {"steady": steady, "sizing": sizing, "contexts": contexts, "cpu": cpu}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="By default, all.")
    parser.add_argument("--thousands", type=int, default=20, help="Of decisions, for `sizing`.")
    options = parser.parse_args()
    parts = options.parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    for part in parts:
        PARTS[part](*([options.thousands * 1000] if part == "sizing" else []))
        print()


if __name__ == "__main__":
    main()
