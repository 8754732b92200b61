"""What the routers share: parameters, the service, and work in a job process."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path as FilePath
from typing import Annotated, ParamSpec, TypeVar

from fastapi import Depends, Path, Request, Response
from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from app.api.bodies import SizeLimit, cut_off, read_body
from app.design.spec import NAME_PATTERN
from app.jobs.runner import disk_errors
from app.scratch import scratch_folder
from app.service import Service
from app.store.experiments import Experiment

P = ParamSpec("P")
T = TypeVar("T")

# JSON up to this size is handled in the serving process, in a millisecond or two.
SMALL_BYTES = 1 << 17


async def _service(request: Request) -> Service:
    service: Service = request.state.service
    return service


ServiceOf = Annotated[Service, Depends(_service)]
ExperimentName = Annotated[str, Path(pattern=NAME_PATTERN, examples=["home"])]


async def _experiment(name: ExperimentName, service: ServiceOf) -> Experiment:
    return await service.experiment(name)


ExperimentOf = Annotated[Experiment, Depends(_experiment)]
_Time = Annotated[datetime, AfterValidator(lambda time: time.replace(tzinfo=time.tzinfo or UTC))]


class Period(BaseModel):
    model_config = ConfigDict(extra="forbid")

    since: _Time | None = Field(
        default=None, description="Decisions made at or after this time. UTC unless it has a zone."
    )
    until: _Time | None = Field(default=None, description="Decisions made before this time.")


@dataclass(frozen=True)
class Workspace:
    """A slot and a temporary folder, both held until the answer is out or the client has gone."""

    request: Request
    service: Service
    folder: FilePath

    async def run(self, job: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Call once the body has been read. The job is killed if the client leaves."""
        work = asyncio.create_task(self.service.jobs.run(job, *args, **kwargs))
        leaving = asyncio.create_task(self._client_leaves())
        try:
            await asyncio.wait([work, leaving], return_when=asyncio.FIRST_COMPLETED)
            if not work.done():
                raise cut_off()
            return work.result()
        finally:
            work.cancel()
            leaving.cancel()
            await asyncio.wait([work, leaving])

    async def _client_leaves(self) -> None:
        while (await self.request.receive())["type"] != "http.disconnect":
            pass


async def _workspace(request: Request, service: ServiceOf) -> AsyncIterator[Workspace]:
    cleanup = ExitStack()
    try:
        with service.jobs.slot(), disk_errors():
            folder = cleanup.enter_context(scratch_folder(service.settings.scratch_dir))
            yield Workspace(request, service, folder)
    finally:
        await asyncio.to_thread(cleanup.close)  # removing gigabytes takes a while


WorkspaceOf = Annotated[Workspace, Depends(_workspace)]


async def body_of(request: Request, limit: SizeLimit) -> bytes:
    return await read_body(request.receive, request.headers.get("content-length", "0"), limit)


async def by_size(
    service: Service, size_bytes: int, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs
) -> T:
    """Do small work here, and large work in a job process."""
    if size_bytes <= SMALL_BYTES:
        return work(*args, **kwargs)
    return await service.jobs.run(work, *args, **kwargs)


def json_response(body: bytes | str) -> Response:
    return Response(body, media_type="application/json")
