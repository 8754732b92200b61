"""The archive folder: immutable Parquet files that appear whole or not at all.

    experiment=<name>/day=<UTC date>/part-<uid>-<first µs>-<last µs>-<rows>-<random>.parquet

The names are the only index. Everything else in the folder is an empty file under `_propensity`,
which query engines pass over.
"""

import os
import re
import secrets
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import BinaryIO

from app.runtime.locks import locked
from app.store.connection import Refused
from app.store.experiments import Identity
from app.store.keys import Partition

_PART = re.compile(r"part-([0-9a-f]+)-(\d+)-(\d+)-(\d+)-[0-9a-f]+\.parquet")
_DESCRIPTORS = Path("/proc/self/fd")


@dataclass(frozen=True, slots=True)
class Part:
    path: Path
    first_us: int
    last_us: int
    rows: int


@dataclass(frozen=True, slots=True)
class Archive:
    root: Path

    @property
    def _notes(self) -> Path:
        return self.root / "_propensity"

    def ids(self) -> list[str]:
        """The marks that tie this folder to a Redis: one, or none if the folder is new."""
        return sorted(path.name.removeprefix("id-") for path in self._notes.glob("id-*"))

    def mark(self) -> str:
        self._notes.mkdir(parents=True, exist_ok=True)
        with locked(self._notes / "marking", wait=True):
            if not self.ids():
                (self._notes / f"id-{secrets.token_hex(8)}").touch()
                for folder in (self._notes, self.root, self.root.parent):
                    _sync(folder)
        return self.ids()[0]

    def require(self, id_: str) -> None:
        mark = self._notes / f"id-{id_}"
        if not mark.exists():
            raise Refused(
                "wrong_archive",
                f"This Redis keeps its archive in another folder than {self.root}. Point --archive "
                "at the folder that the other replicas use. If that folder is lost for good, start "
                f"a new one with: mkdir -p {self._notes} && touch {mark}",
            )

    def parts(self, experiment: Identity, days: Iterable[date] | None = None) -> list[Part]:
        """The experiment's files, oldest first; with `days`, only those days' files."""
        home = self._home(experiment)
        names = _listing(home) if days is None else (f"day={day}" for day in days)
        found = []
        for folder in (home / name for name in names if name.startswith("day=")):
            for match in filter(None, map(_PART.fullmatch, _listing(folder))):
                if match[1] == experiment.uid:
                    found.append(Part(folder / match[0], *map(int, match.groups()[1:])))
        return sorted(found, key=lambda part: part.first_us)

    def claim(self, partition: Partition, *, wait: bool) -> AbstractContextManager[bool]:
        """Only the holder of a partition's claim may archive its rows."""
        return locked(self._notes / f"claim-{partition.name}", wait=wait)

    @contextmanager
    def new_part(
        self, experiment: Identity, day: date, first_us: int, last_us: int, rows: int
    ) -> Iterator[BinaryIO]:
        """A file to write. It gets its name, durably, when the block ends without an error."""
        folder = self._home(experiment) / f"day={day}"
        folder.mkdir(parents=True, exist_ok=True)
        name = f"part-{experiment.uid}-{first_us}-{last_us}-{rows}-{secrets.token_hex(4)}.parquet"
        with self._staged(folder / name) as file:
            yield file
        for changed in (folder, folder.parent, self.root):
            _sync(changed)

    def sync(self, parts: Iterable[Part]) -> None:
        """Make durable what a process that died may have named but not yet flushed."""
        for folder in {above for part in parts for above in part.path.parents[:3]}:
            _sync(folder)

    def drop_claims(self, deleted: Identity) -> None:
        for partition in deleted.partitions:
            with self.claim(partition, wait=True):
                (self._notes / f"claim-{partition.name}").unlink(missing_ok=True)

    def delete(self, experiment: Identity) -> None:
        # The rows have left Redis, so an archiver that starts after this finds none.
        self.drop_claims(experiment)
        for part in self.parts(experiment):
            part.path.unlink(missing_ok=True)
        home = self._home(experiment)
        for folder in [*(home / name for name in _listing(home)), home]:
            with suppress(OSError):  # not empty: it holds files that are not this experiment's
                folder.rmdir()

    def _home(self, experiment: Identity) -> Path:
        return self.root / f"experiment={experiment.name}"  # the prefix disarms the name `..`

    @contextmanager
    def _staged(self, destination: Path) -> Iterator[BinaryIO]:
        # A file with no name is seen by no reader, and a crash leaves nothing of it. Where the
        # system has none (macOS, NFS), a locked file stands in, and the next write clears it.
        if (descriptor := _open_nameless(destination.parent)) is not None:
            with open(descriptor, "wb") as file:
                yield file
                _flush(file)
                # With a directory descriptor Python calls linkat, which follows the /proc link.
                os.link(_DESCRIPTORS / str(descriptor), destination, src_dir_fd=descriptor)
            return
        self._clear_staging()
        source = self._notes / f"staging-{secrets.token_hex(8)}"
        with locked(source, wait=True), source.open("wb") as file:
            try:
                yield file
                _flush(file)
                source.rename(destination)
            finally:
                source.unlink(missing_ok=True)

    def _clear_staging(self) -> None:
        for leftover in self._notes.glob("staging-*"):
            with locked(leftover, wait=False) as abandoned:
                if abandoned:
                    leftover.unlink(missing_ok=True)


def _open_nameless(folder: Path) -> int | None:
    with suppress(AttributeError, OSError):
        if _DESCRIPTORS.is_dir():  # the only way to give it a name later
            return os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666)
    return None


def _listing(folder: Path) -> list[str]:
    # Unlike a glob this reports a folder that cannot be read, which must not pass for empty.
    try:
        return os.listdir(folder)
    except FileNotFoundError:
        return []


def _flush(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
