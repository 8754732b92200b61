"""The log's export, and erasure from it."""

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

import anyio
from fastapi import APIRouter, Depends, Query
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, ConfigDict, Field
from starlette.types import Message, Send

from app.api.access import Role, needs
from app.api.common import ExperimentOf, WorkspaceOf
from app.api.openapi import errors
from app.jobs.own_log import OwnLog, erase_from_log, prepare_export, write_export
from propensity.evaluation.period import Period
from propensity.model.errors import InvalidInput
from propensity.model.wording import limit
from propensity.tables.source import Notice

router = APIRouter(tags=["Log"])

MEDIA_TYPES = {
    "csv": "text/csv",
    "jsonl": "application/x-ndjson",
    "parquet": "application/vnd.apache.parquet",
}


class ExportQuery(Period):
    format: Literal["csv", "jsonl", "parquet"] = "csv"


class ErasureQuery(BaseModel):
    model_config = ConfigDict(extra="forbid")

    user: str | None = Field(default=None, min_length=1)
    context: str | None = Field(default=None, min_length=1)


class Erased(BaseModel):
    erased: int = Field(description="Decisions, open ones too. A page is one.")
    warnings: list[Notice] = Field(default=[], exclude_if=lambda warnings: not warnings)


class _Pipe:
    """Carries a job's output to the client. A slow client slows the job, so nothing piles up."""

    def __init__(self, path: Path) -> None:
        os.mkfifo(path)
        self.path = path
        self.job: asyncio.Task[None] | None = None
        self._descriptor = os.open(path, os.O_RDWR | os.O_NONBLOCK)

    async def output(self, job: asyncio.Task[None]) -> AsyncIterator[bytes]:
        while True:
            finished = job.done()
            try:
                yield os.read(self._descriptor, 1 << 20)
                await asyncio.sleep(0)
            except BlockingIOError:
                if finished:
                    job.result()  # a failure breaks the download off, so it cannot pass for whole
                    return
                with anyio.move_on_after(0.02):
                    await anyio.wait_readable(self._descriptor)

    async def close(self) -> None:
        if self.job is not None:
            self.job.cancel()
            await asyncio.wait([self.job])
        os.close(self._descriptor)


class _Download(StreamingResponse):
    """Broken off if the client stops reading, or it would hold its slot for ever."""

    stall_seconds: float

    async def stream_response(self, send: Send) -> None:
        async def send_in_time(message: Message) -> None:
            async with asyncio.timeout(self.stall_seconds):
                await send(message)

        with suppress(TimeoutError):  # the server then closes the connection, with no last chunk
            await super().stream_response(send_in_time)


async def _pipe(workspace: WorkspaceOf) -> AsyncIterator[_Pipe]:
    pipe = _Pipe(workspace.folder / "export")
    try:
        yield pipe
    finally:
        await pipe.close()


@router.get(
    "/experiments/{name}/log",
    dependencies=[needs(Role.ANALYST)],
    response_class=StreamingResponse,
    responses={200: {"content": {kind: {} for kind in MEDIA_TYPES.values()}}}
    | errors(404, 429, 503),
)
async def export_log(
    experiment: ExperimentOf,
    query: Annotated[ExportQuery, Query()],
    workspace: WorkspaceOf,
    pipe: Annotated[_Pipe, Depends(_pipe)],
) -> StreamingResponse:
    """The decisions whose reward window has closed, from Redis and the archive.

    Open ones stay out, rewarded or not: a click arrives sooner than its absence does.
    The header `Propensity-Warnings` has the codes of any reasons to doubt the log.
    """
    service, log = workspace.service, OwnLog(experiment, query.since, query.until)
    warnings = await workspace.run(prepare_export, service.settings, log, workspace.folder)
    pipe.job = asyncio.create_task(
        service.jobs.run(write_export, workspace.folder, query.format, pipe.path)
    )
    headers = {
        "Content-Disposition": f'attachment; filename="log-{experiment.name}.{query.format}"'
    }
    if warnings:
        headers["Propensity-Warnings"] = ", ".join(warnings)
    download = _Download(
        pipe.output(pipe.job), media_type=MEDIA_TYPES[query.format], headers=headers
    )
    download.stall_seconds = service.settings.stall_seconds
    return download


@router.delete(
    "/experiments/{name}/log", dependencies=[needs(Role.ADMIN)], responses=errors(404, 429, 503)
)
async def erase_log(
    experiment: ExperimentOf, query: Annotated[ErasureQuery, Query()], workspace: WorkspaceOf
) -> Erased:
    """Erase the decisions and outcomes of one user or one context, from Redis and the archive.

    Once begun, an erasure is finished even if the caller leaves or the service crashes.
    """
    service, given = workspace.service, query.model_dump(exclude_none=True)
    if len(given) != 1:
        raise InvalidInput(
            "invalid_request",
            "Give either ?user= or ?context=, to say whose decisions to erase. To delete the whole "
            "log, delete the experiment.",
        )
    ((column, value),) = given.items()
    if len(value) > (longest := service.settings.max_id_length):
        raise InvalidInput(
            "invalid_request",
            f"{column} has {len(value):,} characters, and the limit is {longest:,}. Check it, or "
            f"raise {limit('max_id_length')}.",
        )
    try:
        erased, warnings = await workspace.run(
            erase_from_log, service.settings, experiment, column, value
        )
    finally:
        service.catalog.forget_experiment(experiment.name)  # its stored context may have gone
    return Erased(erased=erased, warnings=warnings)
