"""Jobs that plan, tune and calibrate."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from app.jobs.own_log import OwnLog
from app.settings import Settings
from app.store import experiments
from app.store.experiments import Experiment
from app.store.reader import ExperimentReader, open_store
from propensity.model.validation import parse
from propensity.planning.answers import Calibration, Plan
from propensity.planning.options import FitOptions, PlanOptions, PlanRequest
from propensity.tables.source import Source

if TYPE_CHECKING:
    from propensity.planning.past_log import PastLog


class FitInputs(NamedTuple):
    experiment: Experiment
    options: FitOptions
    log: list[Source]  # empty for the service's own
    outcomes: list[Source]
    scratch: Path


def make_plan(settings: Settings, body: bytes) -> str:
    from propensity.planning.plan import plan

    request = parse(PlanRequest, body, settings)
    with open_store(settings) as db:
        stored = None
        if request.experiment is not None:
            db.run(db.store.verify())
            stored = ExperimentReader(db, db.run(experiments.get(db.redis, request.experiment)))
        return plan(request, stored, settings).model_dump_json()


def calibrate_log(settings: Settings, inputs: FitInputs) -> Calibration:
    from propensity.planning.calibrate import calibrate

    with open_store(settings) as db:
        return calibrate(_past_log(settings, inputs), ExperimentReader(db, inputs.experiment))


def tune_log(settings: Settings, inputs: FitInputs, asked: PlanOptions) -> Plan:
    from propensity.planning.tune import tune

    with open_store(settings) as db:
        return tune(_past_log(settings, inputs), ExperimentReader(db, inputs.experiment), asked)


def _past_log(settings: Settings, inputs: FitInputs) -> "PastLog":
    from propensity.planning.past_log import PastLog

    experiment, options, uploads, outcomes, scratch = inputs
    if uploads:
        return PastLog(uploads, options, scratch, settings, outcomes=outcomes)
    own = OwnLog(experiment, options.since, options.until).snapshot(settings, scratch)
    return PastLog(
        own.sources,
        options,
        scratch,
        settings,
        outcomes=outcomes,
        notices=own.notices,
        outages=own.outages,
    )
