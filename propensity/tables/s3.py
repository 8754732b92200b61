"""Objects on S3-compatible storage. obstore takes its settings from the usual AWS_ variables."""

import io
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Final

from obstore.exceptions import BaseError, PermissionDeniedError, UnauthenticatedError
from obstore.store import S3Store

from propensity.model.errors import Forbidden, InvalidInput, NotFound, Unavailable, shown

SCHEME: Final = "s3://"
_DENIED = (PermissionDeniedError, UnauthenticatedError)
_WILDCARD = re.compile(r"[*?]")


def store_of(bucket: str) -> S3Store:
    return S3Store(
        bucket,
        retry_config={"max_retries": 4, "retry_timeout": timedelta(seconds=60)},
    )


def split(address: str) -> tuple[str, str]:
    """The bucket and the key."""
    bucket, _, key = address.removeprefix(SCHEME).partition("/")
    if not bucket:
        raise InvalidInput("invalid_address", f"{shown(address)} has no bucket; give s3://bucket/…")
    return bucket, key


def find(address: str) -> tuple[str, dict[str, int]]:
    """The folder that was listed, and the size of each object that the address may stand for.

    The address is an object, a prefix, or a pattern with `*` or `?`.
    """
    bucket, key = split(address)
    if key and not key.endswith("/") and not _WILDCARD.search(key):
        with suppress(NotFound):
            return address, {address: size_of_object(address)}
    if wildcard := _WILDCARD.search(key):
        key = key[: wildcard.start()].rpartition("/")[0]
    with _failures_reported(address):
        found = store_of(bucket).list(key.strip("/") or None).collect()
    sizes = {f"{SCHEME}{bucket}/{meta['path']}": meta["size"] for meta in found}
    return f"{SCHEME}{bucket}/{key}".rstrip("/"), dict(sorted(sizes.items()))


def matcher(pattern: str) -> Callable[[str], object]:
    """Whether an address matches as in a shell, or lies in a folder that does."""
    parts = {"**/": "(.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}
    pieces = re.split(r"(\*\*/?|\*|\?)", pattern.rstrip("/"))
    return re.compile("".join(parts.get(p, re.escape(p)) for p in pieces) + "(/.*)?").fullmatch


def holder(root: str, objects: Iterable[str]) -> Callable[[str, str], bool]:
    """Whether a folder holds a file whose name ends so. `objects` are all those under `root`."""
    names = defaultdict(list)
    for address in objects:
        folder, _, name = address.rpartition("/")
        names[folder].append(name)

    def holds(folder: str, ending: str) -> bool:
        if folder.startswith(f"{root}/"):
            return any(name.endswith(ending) for name in names.get(folder, ()))
        bucket, key = split(folder)
        # The keys may allow only a part of the bucket.
        with suppress(Forbidden, Unavailable), _failures_reported(folder):
            first = next(iter(store_of(bucket).list(key, chunk_size=1000)), [])
            return any(meta["path"].endswith(ending) for meta in first)
        return False

    return holds


def size_of_object(address: str) -> int:
    bucket, key = split(address)
    with _failures_reported(address):
        return store_of(bucket).head(key)["size"]


class ObjectFile(io.RawIOBase):
    """An object as a file. Each read asks for one range, of the version that was first read."""

    def __init__(self, address: str, size: int) -> None:
        bucket, self._key = split(address)
        with _failures_reported(address):
            self._store = store_of(bucket)
        self._address, self._size = address, size
        self._position = 0
        self._version: str | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        self._position = max((0, self._position, self._size)[whence] + offset, 0)
        return self._position

    def readall(self) -> bytes:
        return bytes(self._range(self._size))

    def readinto(self, buffer: memoryview, /) -> int:  # type: ignore[override]
        data = self._range(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _range(self, size: int) -> memoryview:
        start, stop = self._position, min(self._position + size, self._size)
        if start >= stop:
            return memoryview(b"")
        with _failures_reported(self._address):
            answer = self._store.get(self._key, options={"range": (start, stop)})
            meta, data = answer.meta, memoryview(answer.bytes())
        self._version = self._version or meta["e_tag"]
        if (meta["e_tag"], meta["size"]) != (self._version, self._size):
            raise Unavailable(
                "object_changed", f"{self._address} was replaced while it was read; try again"
            )
        self._position += len(data)
        return data


@contextmanager
def _failures_reported(address: str) -> Iterator[None]:
    try:
        yield
    except (BaseError, FileNotFoundError, ValueError) as error:
        # A failed listing has no error type of its own.
        reason = str(error).partition("\n")[0]
        if isinstance(error, FileNotFoundError) or "404 Not Found" in reason:
            detail = f"nothing is at {shown(address, 200)}; check the bucket and the key"
            raise NotFound("no_such_file", detail) from None
        if isinstance(error, _DENIED) or "403 Forbidden" in reason:
            detail = f"{address} may not be read; check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
            raise Forbidden("access_denied", detail) from None
        raise Unavailable(
            "storage_unavailable",
            f"{address} cannot be read ({reason[:300]}); check AWS_ENDPOINT_URL, AWS_REGION and "
            "the keys, and set AWS_ALLOW_HTTP=true for an endpoint without TLS",
        ) from None
