"""Keeping the ledger and the files in step: surveys, expiry, adoption and writing off."""

import asyncio
import secrets
import time
from datetime import date

from app.store import decisions, experiments
from app.store.archive.ledger import COUNTED, Day, Entries
from app.store.archive.parts import Shelf, day_of
from app.store.archive.schedule import first_kept_day
from app.store.experiments import Experiment
from app.store.store import Store
from propensity.model.errors import Unavailable

BUCKET_SURVEY_SECONDS = 3600  # listing a bucket is slow, and costs money


def is_stale(store: Store, entries: Entries) -> bool:
    """Whether a bucket is due for a survey. A folder's needs no job."""
    return not store.is_local and time.time() - entries.surveyed > BUCKET_SURVEY_SECONDS


async def survey(store: Store, experiment: Experiment) -> None:
    """Note in the ledger what the files hold, whoever added them: 0.1.0, or an operator."""
    ledger = store.ledger(experiment)
    noted = (await ledger.read()).days
    for shelf in COUNTED:
        listed = await store.listed_days(experiment, shelf, noted)
        for day, entry in listed.items():
            known = noted.get((shelf, day), Day())
            # Replicas with different folders must not keep overwriting each other's counts.
            if entry.expected > known.expected or (entry != known and not store.is_local):
                await ledger.recount(shelf, day)
    if not store.is_local:
        await ledger.write("surveyed", str(time.time()))
    await asyncio.to_thread(store.archive.tidy, experiment)


async def expire(store: Store, experiment: Experiment) -> None:
    """Remove the days that are past `retention_days`. The log has left them out already."""
    await store.verify_archive()
    archive, ledger = store.archive, store.ledger(experiment)
    # One machine with a wrong clock must not be enough to delete a day.
    today = day_of(min(await decisions.now_us(store.redis, experiment), time.time_ns() // 1000))
    # In this order no crash leaves a decision without its outcomes, or values that nothing lists.
    for shelf in (Shelf.VALUES, Shelf.DECISIONS, Shelf.OUTCOMES):
        noted = [day for its, day in (await ledger.read()).days if its == shelf]
        for day in sorted({*archive.days(shelf, experiment.name), *noted}):
            current = await experiments.get(store.redis, experiment.name)
            if current.uid != experiment.uid or day >= first_kept_day(current.spec, today):
                break
            await ledger.write("removal", secrets.token_hex(8))
            archive.remove(archive.own_parts(shelf, experiment, day))
            await ledger.drop(shelf, day)


async def adopt(store: Store, experiment: Experiment) -> int:
    """Make the files of earlier experiments of this name its own. Returns their decisions."""
    await store.verify_archive()
    archive, ledger = store.archive, store.ledger(experiment)
    passed_over = {experiment.uid, *(each.uid for each in await experiments.trash(store.redis))}
    adopted = 0
    # Outcomes first, so that after a crash no decision is in the log without its outcomes.
    for shelf in (Shelf.VALUES, Shelf.OUTCOMES, Shelf.DECISIONS):
        for day in archive.days(shelf, experiment.name):
            parts = [
                p for p in archive.parts(shelf, experiment.name, [day]) if p.uid not in passed_over
            ]
            if shelf == Shelf.VALUES:
                archive.remove(parts)
            elif parts:
                if any(part.version > 1 for part in parts):
                    await experiments.promote(store.redis, experiment)
                try:
                    archive.adopt(experiment, parts)
                except FileNotFoundError:
                    raise Unavailable(
                        "archive_busy",
                        "An erasure or another adoption changed the files meanwhile. Run the "
                        "command again, to adopt the rest.",
                    ) from None
                await ledger.recount(shelf, day)
                adopted += sum(part.size for part in parts if shelf == Shelf.DECISIONS)
    await survey(store, experiment)
    return adopted


async def write_off(store: Store, experiment: Experiment) -> dict[tuple[Shelf, date], int]:
    """Stop expecting what this archive lacks. Returns how much that is."""
    await store.verify_archive()
    ledger = store.ledger(experiment)
    noted, given_up = (await ledger.read()).days, {}
    for shelf in COUNTED:
        for day, entry in (await store.listed_days(experiment, shelf, noted)).items():
            if entry.missing:
                given_up[shelf, day] = entry.missing
                await ledger.lower(shelf, day, entry.missing)
                await ledger.recount(shelf, day)
    return given_up


async def unknown_to_redis(store: Store) -> list[str]:
    """The names that have files in the archive, and no experiment."""

    def with_files() -> list[str]:
        return [
            name
            for name in store.archive.experiments()
            if name not in known
            and any(
                any(store.archive.counts(Shelf.DECISIONS, name, [day]))
                for day in store.archive.days(Shelf.DECISIONS, name)
            )
        ]

    async def names() -> set[str]:
        live = await experiments.names(store.redis)
        return {*live, *(each.name for each in await experiments.trash(store.redis))}

    known = await names()
    found = await asyncio.to_thread(with_files)
    return sorted(set(found) - await names())  # one may have been made meanwhile
