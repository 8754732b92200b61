"""An old archive beside an empty one, and files a day: python -m benchmarks.archive [PART…]

`size` times `/stats` and an export of five new rows, and `/act` while `/stats` is being asked. The
old files are hard links to one small file, under names as the archiver gives them.
`files` counts a day's files. `erasure` times the erasure of one user.
"""

import argparse
import asyncio
import os
import statistics
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

import polars as pl

from app.launch import ServiceProcess
from app.settings import Settings
from app.store.archive.erasing import erase
from app.store.archive.files import File
from app.store.archive.parts import DAY_US, Shelf, day_of, parse, parse_day, start_us
from app.store.archive.schedule import FULL_FILE_ROWS, is_worth_a_file
from app.store.archiving import add_rows
from app.store.store import Store
from benchmarks import harness
from tests.support.api import Slot, ok
from tests.support.archived import DAY, START, Log
from tests.support.servers import RedisServer, eventually

INTERVAL = Settings.model_fields["archive_interval_seconds"].default
TICKS = int(DAY / INTERVAL)
HEAVY = 100_000  # decisions a second, as in the manual's sizing


def files_a_day(rows_per_second):
    """By the archiver's rule, for traffic that is too heavy to send."""
    files = waiting = waited = 0
    for _ in range(TICKS):
        waiting, waited = waiting + rows_per_second * INTERVAL, waited + INTERVAL
        while waiting and is_worth_a_file(waiting, waited, files, INTERVAL):
            files, waiting, waited = files + 1, max(waiting - FULL_FILE_ROWS, 0), 0
    return files


@asynccontextmanager
async def own_clock():
    """A real store, whose clock the caller sets."""
    with (
        tempfile.TemporaryDirectory() as folder,
        RedisServer(Path(folder, "redis"), appendonly="no") as server,
    ):
        async with Store(Settings(redis_url=server.url, data_dir=Path(folder)), 60) as store:
            await store.verify()
            yield Log(store)


async def count_files(window):
    """The files of a day with a decision at each of the archiver's turns, and those of them that
    were written in the first hour of the next day."""
    async with own_clock() as log:
        await log.put(partitions=1, window=window)

        def so_far():
            return len(log.store.archive.parts(Shelf.DECISIONS, log.name, [START.date()]))

        for tick in range(TICKS + int((window + 3600) / INTERVAL)):
            await log.decide(tick * INTERVAL, [tick] if tick < TICKS + 3600 / INTERVAL else [])
            if await log.store.is_due(log.experiment):
                await log.archive()
            if tick == TICKS:
                at_midnight = so_far()
            if tick == TICKS + 3600 / INTERVAL:
                after_midnight = so_far() - at_midnight
        assert log.in_files().count(str(TICKS - 1)) == 1
        return so_far(), after_midnight


def files(_):
    print("| Traffic | Window | Files a day | Written in the hour after midnight |")
    print("|---|---|--:|--:|")
    for name, window in (("1 hour", 3600), ("1 day", DAY)):
        day, after_midnight = asyncio.run(count_files(window))
        print(
            f"| One decision in {INTERVAL:g} s | {name} | {day:,} | {after_midnight} |", flush=True
        )
    for rate in (200, 2000, 20_000, HEAVY):
        print(f"| {rate:,} a second, by the rule alone | any | {files_a_day(rate):,} | |")


def link_old_files(service, total, a_day):
    """Fills the days up to the service's first file, which they copy. Gives their decisions."""
    root = service.settings["data_dir"] / "archive"
    (first,) = root.glob("experiment=home/*/*")
    part = parse(Shelf.DECISIONS, "home", parse_day(first.parent.name), first.name)
    step_us, seed = DAY_US // a_day, root
    for number in range(total):
        end_us = part.first_us - 1 - number * step_us
        day = day_of(end_us)
        link = part._replace(day=day, first_us=max(end_us - step_us + 1, start_us(day)))
        path = root / link._replace(last_us=end_us).key
        if seed.parent != path.parent:  # a file takes only so many links
            path.parent.mkdir(exist_ok=True)
            (seed := path).write_bytes(first.read_bytes())
        else:
            os.link(seed, path)
    return total * part.size


def milliseconds(call):
    start = time.perf_counter()
    call()
    return (time.perf_counter() - start) * 1000


