"""Contexts, and the distribution that a context gets."""

from typing import Annotated

from fastapi import APIRouter, Path, Query, Request, Response
from pydantic import BaseModel, Field
from starlette.convertors import PathConvertor, register_url_convertor

from app.api.access import Role, needs
from app.api.common import ExperimentOf, ServiceOf, WorkspaceOf, by_size, held_body, json_response
from app.api.openapi import errors, file_body, json_body
from app.api.uploads import at_most_one, missing_file, receive_files
from app.jobs import distributions
from app.jobs.contexts import Loaded, context_json, encode_checked, load_table
from app.jobs.distributions import StoredDistribution
from app.store import contexts, sample
from app.store.codec import context_head
from propensity.design.describe import DesignRequest, Distribution
from propensity.model.context import FALLBACK_CONTEXT
from propensity.model.context_body import ContextBody, check_id_length
from propensity.tables.source import FileOptions


class _AnyText(PathConvertor):
    regex = r"[\s\S]+"  # an id may hold slashes, and even line breaks


register_url_convertor("any_text", _AnyText())

router = APIRouter(tags=["Contexts"])
ALL = "/experiments/{name}/contexts"
ONE = ALL + "/{context:any_text}"
ContextId = Annotated[str, Path(description="Any text, percent-encoded.", examples=["u1"])]
Details = Annotated[bool, Query(description="Add the targets' probabilities and the estimates.")]
BYTES_PER_ACTION = 24  # about, in a stored context
READ, WRITE = [needs(Role.ANALYST)], [needs(Role.ADMIN)]


class ContextPage(BaseModel):
    contexts: list[str]
    next_cursor: str | None = Field(description="Pass it as `cursor`. Null on the last page.")
    total: int


class ContextStored(BaseModel):
    context: str
    actions: int
    version: str = Field(description="What decisions from it will carry, until either changes.")


@router.get(ALL, dependencies=READ, responses=errors(404, 503))
async def list_contexts(
    experiment: ExperimentOf,
    service: ServiceOf,
    cursor: Annotated[str | None, Query(description="List the ids after this one.")] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> ContextPage:
    """The stored contexts' ids in order, a page at a time."""
    ids = await contexts.page(service.store.redis, experiment, cursor, limit + 1)
    return ContextPage(
        contexts=ids[:limit],
        next_cursor=ids[limit - 1] if len(ids) > limit else None,
        total=await contexts.count(service.store.redis, experiment),
    )


@router.post(
    ALL,
    dependencies=WRITE,
    openapi_extra=file_body({"contexts": "Columns context, action, estimate, and score sets."}),
    responses=errors(404, 429, 503),
)
async def load_contexts(
    experiment: ExperimentOf, options: Annotated[FileOptions, Query()], workspace: WorkspaceOf
) -> Loaded:
    """Load a table of contexts. All of it is checked before any is written.

    Each context in the table is replaced atomically. Contexts that it leaves out stay.
    """
    service = workspace.service
    table = at_most_one(await receive_files(workspace, ["contexts"]), "contexts")
    if table is None:
        raise missing_file("contexts")
    try:
        # Not ended if the client leaves: a load that has begun to write should finish.
        return await service.jobs.run(
            load_table, service.settings, experiment, table, options, workspace.folder
        )
    finally:
        service.catalog.forget_experiment(experiment.name)


@router.put(
    ONE, dependencies=WRITE, openapi_extra=json_body(ContextBody), responses=errors(404, 429, 503)
)
async def put_context(
    experiment: ExperimentOf, context: ContextId, request: Request, service: ServiceOf
) -> ContextStored:
    """Store a context, or replace it whole. `*` answers for every context that is not stored."""
    limits = service.settings
    check_id_length("context", context, limits)
    async with held_body(request, service) as body:
        blob = await by_size(
            service, len(body), encode_checked, experiment.spec, context, body, limits
        )
    try:
        await contexts.put(service.store.redis, experiment, {context: blob})
    finally:
        service.catalog.forget_context(experiment, context)
    head = context_head(blob)
    return ContextStored(
        context=context, actions=head.actions, version=experiment.version(head.digest)
    )


@router.get(ONE, dependencies=READ, response_model=ContextBody, responses=errors(404, 503))
async def get_context(experiment: ExperimentOf, context: ContextId, service: ServiceOf) -> Response:
    """A stored context. It can be PUT back as it is."""
    blob = (await contexts.get(service.store.redis, experiment, [context])).get(context)
    if blob is None:
        raise contexts.not_found(experiment, context)
    return json_response(await by_size(service, len(blob), context_json, blob))


@router.delete(
    ONE, status_code=204, response_class=Response, dependencies=WRITE, responses=errors(404, 503)
)
async def delete_context(experiment: ExperimentOf, context: ContextId, service: ServiceOf) -> None:
    """Delete a context. Its decisions stay in the log."""
    try:
        await contexts.delete(service.store.redis, experiment, context)
    finally:
        service.catalog.forget_context(experiment, context)


@router.get(
    "/experiments/{name}/distribution",
    dependencies=READ,
    response_model=StoredDistribution,
    responses=errors(404, 503),
)
async def get_distribution(
    experiment: ExperimentOf,
    service: ServiceOf,
    context: Annotated[str, Query(min_length=1, examples=["u1"])],
    details: Details = False,
    recent: Annotated[
        bool, Query(description="If no stored context answers, take a recent inline request.")
    ] = False,
) -> Response:
    """The distribution that `/act` draws from for a context."""
    blobs = await contexts.get(service.store.redis, experiment, [context, FALLBACK_CONTEXT])
    if not (blob := blobs.get(context) or blobs.get(FALLBACK_CONTEXT)):
        if not recent or not (requests := await sample.read(service.store.redis, experiment)):
            raise contexts.not_found(experiment, context)
        size = BYTES_PER_ACTION * len(requests[0].context.actions)
        return json_response(
            await by_size(
                service, size, distributions.of_sampled, experiment.spec, requests[0], details
            )
        )
    work, fallback = distributions.of_stored, context not in blobs
    return json_response(
        await by_size(service, len(blob), work, experiment.spec, context, blob, details, fallback)
    )


@router.post(
    "/design",
    dependencies=READ,
    response_model=Distribution,
    openapi_extra=json_body(DesignRequest),
    responses=errors(429, 503),
)
async def design(request: Request, service: ServiceOf, details: Details = False) -> Response:
    """The distribution for a spec and one context, both given here. Nothing is stored."""
    work, limits = distributions.of_request, service.settings
    async with held_body(request, service) as body:
        return json_response(await by_size(service, len(body), work, body, limits, details))
