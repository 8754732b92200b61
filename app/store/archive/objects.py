"""The requests that an archive makes to S3-compatible storage, and their failures as problems."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cached_property
from typing import Any

from obstore import exceptions
from obstore.store import S3Store

from app.store.connection import Refused
from propensity.model.errors import Unavailable

_CLIENT_OPTIONS = ("allow_http", "allow_invalid_certificates", "proxy_url")
_OVERTAKEN = (exceptions.PreconditionError, exceptions.AlreadyExistsError)
_DENIED = (exceptions.PermissionDeniedError, exceptions.UnauthenticatedError)


class Objects:
    """Keys are below the location's prefix. Make each request within `_reported`."""

    def __init__(self, location: str, timeout_seconds: float) -> None:
        self.location = location.rstrip("/")
        self._timeout = timedelta(seconds=timeout_seconds)

    @cached_property
    def _store(self) -> S3Store:
        bucket, _, prefix = self.location.removeprefix("s3://").partition("/")
        # Given any client options, obstore no longer takes these from the environment.
        given = {name: os.environ.get(f"AWS_{name.upper()}") for name in _CLIENT_OPTIONS}
        options: Any = {name: value for name, value in given.items() if value}
        try:
            return S3Store(
                bucket,
                prefix=prefix or None,
                client_options=options | {"timeout": self._timeout},
                retry_config={"max_retries": 3, "retry_timeout": self._timeout},
            )
        except (exceptions.BaseError, ValueError) as error:
            remedy = "Check its address, and the AWS_ variables."
            raise self._unusable(f"cannot be used ({_reason(error)}). {remedy}") from None

    def _exists(self, key: str) -> bool:
        with suppress(FileNotFoundError):
            return bool(self._store.head(key))
        return False

    def _folders(self, parent: str | None) -> list[str]:
        found = self._store.list_with_delimiter(parent)["common_prefixes"]
        return [folder.rpartition("/")[2] for folder in found]

    def _write_if(self, key: str, data: bytes, e_tag: str | None) -> bool:
        """Write only if the object has this ETag; with None, only if there is no object."""
        try:
            self._store.put(key, data, mode="create" if e_tag is None else {"e_tag": e_tag})
        except _OVERTAKEN:
            return False
        return True

    def _copy(self, source: str, target: str) -> bool:
        """False if the source is gone, which stores report with different errors."""
        try:
            self._store.copy(source, target)
        except (FileNotFoundError, exceptions.BaseError):
            if self._exists(source):
                raise
            return False
        return True

    def _delete(self, keys: list[str]) -> None:
        if keys:
            self._store.delete(keys)

    def _unusable(self, why: str) -> Refused:
        return Refused("archive_unusable", f"The archive {self.location} {why}")

    @contextmanager
    def _reported(self) -> Iterator[None]:
        try:
            yield
        except (exceptions.BaseError, ValueError) as error:
            reason = _reason(error)  # a failed listing has no error type of its own
            if isinstance(error, _DENIED) or "403 Forbidden" in reason:
                raise self._unusable(
                    "refuses our keys. Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and "
                    "allow listing, reading, writing and deleting."
                ) from None
            if "404 Not Found" in reason:
                raise self._unusable("has no bucket. Make it, or check its name.") from None
            raise Unavailable(
                "archive_unavailable",
                f"The archive {self.location} did not answer ({reason}). If this lasts, check "
                "AWS_ENDPOINT_URL and AWS_REGION, and set AWS_ALLOW_HTTP=true if it has no TLS.",
            ) from None


def _reason(error: Exception) -> str:
    """Without the request's path, whose length would push the cause out."""
    return re.sub(r"(https?://[^/\s]+)\S*", r"\1", str(error).partition("\n")[0])[:300]
