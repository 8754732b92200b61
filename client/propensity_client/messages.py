"""What the client sends and what it gives back."""

import json
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import httpx

Id = str | int


class Error(Exception):
    """The service refused a request, and would refuse it again. Programs should read `code`."""

    def __init__(self, status: int, code: str, detail: str) -> None:
        super().__init__(status, code, detail)
        self.status, self.code, self.detail = status, code, detail

    def __str__(self) -> str:
        return f"{self.status} {self.code}: {self.detail}"


class Event(NamedTuple):
    """All that a later reward needs. Keep it with the basket, the session or the link."""

    experiment: str
    event_id: str


class Slot(NamedTuple):
    position: int  # from 1
    action: str
    propensity: float  # of this action at this position
    exposure: float


@dataclass(frozen=True, slots=True)
class Page:
    """What to show: a decision of the service, or else the caller's default."""

    actions: list[str]
    event: Event | None = None  # None for the default
    propensity: float | None = None  # of the first action
    slots: tuple[Slot, ...] = ()  # empty unless the experiment has a slate
    design: str | None = None
    version: str | None = None
    fallback: bool = False  # whether the context `*` answered
    failure: str | None = None  # why the default was used

    @property
    def logged(self) -> bool:
        return self.event is not None

    @property
    def event_id(self) -> str | None:
        return None if self.event is None else self.event.event_id

    @property
    def action(self) -> str | None:
        """The first action; None if the default is empty."""
        return self.actions[0] if self.actions else None


def act_body(experiment: str, fields: Mapping[str, Any]) -> bytes:
    """Always with an event id, so that a retry finds the first try's decision."""
    given = {name: value for name, value in fields.items() if value is not None}
    return encode({"experiment": experiment, "event_id": uuid.uuid4().hex, **given})


def page_of(experiment: str, response: httpx.Response) -> Page | str:
    """The decision, or why a retry might still get one. Raises `Error` if none would."""
    if is_temporary(response.status_code):
        return str(error_of(response))
    if not response.is_success:
        raise error_of(response)
    try:
        answer = response.json()
        slots = tuple(Slot(*(s[name] for name in Slot._fields)) for s in answer.get("slate") or ())
        return Page(
            actions=[slot.action for slot in slots] or [answer["action"]],
            event=Event(experiment, answer["event_id"]),
            propensity=answer["propensity"],
            slots=slots,
            design=answer["design"],
            version=answer["version"],
            fallback=answer["fallback"],
        )
    except (ValueError, KeyError, TypeError, AttributeError):
        return f"the answer is not a decision: {response.text[:200]!r}"


def default_page(default: Iterable[Id] | Id, failure: str) -> Page:
    actions = [default] if isinstance(default, str | int) else default
    return Page(list(map(str, actions)), failure=failure)


def check_slot(page: Page, position: int | None, action: Id | None) -> None:
    """Rewards go out later, where a refusal could no longer reach the caller."""
    if page.slots and position is None and action is None:
        raise ValueError("A reward for a page names its slot: pass position= or action=.")
    if position is not None and not 1 <= position <= len(page.actions):
        raise ValueError(f"position={position} is not on this page: give 1 to {len(page.actions)}.")
    if action is not None and str(action) not in page.actions:
        raise ValueError(f"action={action!r} is not on this page: give one of {page.actions}.")


def is_temporary(status: int) -> bool:
    return status >= 500 or status in (408, 429)


def error_of(response: httpx.Response) -> Error:
    try:
        problem = response.json()
        return Error(response.status_code, problem["code"], problem["detail"])
    except (ValueError, KeyError, TypeError):  # a proxy's page, for example
        return Error(response.status_code, "unexpected_answer", response.text[:200])


def encode(body: Mapping[str, Any]) -> bytes:
    return json.dumps(body, separators=(",", ":"), allow_nan=False, default=_plain).encode()


def _plain(value: Any) -> Any:
    """NumPy's arrays and numbers, and sets."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, set | frozenset):
        return list(value)
    raise TypeError(f"{value!r:.60} cannot be sent as JSON: pass text, numbers, lists or dicts.")
