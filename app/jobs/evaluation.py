"""Jobs that evaluate an uploaded log, or the service's own."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from itertools import compress
from pathlib import Path
from tempfile import mkdtemp
from typing import TYPE_CHECKING, Literal, NamedTuple

from app.jobs.own_log import OwnLog, Snapshot, despite_removals
from app.jobs.totals_cache import TotalsCache, prune
from app.settings import Settings
from app.store.experiments import Experiment
from app.store.reader import ExperimentReader, open_store
from propensity.evaluation.answers import Evaluation
from propensity.evaluation.options import EvaluationOptions
from propensity.report.headline import Estimator
from propensity.tables.source import Source

if TYPE_CHECKING:
    from propensity.evaluation.evaluate import Reduction

Format = Literal["json", "html", "view", "summary"]


class Request(NamedTuple):
    options: EvaluationOptions
    format: Format
    estimator: Estimator


def evaluate_upload(
    settings: Settings,
    files: Mapping[str, Sequence[Source]],
    experiment: Experiment | None,
    request: Request,
    scratch: Path,
) -> str:
    from propensity.evaluation.evaluate import evaluate

    with open_store(settings) as db:
        evaluation = evaluate(
            files["log"],
            request.options,
            target=files["target"],
            estimates=files["estimates"],
            outcomes=files["outcomes"],
            stored=ExperimentReader(db, experiment) if experiment else None,
            scratch=scratch,
            limits=settings,
        )
    tables = [found[0].name for role, found in files.items() if found and role != "log"]
    return _written(evaluation, request, [log.name for log in files["log"]], tables)


def evaluate_own_log(
    settings: Settings, experiment: Experiment, request: Request, scratch: Path
) -> str:
    return despite_removals(lambda: _evaluate_snapshot(settings, experiment, request, scratch))


def _evaluate_snapshot(
    settings: Settings, experiment: Experiment, request: Request, parent: Path
) -> str:
    from propensity.evaluation.evaluate import conclude, merge

    options, scratch = request.options, Path(mkdtemp(dir=parent))
    snapshot = OwnLog(experiment, options.since, options.until).snapshot(settings, scratch)
    # The snapshot holds just the period, so a file's totals serve every period that includes it.
    options = options.model_copy(update={"since": None, "until": None})
    with open_store(settings) as db:
        stored = ExperimentReader(db, experiment)
        parts = _reductions(settings, experiment, stored, snapshot, options, scratch)
        evaluation = conclude(
            merge(parts, scratch), options, stored=stored, notices=snapshot.notices
        )
    return _written(evaluation, request, [snapshot.name], [])


def _reductions(
    settings: Settings,
    experiment: Experiment,
    stored: ExperimentReader,
    snapshot: Snapshot,
    options: EvaluationOptions,
    scratch: Path,
) -> Iterator["Reduction"]:
    """The totals of each run of files: from the cache, from the cluster, or worked out here."""
    from propensity.evaluation import cluster
    from propensity.evaluation.evaluate import reduce_log

    outages = snapshot.outages if options.outages == "skip" else ()
    # The ramp and the design change no logged row, and moving the ramp should not empty the cache.
    spec = experiment.spec.model_dump_json(exclude={"ramp", "design"})
    asked = options.model_dump_json(exclude={"level", "looks", "horizon"})
    question = repr((cluster.VERSIONS, spec, asked, outages, settings.max_id_length))
    cache = TotalsCache(settings, snapshot.totals_name, question)
    lasting = [source for source in snapshot.sources if source.fingerprint]
    passing = [source for source in snapshot.sources if not source.fingerprint]
    groups = [*cluster.grouped(lasting), *([passing] if passing or not lasting else [])]

    def is_for_the_cluster(group: list[Source]) -> bool:
        return bool(settings.dask) and group is not passing and not cache.has(group)

    sent = list(map(is_for_the_cluster, groups))
    limits = settings.limits
    task = cluster.Task(
        options, limits, "http", {}, cluster.SpecOnly(stored.name, stored.spec), outages
    )
    remote = cluster.reduce_on_cluster(settings.dask or "", list(compress(groups, sent)), task)
    with closing(remote):  # it connects at the first `next`
        for group, was_sent in zip(groups, sent, strict=True):
            reduction = None if was_sent else cache.get(group)
            if reduction is None:
                reduction = next(remote) if was_sent else None
                if reduction is None:
                    reduction = reduce_log(
                        group,
                        options,
                        stored=stored,
                        scratch=scratch,
                        limits=limits,
                        outages=outages,
                        is_part=True,
                    )
                cache.put(group, reduction)
            yield reduction
    if cache.has_grown:
        prune(settings)


def _written(evaluation: Evaluation, request: Request, logs: list[str], tables: list[str]) -> str:
    from propensity.report.page import render
    from propensity.report.view import summary, view

    match request.format:
        case "html":
            return render(evaluation, logs, tables, request.estimator)
        case "view":
            return view(evaluation)
        case "summary":
            return summary(evaluation, request.estimator)
        case "json":
            return evaluation.model_dump_json()
