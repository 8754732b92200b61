"""What an archive offers, wherever its files lie. All of it blocks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from datetime import date
from operator import attrgetter
from pathlib import Path

from app.store.archive.parts import VERSION, Count, Part, Shelf
from app.store.codec import unknown_format
from app.store.connection import Refused
from app.store.experiments import Identity

NOTES = "_propensity"


class Archive(ABC):
    location: str

    @abstractmethod
    def mark(self) -> str:
        """The id that ties this archive to a Redis. A new archive gets one."""

    @abstractmethod
    def has_mark(self, id_: str) -> bool: ...

    @abstractmethod
    def experiments(self) -> list[str]:
        """The names that have a folder of decisions."""

    @abstractmethod
    def days(self, shelf: Shelf, name: str) -> list[date]:
        """The days that have a folder, oldest first."""

    @abstractmethod
    def counts(self, shelf: Shelf, name: str, days: Sequence[date]) -> list[dict[str, Count]]:
        """For each day, its files by the uid of their experiment."""

    @abstractmethod
    def address(self, part: Part) -> Path | str:
        """What a `Source` takes as its path."""

    @abstractmethod
    def epoch(self, experiment: Identity) -> str:
        """Take this before reading rows from Redis, and give it to `add`."""

    @abstractmethod
    def add(self, part: Part, data: memoryview, epoch: str, is_new: Callable[[], bool]) -> bool:
        """Store a file whole and for good, or else nothing: then the answer is False.

        `is_new` says whether no other file holds any of its rows. Where claims are only advice,
        it is asked at a moment after which no other file can come in between.
        """

    @abstractmethod
    def put(self, part: Part, data: memoryview) -> None:
        """Store a file whose name determines its content."""

    @abstractmethod
    def replace(self, experiment: Identity, old: Part, new: Part, data: memoryview) -> None:
        """Put one file in another's place. FileNotFoundError says that somebody came first."""

    @abstractmethod
    def adopt(self, experiment: Identity, parts: Sequence[Part]) -> None:
        """Give files the experiment's uid, each in one step."""

    @abstractmethod
    def remove(self, parts: Sequence[Part]) -> None: ...

    @abstractmethod
    def barrier(self, experiment: Identity) -> None:
        """Rows that were read from Redis before this call are in a file after it, or never are."""

    @abstractmethod
    def sync(self, parts: Iterable[Part]) -> None:
        """Make durable what a process that died may have named but not yet flushed."""

    @abstractmethod
    def tidy(self, experiment: Identity) -> None:
        """Remove what processes that died have left."""

    @abstractmethod
    def forget(self, deleted: Identity) -> None:
        """Remove the locks and the empty folders of a deleted experiment."""

    @abstractmethod
    def _list(self, shelf: Shelf, name: str, days: Sequence[date]) -> list[Part]: ...

    def parts(self, shelf: Shelf, name: str, days: Sequence[date]) -> list[Part]:
        """Those days' files, oldest first, also those of earlier experiments of this name."""
        found = self._list(shelf, name, days)
        for part in found:
            if part.version > VERSION:
                raise unknown_format(f"The archive's file {part.key}", part.version, VERSION)
        return sorted(found, key=attrgetter("first_us", "token"))

    def withdraw(self, experiment: Identity, part: Part) -> None:
        """Remove a file, so that no writer which is under way can bring its rows back."""
        self.remove([part])

    def own_parts(self, shelf: Shelf, experiment: Identity, day: date) -> list[Part]:
        return [p for p in self.parts(shelf, experiment.name, [day]) if p.uid == experiment.uid]

    def require(self, id_: str) -> None:
        if not self.has_mark(id_):
            raise Refused(
                "wrong_archive",
                f"This Redis keeps its archive in another folder than {self.location}. Point "
                "--archive at the one that the other replicas use. Only if that one is lost for "
                f"good, and no replica has it, start anew with an empty file {NOTES}/id-{id_} "
                "here. Evaluations will say what the log lacks.",
            )

    def delete(self, experiment: Identity, uid: str) -> None:
        """Remove the files that have this uid. Their rows must have left Redis."""
        self.barrier(experiment)
        for shelf in Shelf:
            for day in self.days(shelf, experiment.name):
                self.remove([p for p in self._list(shelf, experiment.name, [day]) if p.uid == uid])
