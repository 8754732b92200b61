"""A file's bytes in pieces, unpacked if need be and never more than the limit allows."""

import io
import os
import time
from collections.abc import Callable, Iterator
from typing import BinaryIO, Final

from propensity.model.errors import TooLarge
from propensity.model.limits import MIB, Limits
from propensity.model.wording import limit
from propensity.tables.source import Source
from propensity.tables.table import unreadable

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
    if (size := source.final_size or source.size) is not None:
        return size
    if is_remote(source):
        from propensity.tables.s3 import size_of_object

        return size_of_object(str(source.path))
    return os.stat(source.path).st_size


def is_remote(source: Source) -> bool:
    return isinstance(source.path, str) and source.path.startswith("s3://")


def compression_of(start: bytes) -> str | None:
    if start.startswith(b"\x1f\x8b"):
        return "gzip"
    # Parallel zstd tools begin with a skippable frame.
    if start.startswith(b"\x28\xb5\x2f\xfd") or start[1:4] == b"\x2a\x4d\x18":
        return "zstd"
    return None


def pieces(file: SourceFile, name: str, limits: Limits, progress: Progress) -> Iterator[bytes]:
    compression = compression_of(file.read(4))
    file.seek(0)
    read = _unpacker(file, name, compression) if compression else file.read
    total = 0
    while piece := read(PIECE_BYTES):
        total += len(piece)
        if compression:
            check_unpacked(name, total, limits)
        progress(min(file.tell() / max(file.size, 1), 1.0))
        yield piece


def check_unpacked(name: str, size: int, limits: Limits) -> None:
    if size > limits.max_unpacked_bytes:
        raise TooLarge(
            "unpacked_too_large",
            f"{name} unpacks to more than {limits.max_unpacked_bytes:,} bytes; "
            f"send less at a time, or raise {limit('max_unpacked_bytes')}",
        )


def _unpacker(file: BinaryIO, name: str, compression: str) -> Callable[[int], bytes]:
    # Arrow's reader notices a stream that stops early; the zstandard package's does not.
    import pyarrow as pa

    stream = pa.CompressedInputStream(pa.PythonFile(file, mode="r"), compression)

    def read(size: int) -> bytes:
        try:
            return bytes(stream.read(size))
        except (OSError, pa.ArrowException) as error:
            raise unreadable(name, f"a {compression} file", error) from None

    return read
