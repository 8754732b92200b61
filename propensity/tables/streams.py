"""A source's bytes: on disk, still arriving, or on S3."""

import io
import os
import time
from collections.abc import Callable
from typing import Final

from propensity.model.errors import TooLarge
from propensity.model.limits import MIB, Limits
from propensity.model.wording import limit
from propensity.tables.source import Source

PIECE_BYTES: Final = 6 * MIB  # larger is faster, but short rows then take too much memory
_POLL_SECONDS = 0.005

Progress = Callable[[float], None]


class SourceFile(io.BufferedReader):
    """Reading waits for bytes that have yet to arrive. If they never do, the job is killed."""

    def __init__(self, source: Source) -> None:
        self.size = size_of(source)
        if is_remote(source):
            from propensity.tables.s3 import ObjectFile

            super().__init__(ObjectFile(str(source.path), self.size))
        else:
            super().__init__(io.FileIO(source.path))
        self._is_arriving = source.final_size is not None

    def read(self, size: int | None = -1, /) -> bytes:
        self.wait_for(self.size if size is None or size < 0 else self.tell() + size)
        return super().read(size)

    def wait_for(self, size: int) -> None:
        while self._is_arriving and os.fstat(self.fileno()).st_size < min(size, self.size):
            time.sleep(_POLL_SECONDS)


def size_of(source: Source) -> int:
    if source.frame is not None:
        return 0
    if (size := source.final_size or source.size) is not None:
        return size
    if is_remote(source):
        from propensity.tables.s3 import size_of_object

        return size_of_object(str(source.path))
    return os.stat(source.path).st_size


def is_remote(source: Source) -> bool:
    return isinstance(source.path, str) and source.path.startswith("s3://")


def check_unpacked(name: str, size: int, limits: Limits) -> None:
    if size > limits.max_unpacked_bytes:
        raise TooLarge(
            "unpacked_too_large",
            f"{name} unpacks to more than {limits.max_unpacked_bytes:,} bytes; "
            f"send less at a time, or raise {limit('max_unpacked_bytes')}",
        )
