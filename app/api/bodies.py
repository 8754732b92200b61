"""Request bodies, read within their limits."""

from collections.abc import AsyncIterator
from typing import NamedTuple

from starlette.types import Message, Receive

from propensity.model.errors import BadRequest, TooLarge
from propensity.model.limits import Limits


class SizeLimit(NamedTuple):
    max_bytes: int
    setting: str

    def check(self, size: int) -> None:
        if size > self.max_bytes:
            raise TooLarge(
                "body_too_large",
                f"The body has at least {size:,} bytes, and the limit is {self.max_bytes:,}. "
                f"Send less at a time, or raise PROPENSITY_{self.setting}.",
            )


def json_limit(limits: Limits) -> SizeLimit:
    return SizeLimit(limits.max_body_bytes, "MAX_BODY_BYTES")


def serving_limit(limits: Limits) -> SizeLimit:
    own = SizeLimit(limits.max_serving_body_bytes, "MAX_SERVING_BODY_BYTES")
    return min(own, json_limit(limits))


def upload_limit(limits: Limits) -> SizeLimit:
    return SizeLimit(limits.max_upload_bytes, "MAX_UPLOAD_BYTES")


def cut_off() -> BadRequest:
    return BadRequest("body_cut_off", "The body ended before it was complete. Send it again.")


async def chunks(receive: Receive, declared: bytes | str, limit: SizeLimit) -> AsyncIterator[bytes]:
    """`declared` is the Content-Length, or 0. If it is over the limit, nothing is read."""
    limit.check(int(declared))
    size, more = 0, True
    while more:
        chunk, more = _chunk_of(await receive())
        limit.check(size := size + len(chunk))
        yield chunk


async def read_body(receive: Receive, declared: bytes | str, limit: SizeLimit) -> bytes:
    """`chunks`, joined. It does not call it, because async generators are slow for `/act`."""
    limit.check(int(declared))
    parts, size, more = [], 0, True
    while more:
        chunk, more = _chunk_of(await receive())
        limit.check(size := size + len(chunk))
        parts.append(chunk)
    return b"".join(parts)


def _chunk_of(message: Message) -> tuple[bytes, bool]:
    """The bytes, and whether more follow."""
    if message["type"] != "http.request":
        raise cut_off()
    return message.get("body", b""), message.get("more_body", False)
