"""Evaluation of an uploaded log, or of the service's own."""

from typing import Annotated

from fastapi import APIRouter, Query, Response
from fastapi.responses import HTMLResponse
from pydantic import Field

from app.api.access import Role, needs
from app.api.common import ExperimentOf, WorkspaceOf, json_response
from app.api.openapi import Responses, errors, file_body
from app.api.uploads import arriving_files, at_most_one, missing_file
from app.jobs import evaluation as jobs
from propensity.evaluation.answers import Evaluation
from propensity.evaluation.options import EvaluationOptions
from propensity.model.spec import Name
from propensity.report.headline import Estimator

router = APIRouter(tags=["Evaluation"], dependencies=[needs(Role.ANALYST)])

_RESPONSES: Responses = {200: {"content": {"text/html": {}}}} | errors(404, 429, 503)
_FILES = {
    "log": "Needs propensity and reward; action and context to look a target up.",
    "target": "Probabilities, scores or a list of recommendations, keyed by its other columns.",
    "estimates": "Estimated rewards, for the doubly robust estimator.",
    "outcomes": "Rewards by event id, and by position for pages.",
}


class EvaluationQuery(EvaluationOptions):
    format: jobs.Format = Field(
        default="json",
        description="`html` is a report in one self-contained file. `view` and `summary` are for "
        "the console, and may change.",
    )
    estimator: Estimator = Field(default="ipw", description="The one that the report leads with.")

    def request(self) -> jobs.Request:
        given = self.model_fields_set & EvaluationOptions.model_fields.keys()
        options = EvaluationOptions.model_construct(**{name: getattr(self, name) for name in given})
        return jobs.Request(options, self.format, self.estimator)

    def response(self, text: str) -> Response:
        return HTMLResponse(text) if self.format == "html" else json_response(text)


class UploadQuery(EvaluationQuery):
    experiment: Name | None = Field(
        default=None, description="Evaluate its stored targets too, and use its estimates."
    )


@router.post(
    "/evaluate", response_model=Evaluation, responses=_RESPONSES, openapi_extra=file_body(_FILES)
)
async def evaluate(query: Annotated[UploadQuery, Query()], workspace: WorkspaceOf) -> Response:
    """Estimate the targets' values from a log, with intervals, verdicts and warnings.

    Targets come from `target_<name>` columns, from the file `target`, and from `experiment`.
    """
    service = workspace.service
    experiment = await service.experiment(query.experiment) if query.experiment else None
    async with arriving_files(workspace, list(_FILES)) as (workspace, files):
        if not files["log"]:
            raise missing_file("log")
        for table in ("target", "estimates"):
            at_most_one(files, table)
        arguments = service.settings, files, experiment, query.request(), workspace.folder
        return query.response(await workspace.run(jobs.evaluate_upload, *arguments))


@router.get("/experiments/{name}/evaluation", response_model=Evaluation, responses=_RESPONSES)
async def evaluate_own_log(
    experiment: ExperimentOf, query: Annotated[EvaluationQuery, Query()], workspace: WorkspaceOf
) -> Response:
    """Evaluate the experiment's targets on its own log, those added since included."""
    arguments = workspace.service.settings, experiment, query.request(), workspace.folder
    return query.response(await workspace.run(jobs.evaluate_own_log, *arguments))
