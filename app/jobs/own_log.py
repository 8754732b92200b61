"""Jobs on the service's own log: archiving, upkeep, erasure, snapshots and export."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from tempfile import mkdtemp
from typing import TypeVar

from app.settings import Settings
from app.store.experiments import Experiment, Identity
from app.store.reader import open_store
from propensity.model.errors import Problem, Unavailable
from propensity.tables.source import Notice, Source

T = TypeVar("T")

TRIES = 3
# The export's two jobs pass their plan in a file: it holds what a serving worker must not import.
_EXPORT_PLAN = "export-plan"


@dataclass(frozen=True)
class Snapshot:
    name: str
    sources: list[Source]  # read them as archive files, which cuts the period and joins metrics
    notices: list[Notice]
    outages: list[tuple[datetime, datetime]]  # decisions made in [start, end) may lack rewards
    totals_name: str  # the folder in which totals of these files may be kept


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
            # Read first, so that totals of rows erased from now on go to a retired folder.
            entries = db.run(db.store.ledger(self.experiment).read())
            taken = db.run(take(db.store, self.experiment, scratch, self.since, self.until, name))
        return Snapshot(name, *taken, entries.totals_name(self.experiment.uid))


def despite_removals(read: Callable[[], T]) -> T:
    """Run `read`, which takes a snapshot, again if erasure or expiry removed a file under it."""
    for _ in range(TRIES):
        try:
            return read()
        except FileNotFoundError:
            pass
        except Problem as problem:
            if problem.code not in ("no_such_file", "object_changed"):
                raise
    raise Unavailable(
        "log_changed", "Files left the log while it was read, by erasure or retention. Try again."
    )


def archive_batch(settings: Settings, experiment: Identity) -> int:
    from app.store.archiving import archive_closed

    with open_store(settings) as db:
        return db.run(archive_closed(db.store, experiment))


def tend_archive(settings: Settings, experiment: Experiment) -> None:
    from app.store.archive import erasing, keeping

    with open_store(settings) as db:
        try:
            db.run(keeping.expire(db.store, experiment))
        finally:  # neither may hold up the other for good
            db.run(erasing.finish_abandoned(db.store, experiment))
        if keeping.is_stale(db.store, db.run(db.store.ledger(experiment).read())):
            db.run(keeping.survey(db.store, experiment))


def erase_from_log(
    settings: Settings, experiment: Experiment, column: str, value: str
) -> tuple[int, list[Notice]]:
    """The number of decisions erased, and warnings of what the erasure could not reach."""
    from app.store.archive import notices
    from app.store.archive.erasing import erase
    from app.store.archive.ledger import COUNTED

    with open_store(settings) as db:
        erased = db.run(erase(db.store, experiment, column, value))
        noted = db.run(db.store.ledger(experiment).read()).days
        missing = {
            (shelf, day): entry.missing
            for shelf in COUNTED
            for day, entry in db.run(db.store.listed_days(experiment, shelf, noted)).items()
            if entry.missing
        }
    copies = sorted(settings.data_dir.glob("store/damaged-*"))
    return erased, notices.of_the_archive(experiment.name, missing, {}) + notices.of_copies(copies)


def prepare_export(settings: Settings, log: OwnLog, scratch: Path) -> list[str]:
    """Gives the codes of the log's warnings. All that can be refused is, before any output."""
    return despite_removals(lambda: _plan_export(settings, log, scratch))


def _plan_export(settings: Settings, log: OwnLog, scratch: Path) -> list[str]:
    from propensity.tables.formats.archive import NO_LIMITS, layout_of_all

    snapshot, spec = log.snapshot(settings, Path(mkdtemp(dir=scratch))), log.experiment.spec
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
