"""Kills workers, the store and the archiver under load, and checks the whole log.

    python -m benchmarks.soak [--kills 1000] [--pause 0.3] [--seed 0]

The traffic is pages with users, deferred decisions, slot rewards and a summed metric. It fails if
anything that the service acknowledged is missing from the log, or is in it twice.

One service runs throughout. Each round of 100 kills has an experiment of its own, whose log is
checked when the round ends. A kill is aimed at a moment when its victim has work under way.
"""

import argparse
import random
import shutil
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil
import redis

from app.store.embedded import EmbeddedServer
from tests.support.processes import Service, is_running, wait_until_gone
from tests.support.servers import eventually
from tests.support.traffic import PAGES, WINDOW_SECONDS, PageTraffic

KILLS_IN_A_ROUND = 100
# Most kills are the store's: all passes through it, and it restarts far sooner than the others.
VICTIMS = ("store", "worker", "store", "archiver", "store")
SHARE_WITH_A_REWRITE = 0.3
PATIENCE_SECONDS = 120


class Killer:
    """Each method tries to kill one process with SIGKILL, and gives whether it did."""

    def __init__(self, service, traffic, chance):
        self._service, self._traffic, self._chance = service, traffic, chance
        self.after_a_file = 0

    def store(self):
        """Now and then it is first told to rewrite its file, which also keeps restarts short."""
        if not is_running(store := self._service.store()):
            return False
        if self._chance.random() < SHARE_WITH_A_REWRITE:
            url = EmbeddedServer(self._service.data_dir, "always").url
            with suppress(redis.RedisError), redis.Redis.from_url(url, retry=None) as client:
                client.bgrewriteaof()
        self._during_a_request(store)
        wait_until_gone([store])
        return True

    def worker(self):
        """One with a client: a worker that is still starting holds nothing that could be lost."""
        serving = [
            worker
            for worker in self._service.workers()
            if any(connection.raddr for connection in worker.net_connections("tcp"))
        ]
        return bool(serving) and self._during_a_request(self._chance.choice(serving))

    def archiver(self):
        """At a random moment of a batch, or as soon as its file appears: the rows are then in the
        archive and still in Redis, which is when they could be doubled."""
        # It first gets to write a file, or with so many kills it would hardly ever finish a batch.
        files = self.files()
        eventually(lambda: self.files() > files, PATIENCE_SECONDS)
        if (job := self._job_with_a_claim()) is None:
            return False
        days = self._days()
        changed = [day.stat().st_mtime_ns for day in days]
        end = time.monotonic() + self._chance.expovariate(1 / 0.05)
        has_new_file = False
        while time.monotonic() < end and not has_new_file:
            time.sleep(0.0005)
            has_new_file = changed != [day.stat().st_mtime_ns for day in days]
        if not _has_a_claim(job):
            return False
        job.kill()
        self.after_a_file += has_new_file
        return True

    def files(self):
        return sum(1 for day in self._days() for _ in day.iterdir())

    def _days(self):
        """The folders of the round's decisions and outcomes."""
        archive, days = self._service.data_dir / "archive", f"*={self._traffic.experiment}/day=*"
        return [*archive.glob(days), *archive.glob(f"_outcomes/{days}")]

    def _job_with_a_claim(self):
        jobs, end = self._service.jobs(), time.monotonic() + 5
        while time.monotonic() < end:
            if job := next(filter(_has_a_claim, jobs), None):
                return job
            time.sleep(0.01)
        return None

    def _during_a_request(self, process):
        self._traffic.sending.clear()
        self._traffic.sending.wait()
        time.sleep(self._chance.uniform(0, 0.01))
        process.kill()
        return True


def _has_a_claim(job):
    return any(Path(file.path).name.startswith("claim-") for file in job.open_files())


def _until_done(kill):
    def attempt():
        with suppress(psutil.NoSuchProcess, ValueError):  # it has just died, or is just starting
            return kill()

    eventually(attempt, PATIENCE_SECONDS, interval=0.05)


def run_round(service, name, victims, pause_seconds, chance):
    """The round's counts. It raises if the log is not what was acknowledged."""
    slot = service.slot(name, window=WINDOW_SECONDS, **PAGES)
    with PageTraffic([service], name, pause_seconds=pause_seconds) as traffic:
        killer = Killer(service, traffic, chance)
        for victim in victims:
            traffic.flows(1, PATIENCE_SECONDS)
            _until_done(getattr(killer, victim))
        traffic.flows(50, PATIENCE_SECONDS)
    log = traffic.check_log(slot)
    return Counter(
        {f"kills of the {victim}": number for victim, number in Counter(victims).items()}
        | {
            "kills of the archiver just after it wrote a file": killer.after_a_file,
            "pages acknowledged": len(traffic.decisions),
            "activations acknowledged": len(traffic.activated),
            "rewards acknowledged": len(traffic.rewards),
            "outcomes acknowledged in their window": len(traffic.outcomes),
            "outcomes retried after they were archived": traffic.stored_again,
            "files archived": killer.files(),
            "pages in the log": log["event_id"].n_unique(),
        }
        | {f"requests that failed: {kind}": number for kind, number in traffic.failures.items()}
    )


def soak(folder, kills, pause_seconds, seed):
    chance, totals, started = random.Random(seed), Counter(), time.monotonic()
    victims = [VICTIMS[number % len(VICTIMS)] for number in range(kills)]
    chance.shuffle(victims)
    with Service(folder, workers=2, archive_interval_seconds=0.05) as service:
        for done in range(0, kills, KILLS_IN_A_ROUND):
            its = victims[done : done + KILLS_IN_A_ROUND]
            totals.update(run_round(service, f"round-{done}", its, pause_seconds, chance))
            seconds = time.monotonic() - started
            print(
                f"{done + len(its):,} kills, {seconds:,.0f} s: nothing lost or doubled", flush=True
            )
    for what, number in sorted(totals.items()):
        print(f"{number:>9,} {what}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--pause", type=float, default=0.3, help="a client's seconds between pages")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="soak-"))
    print(f"If it fails, the data and the service's log stay in {folder}.", flush=True)
    soak(folder, arguments.kills, arguments.pause, arguments.seed)
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
