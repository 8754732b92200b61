"""Kills workers, the store and the archiver under load, then checks the whole log.

    python -m benchmarks.soak [--kills 1000] [--seed 0]

The traffic is pages with users, deferred decisions, slot rewards and a summed metric. It fails if
anything that the service acknowledged is missing from the log, or is in it twice.
"""

import argparse
import random
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

from tests.support.processes import Service, is_running
from tests.support.servers import eventually
from tests.support.traffic import PAGES, WINDOW_SECONDS, PageTraffic

VICTIMS = ("worker", "store", "archiver")
# How long to wait for an archiver to be at work, before another process is killed in its place.
ARCHIVER_SECONDS = 3


def busy_archivers(service):
    """A job that is past its imports has the archive's claim open, or is talking to Redis."""
    deadline = time.monotonic() + ARCHIVER_SECONDS
    while time.monotonic() < deadline:
        for job in service.jobs():
            with suppress(psutil.NoSuchProcess):
                if any("claim" in file.path for file in job.open_files()):
                    return [job]
        time.sleep(0.002)
    return []


def serving_workers(service):
    """Those that have started: one that is still importing holds nothing that could be lost."""
    serving = []
    for worker in service.workers():
        with suppress(psutil.NoSuchProcess):
            if any(connection.raddr for connection in worker.net_connections("tcp")):
                serving.append(worker)
    return serving


def running_store(service):
    with suppress(psutil.NoSuchProcess, ValueError):  # its id is being written
        return [store for store in [service.store()] if is_running(store)]
    return []


def soak(folder, kills, seed):
    chance, killed = random.Random(seed), Counter()
    find = {"worker": serving_workers, "store": running_store, "archiver": busy_archivers}
    with Service(folder, workers=2, archive_interval_seconds=0.05) as service:
        slot = service.slot(window=WINDOW_SECONDS, **PAGES)
        started = time.monotonic()
        with PageTraffic([service], slot.name) as traffic:
            while killed.total() < kills:
                traffic.flows(chance.randint(1, 40))
                kind = chance.choice(VICTIMS)
                if found := find[kind](service):
                    with suppress(psutil.NoSuchProcess):
                        chance.choice(found).kill()
                        killed[kind] += 1
            traffic.flows()
        seconds = time.monotonic() - started
        eventually(lambda: len(service.workers()) == 2)
        log = traffic.check_log(slot)
        print(
            f"{kills:,} kills in {seconds:,.0f} s:", ", ".join(f"{killed[v]} {v}" for v in VICTIMS)
        )
        print(
            f"Acknowledged: {len(traffic.decisions):,} pages, {len(traffic.activated):,} "
            f"activations, {len(traffic.rewards):,} rewards, {len(traffic.outcomes):,} outcomes."
        )
        print(f"The log has {log['event_id'].n_unique():,} pages. None is lost or doubled.")
        print(f"Not acknowledged: {dict(traffic.failures)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        soak(Path(folder), arguments.kills, arguments.seed)


if __name__ == "__main__":
    main()
