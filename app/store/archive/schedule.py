"""When rows move to the archive, and when they leave it."""

from datetime import UTC, date, datetime, timedelta
from typing import Final

from propensity.model.spec import Spec

# A day's first file is written for this many rows. The number doubles with each, up to a full file.
WORTH_A_FILE: Final = 10_000
FULL_FILE_ROWS: Final = 1_000_000
LONGEST_WAIT_SECONDS: Final = 900


def is_worth_a_file(rows: int, waited_seconds: float, files: int, interval_seconds: float) -> bool:
    """The more `files` their day has already, the longer rows wait, and the more it takes."""
    enough = min(WORTH_A_FILE << min(files, 32), FULL_FILE_ROWS)
    return rows >= enough or waited_seconds >= min(files * interval_seconds, LONGEST_WAIT_SECONDS)


def first_kept_day(spec: Spec, today: date | None = None) -> date:
    """A day leaves the log once all of it is older than `retention_days`."""
    if spec.retention_days is None:
        return date.min
    return (today or datetime.now(UTC).date()) - timedelta(spec.retention_days)
