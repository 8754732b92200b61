"""Experiments."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Header, Query, Request, Response
from pydantic import BaseModel, Field

from app.api.access import Role, fingerprint, needs
from app.api.bodies import serving_limit
from app.api.common import ExperimentName, ExperimentOf, ServiceOf, body_of
from app.api.openapi import errors, json_body
from app.service import Service
from app.store import contexts, decisions, experiments, outages
from app.store.experiments import ABSENT, Experiment
from propensity.model.errors import Conflict, NotFound, Problem, shown
from propensity.model.spec import Spec
from propensity.model.validation import parse

router = APIRouter(prefix="/experiments", tags=["Experiments"], responses=errors(503))


IfMatch = Annotated[
    str | None, Header(max_length=1024, description="Only if the spec still has this `ETag`.")
]
IfNoneMatch = Annotated[
    str | None, Header(max_length=1024, description="`*`: only if the experiment does not exist.")
]
_CHANGED = {412: "The spec is not the one that `If-Match` or `If-None-Match` asks for."}


class PreconditionFailed(Problem):
    status = 412


class ExperimentList(BaseModel):
    experiments: list[str]


class Stats(BaseModel):
    contexts: int
    open: int = Field(description="Decisions whose reward window is open.")
    closed: int = Field(description="Decisions in the log, in Redis or in the archive.")
    archived: int = Field(description="Those of the closed that are in the archive.")
    missing: int = Field(description="Archived decisions that this replica's archive lacks.")
    unadopted: int = Field(description="Decisions in files from before Redis lost its data.")
    late_rewards: int = Field(description="Rewards refused as their event was closed or unknown.")
    deferred: int = Field(description="Those of the open that wait for activation.")
    unactivated: int = Field(description="Deferred decisions that closed without activation.")
    rewards_before_activation: int = Field(
        description="Rewards for a deferred decision that had not been activated."
    )
    outcomes_waiting: int = Field(description="Rewards of named metrics not yet archived.")
    lost: int = Field(description="Decisions that Redis evicted.")
    outages: int = Field(description="Stretches in which rewards may have been turned away.")


class Change(BaseModel):
    time: datetime | None = Field(description="Null for a change that version 0.1.0 made.")
    key: str | None = Field(description="The start of the key's SHA-256; null with no keys.")
    spec: Spec


class History(BaseModel):
    changes: list[Change]


@router.get("", dependencies=[needs(Role.ANALYST)])
async def list_experiments(service: ServiceOf) -> ExperimentList:
    """The experiments' names."""
    service.require_store()
    return ExperimentList(experiments=await experiments.names(service.store.redis))


@router.put(
    "/{name}",
    dependencies=[needs(Role.ADMIN)],
    openapi_extra=json_body(Spec),
    responses=errors(also=_CHANGED),
)
async def put_experiment(
    name: ExperimentName,
    request: Request,
    response: Response,
    service: ServiceOf,
    if_match: IfMatch = None,
    if_none_match: IfNoneMatch = None,
) -> Spec:
    """Create an experiment, or replace its spec. Its contexts and its log stay.

    A spec that the stored contexts cannot serve is refused, so load a new score set first.
    """
    body = await body_of(request, serving_limit(service.settings))
    spec = parse(Spec, body or b"{}", service.settings)
    replacing = ""
    if if_match is not None or if_none_match is not None:
        current = await _current(service, name)
        _check_conditions(name, current, if_match, if_none_match)
        replacing = ABSENT if current is None else current.digest
    try:
        stored = await service.put_spec(name, spec, replacing=replacing, key=fingerprint(request))
    except Conflict as problem:  # another admin came between the check and the write
        raise PreconditionFailed(problem.code, problem.detail) from None
    response.headers["ETag"] = _etag(stored)
    return stored.spec


@router.get("/{name}", dependencies=[needs(Role.ANALYST)], responses=errors(404))
async def get_experiment(experiment: ExperimentOf, response: Response) -> Spec:
    """The spec. It can be PUT back as it is; send its `ETag` as `If-Match` to overwrite no one."""
    response.headers["ETag"] = _etag(experiment)
    return experiment.spec


@router.get("/{name}/history", dependencies=[needs(Role.ANALYST)], responses=errors(404))
async def get_history(
    experiment: ExperimentOf,
    service: ServiceOf,
    limit: Annotated[int, Query(ge=1, le=1000)] = 1000,
    skip: Annotated[int, Query(ge=0, le=10**9, description="Leave out the newest.")] = 0,
) -> History:
    """Who changed the spec, when and to what, newest first."""
    changes = await experiments.history(service.store.redis, experiment.name, skip, limit)
    return History(changes=[Change(time=it.time, key=it.key, spec=it.spec) for it in changes])


@router.get("/{name}/stats", dependencies=[needs(Role.ANALYST)], responses=errors(404))
async def get_stats(experiment: ExperimentOf, service: ServiceOf) -> Stats:
    """Counts of contexts and events. A batch being archived can be off for that moment."""
    archive = await service.store.archive_stats(experiment)
    counts = await decisions.count(service.store.redis, experiment)
    stretches = await outages.stretches(service.store.redis, experiment)
    made_us = await experiments.made_us(service.store.redis, experiment.name)
    return Stats(
        contexts=await contexts.count(service.store.redis, experiment),
        open=counts.open,
        closed=counts.closed + archive.archived,
        archived=archive.archived,
        missing=archive.missing,
        unadopted=archive.unadopted,
        late_rewards=counts.late_rewards,
        deferred=counts.deferred,
        unactivated=counts.unactivated,
        rewards_before_activation=counts.rewards_before_activation,
        outcomes_waiting=counts.outcomes,
        lost=counts.lost,
        outages=sum(stretch.end_us > made_us for stretch in stretches),
    )


@router.delete(
    "/{name}",
    status_code=204,
    response_class=Response,
    dependencies=[needs(Role.ADMIN)],
    responses=errors(
        404, also={409: "The experiment has decisions, and `force` was not set.", **_CHANGED}
    ),
)
async def delete_experiment(
    experiment: ExperimentOf,
    service: ServiceOf,
    force: Annotated[bool, Query(description="Delete its log too, archive included.")] = False,
    if_match: IfMatch = None,
) -> None:
    """Delete an experiment and its contexts."""
    _check_conditions(experiment.name, experiment, if_match, None)
    try:
        await service.store.delete(experiment, force=force)
    finally:
        service.catalog.forget_experiment(experiment.name)


def _etag(experiment: Experiment) -> str:
    return f'"{experiment.digest}"'


async def _current(service: Service, name: str) -> Experiment | None:
    try:
        return await service.experiment(name)
    except NotFound:
        return None


def _check_conditions(
    name: str, current: Experiment | None, if_match: str | None, if_none_match: str | None
) -> None:
    def matches(header: str) -> bool:
        # A tag names the spec, not its bytes, so one that a proxy has made weak is as good.
        tags = {tag.strip().removeprefix("W/").strip('"') for tag in header.split(",")}
        return current is not None and bool(tags & {"*", current.digest})

    if if_match is not None and not matches(if_match):
        state = "does not exist" if current is None else f"now has the ETag {_etag(current)}"
        raise PreconditionFailed(
            "spec_changed",
            f"If-Match is {shown(if_match)}, but experiment {name!r} {state}, so nothing was "
            "changed. Get the spec again, and repeat your change on it.",
        )
    if if_none_match is not None and matches(if_none_match):
        raise PreconditionFailed(
            "experiment_exists",
            f"If-None-Match is {shown(if_none_match)}, but experiment {name!r} exists, so nothing "
            "was changed. Choose another name, or leave the header out.",
        )
