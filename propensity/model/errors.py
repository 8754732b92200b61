"""The errors that users see. Each has a stable code and a detail with place, value and remedy."""

from typing import Any, ClassVar


class Problem(Exception):
    """An error to report as it is: as problem+json over HTTP, as one message in a terminal.

    `extra` holds further members of the problem document, and must be JSON-ready.
    """

    status: ClassVar[int] = 500

    def __init__(self, code: str, detail: str, extra: dict[str, Any] | None = None) -> None:
        super().__init__(code, detail, extra)  # all three, so that it survives pickling
        self.code = code
        self.detail = detail
        self.extra = extra or {}

    def __str__(self) -> str:
        return self.detail


class BadRequest(Problem):
    status = 400


class Unauthorized(Problem):
    status = 401


class Forbidden(Problem):
    status = 403


class NotFound(Problem):
    status = 404


class Conflict(Problem):
    status = 409


class TooLarge(Problem):
    status = 413


class InvalidInput(Problem):
    status = 422


class Busy(Problem):
    status = 429


class Unavailable(Problem):
    status = 503


def shown(value: object, width: int = 60) -> str:
    """Quote a user's value for a message, cut to a readable length."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 1] + "…"
