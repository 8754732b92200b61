"""Evaluation on a Dask cluster. Workers turn files into totals, which the caller merges."""

import hashlib
from collections import deque
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NoReturn

import polars as pl

from propensity import __version__
from propensity.evaluation.answers import Evaluation
from propensity.evaluation.evaluate import Reduction, conclude, merge, reduce_log
from propensity.evaluation.options import EvaluationOptions
from propensity.model.errors import InvalidInput, TooLarge, Unavailable, shown
from propensity.model.limits import MIB, Limits
from propensity.model.spec import Spec
from propensity.model.wording import Caller, called_from, current_caller, option
from propensity.tables.source import Source
from propensity.tables.streams import Progress, size_of

GROUP_BYTES = 8 * MIB
MAX_CARRIED_BYTES = 256 * MIB
WAIT_SECONDS = 30
# Event ids are compared by Polars' hash, which may change between its versions.
VERSIONS = f"Propensity {__version__} with Polars {pl.__version__}"


def grouped(sources: Sequence[Source]) -> Iterator[list[Source]]:
    """Runs of about GROUP_BYTES, so that a small file does not cost a task of its own.

    Each file decides alone whether it ends a run, so adding one leaves the other runs as they were.
    """
    group: list[Source] = []
    for source in sources:
        group.append(source)
        name = (source.fingerprint or source.name).encode(errors="replace")
        lot = int.from_bytes(hashlib.blake2b(name, digest_size=8).digest()) % GROUP_BYTES
        if lot < size_of(source):
            yield group
            group = []
    if group:
        yield group


class NeedsTheStoreError(Exception):
    """These rows need stored contexts, which a worker cannot reach."""


@dataclass(frozen=True)
class SpecOnly:
    """A stored experiment, as far as it can travel."""

    name: str
    spec: Spec

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return _refuse


def _refuse(*_: object) -> NoReturn:
    raise NeedsTheStoreError


@dataclass(frozen=True)
class Task:
    """All that a worker needs beside the files."""

    options: EvaluationOptions
    limits: Limits
    caller: Caller
    # Tables beside the log, by role. Those that the workers may not see come with their bytes.
    tables: Mapping[str, Sequence[tuple[Source, bytes | None]]]
    experiment: SpecOnly | None = None
    outages: Sequence[Any] = ()
    versions: str = VERSIONS


def evaluate_on_cluster(
    address: str,
    logs: Sequence[Source],
    tables: Mapping[str, Sequence[Source]],
    options: EvaluationOptions,
    scratch: Path,
    limits: Limits,
    progress: Progress,
) -> Evaluation:
    if tables["outcomes"]:
        raise InvalidInput(
            "cannot_distribute",
            "an outcome may belong to any of the log's files, which a cluster reads apart; "
            f"join the outcomes to the log first, or leave {option('dask')} out",
        )
    for source in logs:
        if not is_shared(source, scratch):
            raise InvalidInput(
                "cannot_distribute",
                f"{source.name} is not a file that Dask's workers can open; write it as Parquet "
                f"to shared storage, or leave {option('dask')} out",
            )
    carried = {role: [_carried(each, scratch) for each in found] for role, found in tables.items()}
    task, groups = Task(options, limits, current_caller(), carried), list(grouped(logs))

    def reductions() -> Iterator[Reduction]:
        for done, reduction in enumerate(reduce_on_cluster(address, groups, task), start=1):
            assert reduction is not None  # there is no stored experiment to need
            progress(done / len(groups))
            yield reduction

    total = merge(reductions(), scratch)
    if total.page_ids.repeats():
        raise InvalidInput(
            "cannot_distribute",
            f"some pages of {option('slate', options.slate)} have slots in several files, which a "
            f"cluster reads apart; keep each page in one file, or leave {option('dask')} out",
        )
    return conclude(total, options)


