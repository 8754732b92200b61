"""What the routers share: parameters, the service, and work in a job process."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path as FilePath
from typing import Annotated, ParamSpec, TypeVar

from fastapi import Depends, Path, Request, Response
from starlette.types import Message

from app.api.bodies import SizeLimit, chunks, cut_off, json_limit
from app.runtime.job_runner import disk_errors
from app.runtime.scratch import scratch_folder
from app.service import Service
from app.store import experiments
from app.store.experiments import Experiment
from propensity.model.errors import Busy, Unavailable
from propensity.model.spec import NAME_PATTERN

P = ParamSpec("P")
T = TypeVar("T")

# JSON up to this size is handled in the serving process, in a millisecond or two.
SMALL_BYTES = 1 << 17
# A worker holds larger JSON bodies up to this many times the limit of one.
LARGEST_BODIES_AT_ONCE = 4


async def _service(request: Request) -> Service:
    service: Service = request.state.service
    return service


ServiceOf = Annotated[Service, Depends(_service)]
ExperimentName = Annotated[str, Path(pattern=NAME_PATTERN, examples=["home"])]


async def _experiment(name: ExperimentName, service: ServiceOf) -> AsyncIterator[Experiment]:
    experiment = await service.experiment(name)
    try:
        yield experiment
    except Exception as error:
        # A delete takes the files from under a job, and that is no failure of the service.
        if isinstance(error, Unavailable) or await experiments.is_live(
            service.store.redis, experiment
        ):
            raise
        raise experiments.not_found(name) from None


ExperimentOf = Annotated[Experiment, Depends(_experiment)]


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


def body_chunks(request: Request, limit: SizeLimit) -> AsyncIterator[bytes]:
    async def receive() -> Message:
        try:
            async with asyncio.timeout(request.state.service.settings.stall_seconds):
                return await request.receive()
        except TimeoutError:
            raise cut_off() from None

    return chunks(receive, request.headers.get("content-length", "0"), limit)


async def body_of(request: Request, limit: SizeLimit) -> bytes:
    return b"".join([chunk async for chunk in body_chunks(request, limit)])


@asynccontextmanager
async def held_body(request: Request, service: Service) -> AsyncIterator[bytes]:
    """A JSON body that may be large, for a route that takes no slot."""
    limit = json_limit(service.settings)
    most_bytes = LARGEST_BODIES_AT_ONCE * limit.max_bytes
    pieces: list[bytes] = []
    size = 0
    try:
        async for chunk in body_chunks(request, limit):
            pieces.append(chunk)
            size += len(chunk)
            service.held_body_bytes += len(chunk)
            if size > SMALL_BYTES and service.held_body_bytes > most_bytes:
                raise Busy(
                    "too_many_large_bodies",
                    f"This worker holds {most_bytes:,} bytes of request bodies, which is its "
                    "limit. Retry shortly, send fewer at once, or raise PROPENSITY_MAX_BODY_BYTES.",
                )
        pieces = [b"".join(pieces)]
        yield pieces[0]
    finally:
        service.held_body_bytes -= size


async def by_size(
    service: Service, size_bytes: int, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs
) -> T:
    """Do small work here, and large work in a job process."""
    if size_bytes <= SMALL_BYTES:
        return work(*args, **kwargs)
    return await service.jobs.run(work, *args, **kwargs)


def json_response(body: bytes | str) -> Response:
    return Response(body, media_type="application/json")
