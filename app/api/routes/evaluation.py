"""Evaluation of an uploaded log, or of the service's own."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from fastapi.responses import HTMLResponse
from pydantic import Field

from app.api.access import Role, needs
from app.api.common import ExperimentOf, Workspace, WorkspaceOf, json_response
from app.api.openapi import Responses, errors, file_body
from app.api.period import Period
from app.api.uploads import arriving_files, at_most_one, missing_file
from app.jobs.evaluation import Inputs, evaluate_log
from app.jobs.own_log import OwnLog
from propensity.evaluation.models import Evaluation, EvaluationOptions
from propensity.model.spec import Name

router = APIRouter(tags=["Evaluation"], dependencies=[needs(Role.ANALYST)])

_RESPONSES: Responses = {200: {"content": {"text/html": {}}}} | errors(404, 429, 503)


class _Query(EvaluationOptions):
    format: Literal["json", "html"] = Field(
        default="json", description="`html` is a report in one self-contained file."
    )


class UploadQuery(_Query):
    experiment: Name | None = Field(
        default=None, description="Evaluate its stored targets too, and use its estimates."
    )


class OwnLogQuery(_Query, Period): ...


@router.post(
    "/evaluate",
    response_model=Evaluation,
    responses=_RESPONSES,
    openapi_extra=file_body(
        {
            "log": "Needs propensity and reward; action and context to look a target up.",
            "target": "A `probability` column, or `target_<name>` ones, keyed by the others.",
            "estimates": "Estimated rewards, for the doubly robust estimator.",
        }
    ),
)
async def evaluate(query: Annotated[UploadQuery, Query()], workspace: WorkspaceOf) -> Response:
    """Estimate the targets' values from a log, with intervals, diagnostics and warnings.

    Targets come from `target_<name>` columns, from the file `target`, and from `experiment`.
    """
    experiment = await workspace.service.experiment(query.experiment) if query.experiment else None
    async with arriving_files(workspace, ["log", "target", "estimates"]) as (workspace, files):
        if not files["log"]:
            raise missing_file("log")
        inputs = Inputs(
            files["log"], experiment, at_most_one(files, "target"), at_most_one(files, "estimates")
        )
        return await _answer(workspace, inputs, query)


@router.get("/experiments/{name}/evaluation", response_model=Evaluation, responses=_RESPONSES)
async def evaluate_own_log(
    experiment: ExperimentOf, query: Annotated[OwnLogQuery, Query()], workspace: WorkspaceOf
) -> Response:
    """Evaluate the experiment's targets on its own log, those added since included."""
    log = OwnLog(experiment, query.since, query.until)
    return await _answer(workspace, Inputs(log, experiment), query)


async def _answer(workspace: Workspace, inputs: Inputs, query: _Query) -> Response:
    options = EvaluationOptions(**query.model_dump(include=set(EvaluationOptions.model_fields)))
    settings, as_html = workspace.service.settings, query.format == "html"
    text = await workspace.run(evaluate_log, settings, inputs, options, workspace.folder, as_html)
    return HTMLResponse(text) if as_html else json_response(text)
