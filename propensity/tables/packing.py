"""Packed files, unpacked a piece at a time and never beyond the limit."""

import bz2
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import PurePosixPath
from typing import BinaryIO, Final

from propensity.model.errors import InvalidInput, shown
from propensity.model.limits import MIB, Limits
from propensity.tables import streams
from propensity.tables.streams import Progress, SourceFile, check_unpacked
from propensity.tables.table import unreadable

_SIGNS: Final = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",  # parallel tools start with a skip frame
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "zip": rb"PK\x03\x04",
}
_XZ_MEMORY = 256 * MIB  # four times what `xz -9` needs


def packing_of(start: bytes) -> str | None:
    return next((name for name, sign in _SIGNS.items() if re.match(sign, start)), None)


def packing_of_file(file: SourceFile, name: str) -> str | None:
    """None also for a workbook, which is a zip archive but no packed table."""
    packing = packing_of(file.read(16))
    if packing == "zip":
        file.wait_for(file.size)
        try:
            with zipfile.ZipFile(file) as archive:
                packing = None if "xl/workbook.xml" in archive.namelist() else packing
        except _DAMAGE as error:
            raise unreadable(name, "an xlsx workbook or a zip archive", error) from None
    file.seek(0)
    return packing


def pieces(
    file: SourceFile, name: str, packing: str | None, limits: Limits, progress: Progress
) -> Iterator[bytes]:
    """The file's unpacked bytes."""
    size, total = streams.PIECE_BYTES, 0
    read = _unpack(file, name, packing, size) if packing else iter(partial(file.read, size), b"")
    for piece in read:
        total += len(piece)
        if packing:
            check_unpacked(name, total, limits)
        progress(min(file.tell() / max(file.size, 1), 1.0))
        yield piece


# zipfile raises RuntimeError for a member with a password.
_DAMAGE = (
    OSError,
    EOFError,
    RuntimeError,
    ValueError,
    lzma.LZMAError,
    zipfile.BadZipFile,
    zlib.error,
)


def _unpack(file: BinaryIO, name: str, packing: str, size: int) -> Iterator[bytes]:
    try:
        if packing == "xz":
            yield from _from_xz(file, size)
        elif packing == "bzip2":
            yield from iter(partial(bz2.BZ2File(file).read, size), b"")
        elif packing == "zip":
            with zipfile.ZipFile(file) as archive, archive.open(_only(archive, name)) as member:
                yield from iter(partial(member.read, size), b"")
        else:
            # Arrow's reader notices a stream that stops early; the zstandard package's does not.
            import pyarrow as pa

            stream = pa.CompressedInputStream(pa.PythonFile(file, mode="r"), packing)
            yield from iter(partial(stream.read, size), b"")
    except _DAMAGE as error:
        raise unreadable(name, f"a file packed with {packing}", error) from None


def _from_xz(file: BinaryIO, size: int) -> Iterator[bytes]:
    """`lzma.open` cannot limit its memory, and takes a damaged second stream for the end."""
    packed, piece = file.read(MIB), b""
    while packed:
        stream = lzma.LZMADecompressor(memlimit=_XZ_MEMORY)
        while not stream.eof:
            if stream.needs_input and not (packed := packed or file.read(MIB)):
                raise EOFError("it ends inside a stream")
            piece += stream.decompress(packed, size - len(piece))
            packed = b""
            if len(piece) == size:
                yield piece
                piece = b""
        packed = (stream.unused_data + file.read(MIB)).lstrip(b"\0")
    if piece:
        yield piece


def _only(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    """The one file, apart from markers and what macOS adds."""
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir()
        and not any(part.startswith((".", "__MACOSX")) for part in member.filename.split("/"))
        and PurePosixPath(member.filename).name != "_SUCCESS"
    ]
    if len(members) != 1:
        names = ", ".join(shown(member.filename) for member in members[:3])
        raise InvalidInput(
            "unsupported_format",
            f"{name} is a zip archive of {len(members):,} files ({names}), and no xlsx workbook; "
            "unpack it and send the tables, or pack one table alone",
        )
    # zipfile unpacks the other methods with no bound on memory.
    if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InvalidInput(
            "unsupported_format", f"{name} is a zip archive of an unusual method; unpack it"
        )
    if members[0].flag_bits & 1:
        raise InvalidInput("unsupported_format", f"{name} has a password; unpack it")
    return members[0]
