"""Experiments."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, Field

from app.api.access import Role, needs
from app.api.bodies import serving_limit
from app.api.common import ExperimentName, ExperimentOf, ServiceOf, body_of
from app.api.openapi import errors, json_body
from app.store import contexts, decisions, experiments
from propensity.model.spec import Spec
from propensity.model.validation import parse

router = APIRouter(prefix="/experiments", tags=["Experiments"], responses=errors(503))


class ExperimentList(BaseModel):
    experiments: list[str]


class Stats(BaseModel):
    contexts: int
    open: int = Field(description="Decisions whose reward window is open.")
    closed: int = Field(description="Decisions in the log, in Redis or in the archive.")
    archived: int = Field(description="Those of the closed that are in the archive.")
    late_rewards: int = Field(description="Rewards refused as their event was closed or unknown.")


@router.get("", dependencies=[needs(Role.ANALYST)])
async def list_experiments(service: ServiceOf) -> ExperimentList:
    """The experiments' names."""
    service.require_store()
    return ExperimentList(experiments=await experiments.names(service.store.redis))


@router.put("/{name}", dependencies=[needs(Role.ADMIN)], openapi_extra=json_body(Spec))
async def put_experiment(name: ExperimentName, request: Request, service: ServiceOf) -> Spec:
    """Create an experiment, or replace its spec. Its contexts and its log stay.

    A spec that the stored contexts cannot serve is refused, so load a new score set first.
    """
    body = await body_of(request, serving_limit(service.settings))
    spec = parse(Spec, body or b"{}", service.settings)
    return (await service.put_spec(name, spec)).spec


@router.get("/{name}", dependencies=[needs(Role.ANALYST)], responses=errors(404))
async def get_experiment(experiment: ExperimentOf) -> Spec:
    """The spec, with its defaults filled in. It can be PUT back as it is."""
    return experiment.spec


@router.get("/{name}/stats", dependencies=[needs(Role.ANALYST)], responses=errors(404))
async def get_stats(experiment: ExperimentOf, service: ServiceOf) -> Stats:
    """Counts of contexts and events. A batch being archived can be off for that moment."""
    archived = await service.store.archived_rows(experiment)
    counts = await decisions.count(service.store.redis, experiment)
    return Stats(
        contexts=await contexts.count(service.store.redis, experiment),
        open=counts.open,
        closed=counts.closed + archived,
        archived=archived,
        late_rewards=counts.late_rewards,
    )


@router.delete(
    "/{name}",
    status_code=204,
    response_class=Response,
    dependencies=[needs(Role.ADMIN)],
    responses=errors(404, also={409: "The experiment has decisions, and `force` was not set."}),
)
async def delete_experiment(
    experiment: ExperimentOf,
    service: ServiceOf,
    force: Annotated[bool, Query(description="Delete its log too, archive included.")] = False,
) -> None:
    """Delete an experiment and its contexts."""
    try:
        await service.store.delete(experiment, force=force)
    finally:
        service.catalog.forget_experiment(experiment.name)
