"""Planning: forecasts, tuning and calibration."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from app.api.access import Role, needs, require
from app.api.bodies import json_limit
from app.api.common import ExperimentOf, Workspace, WorkspaceOf, body_of, json_response
from app.api.openapi import errors, file_body, json_body
from app.api.period import Period
from app.api.uploads import receive_files
from app.jobs.own_log import OwnLog
from app.jobs.planning import Log, calibrate_log, make_plan, tune_log
from app.store.experiments import Experiment
from propensity.evaluation.models import LogOptions
from propensity.model.errors import InvalidInput
from propensity.model.spec import Design, OptimalOptions
from propensity.planning.answers import Calibration, Plan
from propensity.planning.options import PlanOptions, PlanRequest

router = APIRouter(
    tags=["Planning"], dependencies=[needs(Role.ANALYST)], responses=errors(404, 429, 503)
)

_CHANGED = errors(also={409: "The spec changed while this ran, so nothing was applied."})


class FitQuery(LogOptions, Period):
    apply: bool = Field(
        default=False, description="Store the result in the design. Needs an admin key."
    )


class TuneQuery(FitQuery, PlanOptions): ...


@router.post("/plan", response_model=Plan, openapi_extra=json_body(PlanRequest))
async def plan(request: Request, workspace: WorkspaceOf) -> Response:
    """Forecast each design's error, the reward it earns and the samples it needs."""
    settings = workspace.service.settings
    body = await body_of(request, json_limit(settings))
    return json_response(await workspace.run(make_plan, settings, body))


@router.post(
    "/experiments/{name}/calibrate",
    openapi_extra=file_body({"log": "A log that the reward model has not seen."}, required=False),
    responses=_CHANGED,
)
async def calibrate(
    experiment: ExperimentOf, query: Annotated[FitQuery, Query()], workspace: WorkspaceOf
) -> Calibration:
    """Fit the shrinkage weight from a held-out log, or with no body from the service's own."""
    log, options = await _inputs(workspace, experiment, query)
    design, settings = experiment.spec.design, workspace.service.settings
    if query.apply and not isinstance(design, OptimalOptions):
        raise InvalidInput(
            "design_has_no_shrinkage",
            f"The design {design.kind!r} takes no shrinkage. Leave `apply` out, or use 'auto'.",
        )
    fit = await workspace.run(calibrate_log, settings, experiment, log, options, workspace.folder)
    if query.apply:
        shrunk = experiment.spec.design.model_copy(update={"shrinkage": fit.shrinkage})
        await _apply(workspace, experiment, shrunk)
    return fit.model_copy(update={"applied": query.apply})


@router.post(
    "/experiments/{name}/tune",
    openapi_extra=file_body({"log": "A past log of this experiment's contexts."}, required=False),
    responses=_CHANGED,
)
async def tune(
    experiment: ExperimentOf, query: Annotated[TuneQuery, Query()], workspace: WorkspaceOf
) -> Plan:
    """Compare and tune designs on a past log, or with no body on the service's own."""
    log, options = await _inputs(workspace, experiment, query)
    tuned = await workspace.run(
        tune_log,
        *(workspace.service.settings, experiment, log, options, workspace.folder),
        PlanOptions(**query.model_dump(include=set(PlanOptions.model_fields))),
    )
    if query.apply:
        await _apply(workspace, experiment, tuned.recommended)
    return tuned.model_copy(update={"applied": query.apply})


async def _inputs(
    workspace: Workspace, experiment: Experiment, query: FitQuery
) -> tuple[Log, LogOptions]:
    if query.apply:
        require(Role.ADMIN, workspace.request.scope["roles"])
    uploads = (await receive_files(workspace, ["log"]))["log"]
    if uploads and (query.since or query.until):
        raise InvalidInput(
            "period_with_upload",
            "`since` and `until` select from the service's own log. Leave them or the body out.",
        )
    options = LogOptions(**query.model_dump(include=set(LogOptions.model_fields)))
    return uploads or OwnLog(experiment, query.since, query.until), options


async def _apply(workspace: Workspace, experiment: Experiment, design: Design) -> None:
    spec = experiment.spec.model_copy(update={"design": design})
    await workspace.service.put_spec(experiment.name, spec, replacing=experiment.digest)
