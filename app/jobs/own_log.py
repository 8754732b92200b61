"""Jobs on the service's own log: archiving and export."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from app.settings import Settings
from app.store.experiments import Experiment, Identity
from app.store.reader import open_store
from propensity.tables.source import Notice, Source


@dataclass(frozen=True)
class Snapshot:
    sources: list[Source]
    notices: list[Notice]
    outages: list[tuple[datetime, datetime]]


@dataclass(frozen=True)
class OwnLog:
    """The closed decisions of an experiment that were made in [since, until)."""

    experiment: Experiment
    since: datetime | None = None
    until: datetime | None = None

    def snapshot(self, settings: Settings, scratch: Path) -> Snapshot:
        name = f"the log of {self.experiment.name}"
        for word, time in (("from", self.since), ("until", self.until)):
            if time is not None:
                name += f" {word} {time.isoformat(' ')}"
        files = self.files(settings, scratch)
        return Snapshot([Source(path, name, is_internal=True) for path in files], [], [])

    def files(self, settings: Settings, scratch: Path) -> list[Path]:
        from app.store.archiving import snapshot

        with open_store(settings) as db:
            return db.run(snapshot(db.store, self.experiment, scratch, self.since, self.until))


def archive_batch(settings: Settings, experiment: Identity) -> int:
    from app.store.archiving import archive_closed

    with open_store(settings) as db:
        return db.run(archive_closed(db.store, experiment))


def prepare_export(
    settings: Settings, log: OwnLog, scratch: Path
) -> tuple[list[Source], list[str]]:
    """The files and the target names. All that can be refused happens here, before any output."""
    from propensity.tables.formats.archive import NO_LIMITS, layout_of_all

    files = log.snapshot(settings, scratch).sources
    return files, sorted(layout_of_all(files, NO_LIMITS).targets or log.experiment.spec.targets)


def write_export(files: list[Source], targets: list[str], format_: str, pipe: Path) -> None:
    from propensity.tables.export import write_log
    from propensity.tables.log_format import Layout

    with pipe.open("wb") as out:
        write_log(files, Layout(frozenset(targets)), format_, out)
