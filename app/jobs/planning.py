"""Jobs that plan, tune and calibrate."""

from collections.abc import Sequence
from pathlib import Path

from app.jobs.own_log import OwnLog
from app.settings import Settings
from app.store import experiments
from app.store.experiments import Experiment
from app.store.reader import ExperimentReader, open_store
from propensity.evaluation.models import LogOptions
from propensity.model.validation import parse
from propensity.planning.answers import Calibration, Plan
from propensity.planning.options import PlanOptions, PlanRequest
from propensity.tables.source import Source

Log = Sequence[Source] | OwnLog


def make_plan(settings: Settings, body: bytes) -> str:
    from propensity.planning.plan import plan

    request = parse(PlanRequest, body, settings)
    with open_store(settings) as db:
        stored = None
        if request.experiment is not None:
            db.run(db.store.verify())
            stored = ExperimentReader(db, db.run(experiments.get(db.redis, request.experiment)))
        return plan(request, stored, settings).model_dump_json()


def calibrate_log(
    settings: Settings, experiment: Experiment, log: Log, options: LogOptions, scratch: Path
) -> Calibration:
    from propensity.planning.calibrate import calibrate

    with open_store(settings) as db:
        logs, stored = _sources(settings, log, scratch), ExperimentReader(db, experiment)
        return calibrate(logs, options, stored, scratch, settings)


def tune_log(
    settings: Settings,
    experiment: Experiment,
    log: Log,
    options: LogOptions,
    scratch: Path,
    asked: PlanOptions,
) -> Plan:
    from propensity.planning.tune import tune

    with open_store(settings) as db:
        logs, stored = _sources(settings, log, scratch), ExperimentReader(db, experiment)
        return tune(logs, options, stored, scratch, settings, asked)


def _sources(settings: Settings, log: Log, scratch: Path) -> Sequence[Source]:
    if not isinstance(log, OwnLog):
        return log
    name = f"the log of {log.experiment.name}"
    for word, time in (("from", log.since), ("until", log.until)):
        if time is not None:
            name += f" {word} {time.isoformat(' ')}"
    return [Source(path, name, is_internal=True) for path in log.files(settings, scratch)]
