"""What calibrating and tuning both need from a log's files and frames."""

import numpy as np
import polars as pl

from propensity.evaluation.reading import LogFile
from propensity.model.context import FALLBACK_CONTEXT, Floats
from propensity.model.spec import MAX_MAGNITUDE
from propensity.model.stored import StoredExperiment
from propensity.tables.cells import Chunk

OPEN_WINDOWS = "A decision enters the service's own log once its reward window has closed."


def want_stored_context(file: LogFile, stored: StoredExperiment) -> None:
    """Only an experiment that has nothing but `*` can do without a context column."""
    file.want("action")
    if not file.want("context", required=False):
        file.want("context", required=set(stored.shares()) != {FALLBACK_CONTEXT})


def kept_rows(file: LogFile, chunk: Chunk, cells: dict[str, pl.Series]) -> pl.DataFrame:
    """The good rows. Numbers whose fourth power could overflow make a row bad."""
    reason = f"is beyond ±{MAX_MAGNITUDE:g}; correct it, or use a larger unit"
    reward_key = "cost" if "cost" in file.wanted else "reward"
    chunk.reject(cells["reward"].abs() > MAX_MAGNITUDE, reward_key, reason)
    if "estimate" in cells:
        chunk.reject(cells["estimate"].abs() > MAX_MAGNITUDE, "estimate", reason)
    return chunk.kept(cells)


def events_of(frame: pl.DataFrame) -> Floats:
    """How many decisions each row stands for: more than 1 in a log that was thinned."""
    if "events" not in frame.columns:
        return np.ones(frame.height)
    return frame["events"].fill_null(1.0).to_numpy()
