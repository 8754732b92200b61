"""Temporary folders that go when their work ends, or soon after a crash."""

import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from app.runtime.locks import locked

PREFIX = "propensity-"
# A folder is made a moment before it is locked; the sweep leaves so young a one alone.
GRACE_SECONDS = 5


@contextmanager
def scratch_folder(root: Path) -> Iterator[Path]:
    root.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=PREFIX, dir=root))
    with _held(folder, wait=True):
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _held(folder: Path, *, wait: bool) -> Iterator[bool]:
    """Only a file's lock reaches other NFS clients. Version 0.1 looks at the folder's alone."""
    with locked(folder, wait=wait) as has_folder, locked(folder / ".lock", wait=wait) as has_file:
        yield has_folder and has_file


def sweep(root: Path) -> None:
    """Remove the folders of processes that died."""
    for folder in root.glob(f"{PREFIX}*/"):
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > GRACE_SECONDS:
                with _held(folder, wait=False) as abandoned:
                    if abandoned:
                        shutil.rmtree(folder)