class Aged:
    """A service that has just been started on an archive of so many files."""

    def __init__(self, stack, total, a_day):
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        service = ServiceProcess(folder, fsync="everysec")
        with service, service.client() as client:
            slot = Slot(client, "home").put(window=0.01, targets={"all": {"kind": "uniform"}})
            slot.put_context("u1", {"a": 0.5, "b": 0.1})
            ok(slot.act())
            eventually(lambda: slot.stats()["archived"])
        self.archived = 1 + link_old_files(service, total, a_day)
        stack.enter_context(service)
        self.slot = Slot(stack.enter_context(service.client()), "home")
        self.first_stats_ms = milliseconds(self.stats)
        self.serving = Slot(stack.enter_context(service.client()), "other").put()
        self.serving.put_context("u1", {"a": 0.5, "b": 0.1})
        self.since = datetime.now(UTC)
        self.slot.act_batch([{}] * 5)
        self.slot.wait_until_closed()
        self.export()  # starts the job process
        self._newest_day = max(folder.glob("data/archive/experiment=home/*"))

    def stats(self):
        assert self.slot.stats()["archived"] >= self.archived

    def stats_after_a_change(self):
        os.utime(self._newest_day)  # as a new file does
        self.stats()

    def export(self):
        assert self.slot.log(since=self.since.isoformat()).height == 5

    def slowest_act_ms(self, seconds):
        """Of one caller's requests, while another asks for `/stats` ten times a second."""
        done, times = threading.Event(), []

        def keep_asking():
            while not done.wait(0.1):
                self.stats_after_a_change()

        with ThreadPoolExecutor(1) as beside:
            asking, end = beside.submit(keep_asking), time.monotonic() + seconds
            try:
                while time.monotonic() < end:
                    times.append(milliseconds(lambda: ok(self.serving.act())))
            finally:
                done.set()
                asking.result()
        return max(times)


def size(options):
    heavy = files_a_day(HEAVY)
    shapes = {
        "Empty": (0, 1),
        f"A month at {HEAVY:,} a second": (int(30 * heavy * options.scale), heavy),
        "Left by 0.1.0": (int(500_000 * options.scale), TICKS),
    }
    with ExitStack() as stack:
        cases = {name: Aged(stack, *shape) for name, shape in shapes.items()}
        runs = {}
        for name, case in cases.items():
            runs[name, "stats"] = partial(milliseconds, case.stats_after_a_change)
            runs[name, "export"] = partial(milliseconds, case.export)
            runs[name, "act"] = partial(case.slowest_act_ms, 1)
        results = harness.interleave(runs, options.rounds)
    print("| Archive | Files | First /stats ms | /stats ms | Export ms | Slowest /act ms |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, case in cases.items():
        cells = (
            f"{statistics.median(results[name, what]):.1f} (most {max(results[name, what]):.0f})"
            for what in ("stats", "export", "act")
        )
        print(f"| {name} | {shapes[name][0]:,} | {case.first_stats_ms:.0f} | {' | '.join(cells)} |")


async def time_erasure(file_count):
    async with own_clock() as log:
        await log.put(partitions=1)
        await log.decide(0, ["seed"], user="seed")
        await log.archive(20)
        row, number = File.of(log.store.archive, log.parts()[0]).read(), pl.int_range(pl.len())
        rows = row[[0] * FULL_FILE_ROWS].with_columns(
            event_id=number.hash().cast(pl.String), user=pl.format("user-{}", number)
        )
        for day in range(1, file_count + 1):
            made = pl.col("time") + timedelta(day) + pl.duration(microseconds=number)
            await add_rows(log.store, log.experiment, Shelf.DECISIONS, rows.with_columns(time=made))
        await log.set_clock((file_count + 1) * DAY)
        print("| User | Seconds for each file of a million rows |\n|---|--:|")
        for name, user, count in (("In no file", "nobody", 0), ("In all", "user-7", file_count)):
            start = time.perf_counter()
            assert await erase(log.store, log.experiment, "user", user) == count
            print(f"| {name} | {(time.perf_counter() - start) / file_count:.2f} |")


def erasure(_):
    asyncio.run(time_erasure(3))


def main():
    parts = {part.__name__: part for part in (size, files, erasure)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--scale", type=float, default=1, help="of the number of old files")
    options = parser.parse_args()
    if unknown := set(options.names) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(parts)}")
    for name in options.names or parts:
        parts[name](options)
        print(flush=True)


if __name__ == "__main__":
    main()
