"""An archive in a folder. File locks keep its writers apart, also those of version 0.1.0.

Besides the Parquet files it holds only empty files, under `_propensity`, so that a query engine
can read the folder whole. Only files are locked, never folders, whose locks NFS keeps local.
"""

import json
import os
import secrets
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from datetime import date
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from app.runtime.locks import locked
from app.store.archive import parts as naming
from app.store.archive.base import NOTES, Archive
from app.store.archive.parts import Count, Part, Shelf, count_names, home, names_in
from app.store.experiments import Identity
from app.store.keys import Partition

# Listing takes the interpreter's lock for each name, which would slow `/act` in the same process.
NAMES_COUNTED_HERE = 1000
# A folder's time is coarse, so it can miss a change that follows another within this long.
SETTLED_NS = 2_000_000_000
_DESCRIPTORS = Path("/proc/self/fd")

_Stamp = tuple[int, int]  # a folder's inode, and when it last changed


class Folder(Archive):
    def __init__(self, root: Path) -> None:
        self.root, self.location = root, str(root)
        self._notes = root / NOTES
        self._counts: dict[Path, tuple[_Stamp | None, dict[str, Count]]] = {}
        self._counting = threading.Lock()

    def mark(self) -> str:
        self._notes.mkdir(parents=True, exist_ok=True)
        with locked(self._notes / "marking", wait=True):
            if not any(self._notes.glob("id-*")):
                (self._notes / f"id-{secrets.token_hex(8)}").touch()
                for folder in (self._notes, self.root, self.root.parent):
                    _sync(folder)
        return min(self._notes.glob("id-*")).name.removeprefix("id-")

    def has_mark(self, id_: str) -> bool:
        return (self._notes / f"id-{id_}").exists()

    def experiments(self) -> list[str]:
        prefix = home(Shelf.DECISIONS, "")
        return sorted(n.removeprefix(prefix) for n in names_in(self.root) if n.startswith(prefix))

    def days(self, shelf: Shelf, name: str) -> list[date]:
        return sorted(filter(None, map(naming.parse_day, names_in(self.root / home(shelf, name)))))

    def counts(self, shelf: Shelf, name: str, days: Sequence[date]) -> list[dict[str, Count]]:
        """A day is listed again only if its folder has changed, and a long one by a subprocess."""
        folders = [self._day(shelf, name, day) for day in days]
        with self._counting:
            long: dict[Path, _Stamp | None] = {}
            room = NAMES_COUNTED_HERE
            for folder in folders:
                stamp = _settled_stamp(folder)
                if stamp is None or stamp != self._counts.get(folder, (None,))[0]:
                    names = _first_names(folder, room)
                    if room := room - len(names):
                        self._counts[folder] = stamp, count_names(names)
                    else:
                        long[folder] = stamp
            for folder, counts in zip(long, _count_apart(list(long)), strict=True):
                self._counts[folder] = long[folder], counts
            return [self._counts[folder][1] for folder in folders]

    def address(self, part: Part) -> Path:
        return self.root / part.key

    def claim(self, partition: Partition, *, wait: bool) -> AbstractContextManager[bool]:
        """Only the holder of a partition's claim may archive its rows."""
        return locked(self._notes / f"claim-{partition.name}", wait=wait)

    def epoch(self, experiment: Identity) -> str:
        return ""

    def add(self, part: Part, data: memoryview, epoch: str, is_new: Callable[[], bool]) -> bool:
        self.put(part, data)
        return True

    def put(self, part: Part, data: memoryview) -> None:
        path = self.address(part)
        path.parent.mkdir(parents=True, exist_ok=True)
        # A file with no name is seen by no reader, and a crash leaves nothing of it. Where the
        # system has none (macOS, NFS), a locked file stands in, and the next write clears it.
        if (descriptor := _open_nameless(path.parent)) is None:
            with self._staged(data) as staged:
                staged.rename(path)
        else:
            with open(descriptor, "wb") as file, suppress(FileExistsError):
                _write(file, data)
                # With a directory descriptor Python calls linkat, which follows the /proc link.
                os.link(_DESCRIPTORS / str(descriptor), path, src_dir_fd=descriptor)
        self.sync([part])

    def replace(self, experiment: Identity, old: Part, new: Part, data: memoryview) -> None:
        """Each step is a rename, so a reader finds the old rows or the new, never both."""
        # The content changes under a passing name, because caches take a name for its content.
        passing = self.address(new._replace(token=secrets.token_hex(4)))
        with self._staged(data) as staged, self._all_claims(experiment):
            self.address(old).rename(passing)
            _sync(passing.parent)
            staged.rename(passing)
            passing.rename(self.address(new))
            _sync(passing.parent)

    def adopt(self, experiment: Identity, parts: Sequence[Part]) -> None:
        with self._all_claims(experiment):
            for part in parts:
                self.address(part).rename(self.address(part._replace(uid=experiment.uid)))
            self.sync(parts)

    def remove(self, parts: Sequence[Part]) -> None:
        for part in parts:
            self.address(part).unlink(missing_ok=True)
        for folder in {self.address(part).parent for part in parts}:
            with suppress(FileNotFoundError):
                _sync(folder)
            _remove_if_empty(folder)

    def barrier(self, experiment: Identity) -> None:
        for partition in experiment.partitions:
            with self.claim(partition, wait=True):
                pass
        self.tidy(experiment)

    def sync(self, parts: Iterable[Part]) -> None:
        for folder in {above for part in parts for above in Path(part.key).parents}:
            _sync(self.root / folder)

    def tidy(self, experiment: Identity | None = None) -> None:
        for leftover in self._notes.glob("staging-*"):
            with locked(leftover, wait=False) as abandoned:
                if abandoned:
                    leftover.unlink(missing_ok=True)

    def forget(self, deleted: Identity) -> None:
        for partition in deleted.partitions:
            with self.claim(partition, wait=True):
                (self._notes / f"claim-{partition.name}").unlink(missing_ok=True)
        for shelf in Shelf:
            for day in self.days(shelf, deleted.name):
                _remove_if_empty(self._day(shelf, deleted.name, day))
            _remove_if_empty(self.root / home(shelf, deleted.name))
            if shelf:
                _remove_if_empty(self.root / shelf)

    def _list(self, shelf: Shelf, name: str, days: Sequence[date]) -> list[Part]:
        found = (
            naming.parse(shelf, name, day, file)
            for day in days
            for file in _steady_names(self._day(shelf, name, day))
        )
        return list(filter(None, found))

    def _day(self, shelf: Shelf, name: str, day: date) -> Path:
        return self.root / f"{home(shelf, name)}/day={day}"

    @contextmanager
    def _all_claims(self, experiment: Identity) -> Iterator[None]:
        with ExitStack() as claims:
            for partition in experiment.partitions:
                claims.enter_context(self.claim(partition, wait=True))
            yield

    @contextmanager
    def _staged(self, data: memoryview) -> Iterator[Path]:
        self.tidy()
        path = self._notes / f"staging-{secrets.token_hex(8)}"
        with locked(path, wait=True):
            try:
                with path.open("wb") as file:
                    _write(file, data)
                yield path
            finally:
                path.unlink(missing_ok=True)


