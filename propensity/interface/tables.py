"""Evaluates tables as the command and Python name them: paths, patterns, addresses and frames."""

from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from propensity.evaluation.answers import Evaluation
from propensity.evaluation.cluster import evaluate_on_cluster
from propensity.evaluation.evaluate import evaluate
from propensity.evaluation.options import EvaluationOptions
from propensity.model.limits import Limits
from propensity.tables.paths import sources_of
from propensity.tables.streams import Progress


class Evaluated(NamedTuple):
    evaluation: Evaluation
    log_names: list[str]
    table_names: list[str]


def evaluate_tables(
    log: object,
    tables: Mapping[str, object],
    options: EvaluationOptions,
    limits: Limits,
    dask: str | None = None,
    progress: Progress = lambda _: None,
) -> Evaluated:
    """`tables` has `target`, `estimates` and `outcomes`, each None if there is none."""
    with TemporaryDirectory(prefix="propensity-") as folder:
        scratch = Path(folder)
        logs = sources_of(log, scratch, "log")
        found = {
            role: [] if table is None else sources_of(table, scratch, role)
            for role, table in tables.items()
        }
        if dask is not None:
            evaluation = evaluate_on_cluster(dask, logs, found, options, scratch, limits, progress)
        else:
            evaluation = evaluate(
                logs,
                options,
                target=found["target"],
                estimates=found["estimates"],
                outcomes=found["outcomes"],
                scratch=scratch,
                limits=limits,
                progress=progress,
            )
    table_names = [sources[0].name for sources in found.values() if sources]
    return Evaluated(evaluation, [source.name for source in logs], table_names)
