"""What a snapshot has to say about the log."""

from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

from app.store import decisions, experiments, outages
from app.store.archive.files import TIME_US, File
from app.store.archive.metrics import SECOND_US
from app.store.archive.parts import Shelf, day_of
from app.store.connection import Connection
from app.store.experiments import Experiment
from propensity.model.wording import option
from propensity.tables.source import Notice

Period = tuple[datetime, datetime]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NEVER = datetime.max.replace(tzinfo=UTC)
_SPEC_CACHED = timedelta(seconds=1)  # how long a worker may go on with a spec that was replaced
_MOST_CHANGES = 1000
_MOST_SHOWN = 3


async def of_outages(
    redis: Connection,
    experiment: Experiment,
    files: Sequence[File],
    period_us: tuple[int, int],
    as_of_us: int,
) -> tuple[list[Period], list[Notice]]:
    """The periods whose decisions were open during an outage, where the log has any."""
    if not files or not (stretches := await outages.stretches(redis, experiment)):
        return [], []
    periods = sorted(
        (max(start, since), min(end, until))
        for since, until, seconds in await _reward_windows(redis, experiment)
        for start, end in outages.affected(stretches, seconds)
        if start < until and since < end
    )
    periods = [each for each in _merged(periods) if _has_a_decision(files, each, period_us)]
    found = []
    if periods:
        times = [f"{_shown(start)} to {_shown(end)}" for start, end in periods]
        message = (
            "Rewards may have been turned away during an outage, so decisions made from "
            f"{_some(times)} (UTC) may show the default reward although they earned another. "
            f"Set {option('outages', 'skip')} to leave them out."
        )
        found.append(Notice(code="outage", message=message))
    if during := [it for it in stretches if _could_cost_outcomes(it, files, as_of_us)]:
        times = [_shown(_EPOCH + timedelta(microseconds=it.start_us)) for it in during]
        message = (
            f"A metric's window was open during an outage at {_some(times)} (UTC). Outcomes that "
            "were turned away then, and not sent again, are missing from the metrics."
        )
        found.append(Notice(code="outage_in_metric_window", message=message))
    return periods, found


async def of_losses(
    redis: Connection, experiment: Experiment, period_us: tuple[int, int]
) -> list[Notice]:
    # They are counted by the day on which they closed.
    window_us = int(experiment.spec.reward.window_seconds * SECOND_US)
    first, last = day_of(period_us[0]), day_of(period_us[1] - 1 + window_us)
    by_day = await decisions.lost(redis, experiment)
    if not (lost := {day: count for day, count in by_day.items() if first <= day <= last}):
        return []
    message = (
        f"Redis evicted {sum(lost.values()):,} decisions before they were archived "
        f"({_days(lost)}), so the log lacks them. Set maxmemory-policy noeviction in Redis."
    )
    return [Notice(code="lost_rows", message=message)]


def of_the_archive(
    name: str, missing: Mapping[tuple[Shelf, date], int], unadopted: Mapping[date, int]
) -> list[Notice]:
    found = []
    for shelf, what in ((Shelf.DECISIONS, "decisions"), (Shelf.OUTCOMES, "outcomes")):
        if days := {day: size for (its, day), size in missing.items() if its == shelf}:
            message = (
                f"This replica's archive lacks {sum(days.values()):,} {what} that were archived "
                f"({_days(days)}). Give all replicas the same archive, or restore the files. If "
                f"they are gone on purpose or for good, run `propensity archive write-off {name}`."
            )
            # A log that lacks decisions is only shorter. One that lacks outcomes reads too low.
            voids = shelf == Shelf.OUTCOMES
            found.append(Notice(code="archive_incomplete", message=message, voids=voids))
    if unadopted:
        message = (
            f"The archive holds {sum(unadopted.values()):,} more decisions under this name "
            f"({_days(unadopted)}), from before Redis lost its data. They are left out. To make "
            f"them part of the log, run `propensity archive adopt {name}`."
        )
        found.append(Notice(code="unadopted_files", message=message))
    return found


def of_copies(paths: Sequence[Path]) -> list[Notice]:
    message = (
        "The embedded store kept a copy of its file after a power cut, and an erasure does not "
        f"change copies. Delete {_some(list(map(str, paths)))}."
    )
    return [Notice(code="copy_not_erased", message=message)] if paths else []


def of_unmatched(count: int) -> list[Notice]:
    message = (
        f"{count:,} outcomes were left out: they came after their metric's window, or named no "
        "logged decision or none of its slots. Check the event ids, and window_seconds."
    )
    return [Notice(code="unmatched_outcomes", message=message)] if count else []


async def _reward_windows(
    redis: Connection, experiment: Experiment
) -> list[tuple[datetime, datetime, float]]:
    """Each reward window that the experiment has had, with the time in which it may have held."""
    changes = await experiments.history(redis, experiment.name, 0, _MOST_CHANGES)
    dated = [change.spec for change in changes]
    specs = (await experiments.past_specs(redis, experiment.name)).values()
    undated = [spec for spec in specs if spec not in dated]
    windows, until = [], _NEVER
    for change in changes:
        since = change.time or _EPOCH
        windows.append((since, until, change.spec.reward.window_seconds))
        if change.time is not None:
            until = change.time + _SPEC_CACHED
    if windows:  # the oldest also stands for what was adopted from before it
        windows[-1] = (_EPOCH, *windows[-1][1:])
    return windows + [(_EPOCH, until, spec.reward.window_seconds) for spec in undated]


def _merged(periods: list[Period]) -> list[Period]:
    merged: list[Period] = []
    for start, end in periods:
        if merged and start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], end)
        else:
            merged.append((start, end))
    return merged


def _has_a_decision(files: Sequence[File], period: Period, within_us: tuple[int, int]) -> bool:
    start_us, end_us = ((time - _EPOCH) // timedelta(microseconds=1) for time in period)
    first_us, last_us = max(start_us, within_us[0]), min(end_us, within_us[1]) - 1
    near = [file for file in files if first_us <= last_us and file.part.overlaps(first_us, last_us)]
    return any(first_us <= f.part.first_us or f.part.last_us <= last_us for f in near) or any(
        f.read(["time"]).select(TIME_US.is_between(first_us, last_us).any()).item() for f in near
    )


def _could_cost_outcomes(stretch: outages.Stretch, files: Sequence[File], as_of_us: int) -> bool:
    return any(
        part.first_us <= stretch.end_us
        and stretch.start_us < part.last_us + seconds * SECOND_US
        and part.first_us + (seconds - 1) * SECOND_US < as_of_us
        for part, _, _ in files
        for seconds in part.windows
    )


def _shown(time: datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M:%S}"


def _some(texts: Sequence[str]) -> str:
    more = len(texts) - _MOST_SHOWN
    return ", ".join(texts[:_MOST_SHOWN]) + (f" and {more:,} more" if more > 0 else "")


def _days(days: Collection[date]) -> str:
    return (
        f"on {min(days)}" if len(days) == 1 else f"on {len(days)} days, {min(days)} to {max(days)}"
    )