def _steady_names(folder: Path) -> list[str]:
    """A listing can miss a file that is renamed meanwhile, or give both its names."""
    stamp, names = _settled_stamp(folder), names_in(folder)
    if stamp is not None and stamp == _settled_stamp(folder):
        return names
    while set(again := names_in(folder)) != set(names):
        names = again
    return names


def _settled_stamp(folder: Path) -> _Stamp | None:
    """None if the folder is absent, or changed so lately that the next change might not show."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)  # on NFS, opening fetches fresh attributes
    except FileNotFoundError:
        return None
    try:
        status = os.fstat(descriptor)
    finally:
        os.close(descriptor)
    is_settled = time.time_ns() - status.st_ctime_ns > SETTLED_NS
    return (status.st_ino, status.st_ctime_ns) if is_settled else None


def _first_names(folder: Path, most: int) -> list[str]:
    with suppress(FileNotFoundError), os.scandir(folder) as entries:
        return [entry.name for entry in islice(entries, most)]
    return []


def _count_apart(folders: list[Path]) -> list[dict[str, Count]]:
    if not folders:
        return []
    done = subprocess.run(
        [sys.executable, "-I", "-S", naming.__file__],
        input=json.dumps(list(map(str, folders))),
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise OSError(f"counting the archive's files failed: {done.stderr.strip()[-300:]}")
    return [{uid: Count(*pair) for uid, pair in day.items()} for day in json.loads(done.stdout)]


def _open_nameless(folder: Path) -> int | None:
    with suppress(AttributeError, OSError):
        if _DESCRIPTORS.is_dir():  # the only way to give it a name later
            return os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666)
    return None


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _write(file: BinaryIO, data: memoryview) -> None:
    file.write(data)
    file.flush()
    os.fsync(file.fileno())


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