def is_shared(source: Source, scratch: Path) -> bool:
    """Whether another machine might open it: it is no frame, and no temporary copy."""
    path = source.path
    return source.frame is None and (isinstance(path, str) or not path.is_relative_to(scratch))


def reduce_on_cluster(
    address: str, groups: Sequence[Sequence[Source]], task: Task
) -> Generator[Reduction | None]:
    """Each group's totals, in order; None where it needs stored contexts.

    Dask gives the work of a worker that dies to another. Only a few results wait at a time.
    """
    with _connected(address) as client:
        shared = client.submit(_identity, task, pure=False)  # sent once, and not with each group
        submitted = (
            client.submit(_reduce, list(map(_absolute, group)), shared, pure=False)
            for group in groups
        )
        waiting = deque(islice(submitted, 4 * sum(client.nthreads().values())))
        while waiting:
            yield _result(client, waiting.popleft())
            waiting.extend(islice(submitted, 1))


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    try:
        import distributed
    except ImportError:
        raise InvalidInput(
            "missing_extra",
            f"{option('dask')} needs Dask; install Propensity with its extra `dask`",
        ) from None
    try:
        client: Any = distributed.Client(address, timeout=WAIT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise _failed(f"did not answer at {shown(address)} ({error})") from None
    with client:
        try:
            client.wait_for_workers(1, WAIT_SECONDS)
            yield client
        except (OSError, distributed.KilledWorker, distributed.CancelledError) as error:
            raise _failed(f"could not finish ({type(error).__name__}: {error})") from None


def _result(client: Any, future: Any) -> Reduction | None:
    while True:
        try:
            reduction: Reduction | None = future.result(WAIT_SECONDS)
        except TimeoutError:
            if future.done():
                raise
            client.wait_for_workers(1, WAIT_SECONDS)  # or with none left we would wait for ever
        else:
            return reduction


def _failed(what: str) -> Unavailable:
    return Unavailable(
        "cluster_failed",
        f"The Dask cluster {what}. Check that it runs, and that each worker has {VERSIONS} and "
        "can open the log's files at the same path.",
    )


def _identity(task: Task) -> Task:
    return task


def _reduce(logs: list[Source], task: Task) -> Reduction | None:
    if task.versions != VERSIONS:
        raise OSError(f"a worker has {VERSIONS}, not {task.versions}")
    with TemporaryDirectory(prefix="propensity-") as folder, called_from(task.caller):
        scratch = Path(folder)
        tables = {
            role: [_unpacked(*each, scratch / f"{role}-{n}") for n, each in enumerate(found)]
            for role, found in task.tables.items()
        }
        try:
            return reduce_log(
                logs,
                task.options,
                target=tables.get("target", ()),
                estimates=tables.get("estimates", ()),
                stored=task.experiment,
                scratch=scratch,
                limits=task.limits,
                outages=task.outages,
                is_part=True,
            )
        except NeedsTheStoreError:
            return None


def _absolute(source: Source) -> Source:
    return source if isinstance(source.path, str) else replace(source, path=source.path.resolve())


def _carried(source: Source, scratch: Path) -> tuple[Source, bytes | None]:
    if source.frame is not None:
        import pyarrow.parquet as pq

        schema, path = source.frame.schema, scratch / "carried.parquet"
        with pq.ParquetWriter(path, schema) as writer:
            for batch in source.frame.batches(schema.names, 100_000):
                writer.write_batch(batch)
        source = replace(source, path=path, frame=None)
    if isinstance(source.path, str):
        return source, None
    if size_of(source) <= MAX_CARRIED_BYTES:
        return source, source.path.read_bytes()
    if is_shared(source, scratch):
        return _absolute(source), None
    raise TooLarge(
        "cannot_distribute",
        f"{source.name} takes over {MAX_CARRIED_BYTES // MIB} MiB; write it to shared storage",
    )


def _unpacked(source: Source, content: bytes | None, path: Path) -> Source:
    if content is None:
        return source
    path.write_bytes(content)
    return replace(source, path=path)
