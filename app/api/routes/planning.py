"""Planning: forecasts, tuning and calibration."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from app.api.access import Role, fingerprint, needs, require
from app.api.bodies import json_limit
from app.api.common import ExperimentOf, Workspace, WorkspaceOf, body_of, json_response
from app.api.openapi import errors, file_body, json_body
from app.api.uploads import receive_files
from app.jobs.planning import FitInputs, calibrate_log, make_plan, tune_log
from app.store.experiments import Experiment
from propensity.model.errors import InvalidInput
from propensity.model.spec import OptimalOptions, Spec
from propensity.planning.answers import Calibration, Plan
from propensity.planning.options import FitOptions, PlanOptions, PlanRequest

router = APIRouter(
    tags=["Planning"], dependencies=[needs(Role.ANALYST)], responses=errors(404, 429, 503)
)

_OUTCOMES = "Rewards by event id, if the log has none."
_CHANGED = errors(also={409: "The spec changed while this ran, so nothing was applied."})


class FitQuery(FitOptions):
    apply: bool = Field(
        default=False, description="Store the result in the spec. Needs an admin key."
    )


class TuneQuery(FitQuery, PlanOptions): ...


@router.post("/plan", response_model=Plan, openapi_extra=json_body(PlanRequest))
async def plan(request: Request, workspace: WorkspaceOf) -> Response:
    """Forecast each design's error, the reward it earns, and the decisions and days it needs."""
    settings = workspace.service.settings
    body = await body_of(request, json_limit(settings))
    return json_response(await workspace.run(make_plan, settings, body))


@router.post(
    "/experiments/{name}/calibrate",
    openapi_extra=file_body(
        {"log": "A log that the reward model has not seen.", "outcomes": _OUTCOMES}, required=False
    ),
    responses=_CHANGED,
)
async def calibrate(
    experiment: ExperimentOf, query: Annotated[FitQuery, Query()], workspace: WorkspaceOf
) -> Calibration:
    """Fit shrinkage and position weights on a held-out log, or else on the service's own."""
    inputs = await _inputs(workspace, experiment, query)
    spec, settings = experiment.spec, workspace.service.settings
    if query.apply and spec.slate is None and not isinstance(spec.design, OptimalOptions):
        raise InvalidInput(
            "design_has_no_shrinkage",
            f"The design {spec.design.kind!r} takes no shrinkage. Drop `apply`, or use 'auto'.",
        )
    fit = await workspace.run(calibrate_log, settings, inputs)
    if query.apply:
        await _apply(workspace, experiment, fit.stored_in(spec))
    return fit.model_copy(update={"applied": query.apply})


@router.post(
    "/experiments/{name}/tune",
    openapi_extra=file_body(
        {"log": "A past log of this experiment's contexts.", "outcomes": _OUTCOMES}, required=False
    ),
    responses=_CHANGED,
)
async def tune(
    experiment: ExperimentOf, query: Annotated[TuneQuery, Query()], workspace: WorkspaceOf
) -> Plan:
    """Compare and tune designs on a past log, or with no body on the service's own."""
    inputs = await _inputs(workspace, experiment, query)
    asked = PlanOptions(**query.model_dump(include=set(PlanOptions.model_fields)))
    tuned = await workspace.run(tune_log, workspace.service.settings, inputs, asked)
    if query.apply:
        spec = experiment.spec.model_copy(update={"design": tuned.recommended})
        await _apply(workspace, experiment, spec)
    return tuned.model_copy(update={"applied": query.apply})


async def _inputs(workspace: Workspace, experiment: Experiment, query: FitQuery) -> FitInputs:
    if query.apply:
        require(Role.ADMIN, workspace.request.scope["roles"])
    files = await receive_files(workspace, ["log", "outcomes"], any_name=True)
    options = FitOptions(**query.model_dump(include=set(FitOptions.model_fields)))
    return FitInputs(experiment, options, files["log"], files["outcomes"], workspace.folder)


async def _apply(workspace: Workspace, experiment: Experiment, spec: Spec) -> None:
    key = fingerprint(workspace.request)
    await workspace.service.put_spec(experiment.name, spec, replacing=experiment.digest, key=key)
