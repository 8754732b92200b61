"""Names an option or a limit in a message as the current caller would write it.

    f"set {option('bad_rows', 'skip')}"

reads `set bad_rows=skip` over HTTP, `set --bad-rows skip` in a terminal and
`set bad_rows='skip'` in Python. Build such a message when it is needed, never at import.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

Caller = Literal["http", "command", "python"]

_caller: ContextVar[Caller] = ContextVar("caller", default="http")


@contextmanager
def called_from(caller: Caller) -> Iterator[None]:
    token = _caller.set(caller)
    try:
        yield
    finally:
        _caller.reset(token)


def current_caller() -> Caller:
    """For work that continues in another thread or process, which must enter `called_from`."""
    return _caller.get()


def option(name: str, value: str | float | None = None) -> str:
    """An option alone, or with the value to give it."""
    text = "" if value is None else value if isinstance(value, str) else f"{value:g}"
    match _caller.get():
        case "command":
            return f"--{name.replace('_', '-')} {text}".rstrip()
        case "python" if isinstance(value, str):
            return f"{name}={value!r}"
        case _:
            return f"{name}={text}"


def limit(name: str) -> str:
    """Where a field of `Limits` is raised."""
    if _caller.get() == "python":
        return f"{name} in limits="
    return f"PROPENSITY_{name.upper()}"
