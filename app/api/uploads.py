"""Uploads go to disk as they arrive, as a raw body or as multipart files."""

import asyncio
import os
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, closing
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import BinaryIO

from fastapi import Request
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header
from starlette.types import Message

from app.api.bodies import cut_off, upload_limit
from app.api.common import Workspace, body_chunks
from propensity.model.errors import BadRequest, InvalidInput, shown
from propensity.tables.source import Source

BYTES_PER_WRITE = 4 << 20
_PIECES_PER_WRITE = 1024  # the most that Linux and macOS take
MAX_FILES = 1000
# At full speed an upload takes half of the worker's time, so it slows down while `/act` is busy.
BYTES_A_SECOND_BESIDE_SERVING = 100e6
SERVING_WITHIN_SECONDS = 0.01

Files = dict[str, list[Source]]


async def receive_files(
    workspace: Workspace, fields: Sequence[str], *, any_name: bool = False
) -> Files:
    """The files by field, empty for those not sent. A raw body is the first field's.

    So is a part of any other name, with `any_name` or where there is only one field.
    """
    with closing(_Spool(workspace.folder, fields, any_name or len(fields) == 1)) as spool:
        if boundary := _boundary(workspace.request):
            try:
                await _pump(workspace, _Multipart(spool, boundary).write_all)
            except FormParserError as error:
                detail = f"The multipart body is malformed ({error}). Send the file as the body."
                raise BadRequest("bad_multipart", detail) from None
            if not spool.is_complete:
                raise cut_off()
        else:
            await _pump(workspace, spool.write_all)
    return spool.files


@asynccontextmanager
async def arriving_files(
    workspace: Workspace, fields: Sequence[str]
) -> AsyncIterator[tuple[Workspace, Files]]:
    """As `receive_files`, but a large raw body can be read while the rest of it arrives.

    Run the job in the workspace that comes with the files: a failed upload then kills it. The
    block ends only when the upload has, and the upload's error wins over the job's.
    """
    request = workspace.request
    size = int(request.headers.get("content-length", "0"))
    if size <= BYTES_PER_WRITE or _boundary(request):
        yield workspace, await receive_files(workspace, fields)
        return
    upload_limit(workspace.service.settings).check(size)
    spool = _Spool(workspace.folder, fields)
    spool.begin(fields[0], "", size)

    async def spool_body() -> None:
        with closing(spool):
            await _pump(workspace, spool.write_all)

    async def after_the_body() -> Message:
        await asyncio.wait([spooling])
        return {"type": "http.disconnect"} if spooling.exception() else await request.receive()

    spooling = asyncio.create_task(spool_body())
    try:
        yield replace(workspace, request=Request(request.scope, after_the_body)), spool.files
    except asyncio.CancelledError:
        spooling.cancel()
        raise
    finally:
        await spooling


def at_most_one(files: Files, field: str) -> Source | None:
    if len(files[field]) > 1:
        raise InvalidInput(
            "repeated_file", f"`{field}` was sent {len(files[field])} times. Send one table."
        )
    return files[field][0] if files[field] else None


def missing_file(field: str) -> InvalidInput:
    return InvalidInput(
        "missing_file",
        f"There is no {field} in the request. Send it as the body (curl --data-binary @FILE), "
        f"or as the multipart file `{field}`.",
    )


def _boundary(request: Request) -> bytes | None:
    kind, options = parse_options_header(request.headers.get("content-type"))
    return options.get(b"boundary") if kind.lower() == b"multipart/form-data" else None


async def _pump(workspace: Workspace, write_all: Callable[[list[bytes]], None]) -> None:
    limit = upload_limit(workspace.service.settings)
    held: list[bytes] = []
    size = 0

    # One batch is written while the next is received.
    loop = asyncio.get_running_loop()
    writing: asyncio.Future[None] = loop.create_future()
    writing.set_result(None)
    try:
        async for chunk in body_chunks(workspace.request, limit):
            held.append(chunk)
            size += len(chunk)
            if size >= BYTES_PER_WRITE:
                await asyncio.shield(writing)
                writing = loop.run_in_executor(None, write_all, held)
                held, size = [], 0
            if perf_counter() - workspace.service.last_served_at < SERVING_WITHIN_SECONDS:
                await asyncio.sleep(len(chunk) / BYTES_A_SECOND_BESIDE_SERVING)
    finally:
        await asyncio.shield(writing)  # or it could outlive its file
    await asyncio.to_thread(write_all, held)


class _Spool:
    def __init__(self, folder: Path, fields: Sequence[str], any_name: bool = False) -> None:
        self._any_name = any_name
        self._folder = folder
        self._fields = fields
        self._file: BinaryIO | None = None
        self._count = 0
        self.files: Files = defaultdict(list)
        self.is_complete = False

    def begin(self, field: str, filename: str, final_size: int | None = None) -> None:
        if self._any_name and field not in self._fields:
            field = self._fields[0]
        if field not in self._fields:
            raise InvalidInput(
                "unknown_part",
                f"The form has a part {shown(field)}. Name the files {', '.join(self._fields)}, "
                "and put options in the query.",
            )
        self._count += 1
        if self._count > MAX_FILES:
            raise InvalidInput("too_many_files", f"The form has over {MAX_FILES} files. Join some.")
        self.close()
        path = self._folder / f"upload-{self._count}"  # the client's name is only ever shown
        self._file = path.open("wb")
        self.files[field].append(Source(path, filename[:200] or field, final_size))

    def write(self, data: bytes | memoryview) -> None:
        if data and self._file is None:
            self.begin(self._fields[0], "")
        if self._file is not None:
            self._file.write(data)

    def write_all(self, pieces: list[bytes]) -> None:
        """In one call where it can, which takes the system a third less time than several."""
        written = 0
        if self._file is not None and pieces:
            self._file.flush()
            written = os.writev(self._file.fileno(), pieces[:_PIECES_PER_WRITE])
        for piece in pieces:
            self.write(memoryview(piece)[written:])
            written = max(written - len(piece), 0)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()


class _Multipart:
    def __init__(self, spool: _Spool, boundary: bytes) -> None:
        self._spool = spool
        self._name = self._value = self._disposition = b""
        self._parser = MultipartParser(
            boundary,
            {
                "on_header_field": self._on_header_field,
                "on_header_value": self._on_header_value,
                "on_header_end": self._on_header_end,
                "on_headers_finished": self._on_headers_finished,
                "on_part_data": lambda data, start, end: spool.write(memoryview(data)[start:end]),
                "on_end": self._on_end,
            },
        )

    def write_all(self, pieces: list[bytes]) -> None:
        for piece in pieces:
            self._parser.write(piece)

    def _on_header_field(self, data: bytes, start: int, end: int) -> None:
        self._name += data[start:end]

    def _on_header_value(self, data: bytes, start: int, end: int) -> None:
        self._value += data[start:end]

    def _on_header_end(self) -> None:
        if self._name.lower() == b"content-disposition":
            self._disposition = self._value
        self._name = self._value = b""

    def _on_headers_finished(self) -> None:
        _, options = parse_options_header(self._disposition)
        self._disposition = b""
        field, filename = (options.get(key, b"") for key in (b"name", b"filename"))
        self._spool.begin(field.decode(errors="replace"), filename.decode(errors="replace"))

    def _on_end(self) -> None:
        self._spool.is_complete = True
