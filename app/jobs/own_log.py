"""Jobs on the service's own log: archiving, upkeep, erasure, snapshots and export."""

import pickle
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from app.settings import Settings
from app.store.experiments import Experiment, Identity
from app.store.reader import open_store
from propensity.tables.source import Notice, Source

# The export's two jobs pass their plan in a file: it holds what a serving worker must not import.
_EXPORT_PLAN = "export-plan"


@dataclass(frozen=True)
class Snapshot:
    name: str
    sources: list[Source]  # read them as archive files, which cuts the period and joins metrics
    notices: list[Notice]
    outages: list[tuple[datetime, datetime]]  # decisions made in [start, end) may lack rewards


@dataclass(frozen=True)
class OwnLog:
    """The closed decisions of an experiment that were made in [since, until)."""

    experiment: Experiment
    since: datetime | None = None
    until: datetime | None = None

    def snapshot(self, settings: Settings, scratch: Path) -> Snapshot:
        from app.store.archive.snapshot import take

        name = f"the log of {self.experiment.name}"
        for word, time in (("from", self.since), ("until", self.until)):
            if time is not None:
                name += f" {word} {time.isoformat(' ')}"
        with open_store(settings) as db:
            taking = take(db.store, self.experiment, scratch, self.since, self.until, name)
            return Snapshot(name, *db.run(taking))


def archive_batch(settings: Settings, experiment: Identity) -> int:
    from app.store.archiving import archive_closed

    with open_store(settings) as db:
        return db.run(archive_closed(db.store, experiment))


def tend_archive(settings: Settings, experiment: Experiment) -> None:
    from app.store.archive import erasing, keeping

    with open_store(settings) as db:
        db.run(keeping.expire(db.store, experiment))
        db.run(erasing.finish_abandoned(db.store, experiment))
        if keeping.is_stale(db.store, db.run(db.store.ledger(experiment).read())):
            db.run(keeping.survey(db.store, experiment))


def erase_from_log(
    settings: Settings, experiment: Experiment, column: str, value: str
) -> tuple[int, list[Notice]]:
    """The number of decisions erased, and a warning if this replica lacks some files."""
    from app.store.archive.erasing import erase
    from app.store.archive.notices import of_the_archive
    from app.store.archive.parts import Shelf

    with open_store(settings) as db:
        erased = db.run(erase(db.store, experiment, column, value))
        noted = db.run(db.store.ledger(experiment).read()).days
        days = db.run(db.store.listed_days(experiment, Shelf.DECISIONS, noted))
    missing = {(Shelf.DECISIONS, day): it.missing for day, it in days.items() if it.missing}
    return erased, of_the_archive(experiment.name, missing, {})


def prepare_export(settings: Settings, log: OwnLog, scratch: Path) -> list[str]:
    """Gives the codes of the log's warnings. All that can be refused is, before any output."""
    from propensity.tables.formats.archive import NO_LIMITS, layout_of_all

    snapshot, spec = log.snapshot(settings, scratch), log.experiment.spec
    layout = layout_of_all(snapshot.sources, NO_LIMITS)
    layout = replace(layout, targets=layout.targets or frozenset(spec.targets))
    if not snapshot.sources:
        layout = replace(layout, metrics=frozenset(spec.metrics), has_pages=spec.slate is not None)
    (scratch / _EXPORT_PLAN).write_bytes(pickle.dumps((snapshot.sources, layout)))
    return [notice.code for notice in snapshot.notices]


def write_export(scratch: Path, format_: str, pipe: Path) -> None:
    from propensity.tables.export import write_log

    sources, layout = pickle.loads((scratch / _EXPORT_PLAN).read_bytes())
    with pipe.open("wb") as out:
        write_log(sources, layout, format_, out)
