"""Keeps the totals of archive files on disk, so that a results page reads only what is new.

An entry's name is a digest of all that its totals depend on, so none is ever out of date: a changed
file, spec or option simply has another name. The folder may be deleted at any time.
"""

import hashlib
import os
import pickle
import secrets
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from app.settings import Settings
from propensity.tables.source import Source

if TYPE_CHECKING:
    from propensity.evaluation.evaluate import Reduction

UNUSED_SECONDS = 7 * 86_400


class TotalsCache:
    def __init__(self, settings: Settings, name: str, question: str) -> None:
        """`name` is its folder's, and `question` all that totals depend on beside their files."""
        self._folder = settings.totals_dir / name
        self._is_on = settings.totals_bytes > 0
        self._question = question
        self.has_grown = False

    def has(self, files: Sequence[Source]) -> bool:
        return (path := self._path(files)) is not None and path.exists()

    def get(self, files: Sequence[Source]) -> "Reduction | None":
        if (path := self._path(files)) is None:
            return None
        try:
            content = path.read_bytes()
            os.utime(path)
        except OSError:
            return None
        if content[:16] != _checksum(content[16:]):  # entries are not flushed to disk
            return None
        reduction: Reduction = pickle.loads(content[16:])
        return reduction

    def put(self, files: Sequence[Source], reduction: "Reduction") -> None:
        if (path := self._path(files)) is None or reduction.used_contexts:
            return
        content, staged = pickle.dumps(reduction), path.with_suffix(f".{secrets.token_hex(4)}")
        with suppress(OSError):  # a full disk costs speed only
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            try:
                staged.write_bytes(_checksum(content) + content)
                staged.rename(path)
                self.has_grown = True
            finally:
                staged.unlink(missing_ok=True)

    def _path(self, files: Sequence[Source]) -> Path | None:
        fingerprints = [file.fingerprint for file in files]
        if not self._is_on or None in fingerprints:
            return None
        return self._folder / _checksum(repr((self._question, fingerprints)).encode()).hex()


def prune(settings: Settings) -> None:
    """Drop the entries that have long been unused, then the least recent while over the limit."""
    entries = []
    for path in settings.totals_dir.glob("*/*"):
        with suppress(OSError):
            facts = path.stat()
            entries.append((facts.st_mtime, facts.st_size, path))
    kept_bytes, oldest = 0, time.time() - UNUSED_SECONDS
    for used_at, size, path in sorted(entries, reverse=True):
        kept_bytes += size
        if used_at < oldest or kept_bytes > settings.totals_bytes:
            path.unlink(missing_ok=True)


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()[:16]
