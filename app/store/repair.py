"""Mends what a crash or a power cut does to the embedded store's files.

A file system can record a file's new length before its new data, and the gap then reads as zeros.
They were never flushed, so nothing that was acknowledged under `always` is in them. Valkey drops a
last command that is cut off by itself, but refuses to start on zeros.
"""

import logging
import os
import shutil
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

logger = logging.getLogger(__name__)

_BLOCK_BYTES = 1 << 20


def remove_unfinished_rewrites(store_folder: Path) -> None:
    """Call while the server is not running. Each is a copy of the data that no erasure reaches."""
    for path in store_folder.glob("temp-rewriteaof-*.aof"):
        path.unlink()


def cut_trailing_zeros(store_folder: Path) -> None:
    """Call while the server is not running. A whole command ends in a line break, never a zero."""
    if (path := _file_being_appended_to(store_folder / "appendonlydir")) is None:
        return
    with path.open("r+b") as file:
        size = file.seek(0, os.SEEK_END)
        if (end := _end_of_data(file, size)) == size:
            return
        copy = store_folder / f"damaged-{datetime.now(UTC):%Y%m%dT%H%M%S%f}-{path.name}"
        shutil.copyfile(path, copy)
        with copy.open("rb") as kept:
            os.fsync(kept.fileno())
        file.truncate(end)
        os.fsync(file.fileno())
    logger.warning(
        "The embedded store's file ended in %d zero bytes, as after a power cut, and they were cut "
        "off. The file as it was is kept as %s; delete that once all is well.",
        size - end,
        copy,
    )


def _file_being_appended_to(folder: Path) -> Path | None:
    """The manifest has a line such as `file appendonly.aof.1.incr.aof seq 1 type i` for each."""
    try:
        lines = (folder / "appendonly.aof.manifest").read_text(errors="replace").splitlines()
    except FileNotFoundError:
        return None
    entries = [dict(zip(words[::2], words[1::2], strict=False)) for words in map(str.split, lines)]
    paths = [folder / entry.get("file", "") for entry in entries if entry.get("type") == "i"]
    return paths[-1] if paths and paths[-1].is_file() else None


def _end_of_data(file: BinaryIO, end: int) -> int:
    while end:
        start = file.seek(max(end - _BLOCK_BYTES, 0))
        if data := file.read(end - start).rstrip(b"\0"):
            return start + len(data)
        end = start
    return 0
