"""Jobs on the service's own log: archiving and export."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from app.settings import Settings
from app.store.experiments import Experiment, Identity
from app.store.reader import open_store


@dataclass(frozen=True)
class OwnLog:
    """The closed decisions of an experiment that were made in [since, until)."""

    experiment: Experiment
    since: datetime | None = None
    until: datetime | None = None

    def files(self, settings: Settings, scratch: Path) -> list[Path]:
        from app.store.archiving import snapshot

        with open_store(settings) as db:
            return db.run(snapshot(db.store, self.experiment, scratch, self.since, self.until))


def archive_batch(settings: Settings, experiment: Identity) -> int:
    from app.store.archiving import archive_closed

    with open_store(settings) as db:
        return db.run(archive_closed(db.store, experiment))


def prepare_export(settings: Settings, log: OwnLog, scratch: Path) -> tuple[list[Path], list[str]]:
    """The files and the target names. All that can be refused happens here, before any output."""
    from propensity.tables.export import logged_targets

    files = log.files(settings, scratch)
    return files, logged_targets(files) or sorted(log.experiment.spec.targets)


def write_export(files: list[Path], targets: list[str], format_: str, pipe: Path) -> None:
    from propensity.tables.export import write_log

    with pipe.open("wb") as out:
        write_log(files, targets, format_, out)
