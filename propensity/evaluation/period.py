"""The options `since` and `until`. Light enough for any process to import."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime
from typing import Annotated

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
)

from propensity.model.errors import shown
from propensity.model.wording import option

_REMEDY = "write it as 2026-05-01 or 2026-05-01T12:00:00Z"
_CLOCK = re.compile(
    r"(?:t|,? +)(\d\d?)(:\d\d(?::\d\d(?:\.\d+)?)?) ?([ap]m)? ?(?:z|utc|gmt)? ?([+-]\d\d:?\d\d)?$",
    re.IGNORECASE,
)
_DATES = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y"),
    *("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"),
)
_BY_ORDER = {"dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y"}
_LONGEST = 100


def _as_iso(value: object, info: ValidationInfo) -> object:
    """A time as people write it, in the form that Pydantic reads."""
    if isinstance(value, date):
        return value
    text = str(value).strip()[:_LONGEST]
    if re.search(r":[0-9.]+ [0-9:]+$", text):
        raise ValueError(f"{shown(value)} has a space before its zone; in a URL, write + as %2B")
    clock = _CLOCK.search(text)
    day = _day(text[: clock.start()] if clock else text, info.data or {})
    if day is None:
        if re.fullmatch(r"[+-]?[0-9._]+([eE][+-]?[0-9]+)?", text):
            raise ValueError(f"{shown(value)} could be a date or a count of seconds; {_REMEDY}")
        if re.match(r"\d{4}-\d\d-\d\d", text):
            return value
        raise ValueError(f"{shown(value)} is not a date with a year of four digits; {_REMEDY}")
    if clock is None:
        return day.isoformat()
    hour, half = int(clock[1]), (clock[3] or "").lower()
    if half and hour <= 12:
        hour = hour % 12 + (12 if half == "pm" else 0)
    return f"{day.isoformat()}T{hour:02}{clock[2]}{clock[4] or ''}"


def _day(text: str, options: dict[str, object]) -> date | None:
    for form in _DATES:
        if day := _parsed(text.replace(",", ""), form):
            return day
    days = {order: _parsed(text.replace("-", "/"), form) for order, form in _BY_ORDER.items()}
    if order := options.get("date_order"):
        return days[str(order)]
    if len(found := set(days.values()) - {None}) > 1:
        setting = f", or set {option('date_order')}" * ("date_order" in options)
        raise ValueError(f"{shown(text)} could have the day or the month first; {_REMEDY}{setting}")
    return next(iter(found), None)


def _parsed(text: str, form: str) -> date | None:
    with suppress(ValueError):
        return datetime.strptime(text, form).date()
    return None


_Time = Annotated[
    datetime,
    BeforeValidator(_as_iso),
    AfterValidator(lambda time: time.replace(tzinfo=time.tzinfo or UTC)),
]


class Period(BaseModel):
    """A model that has `date_order` must have it before these fields."""

    model_config = ConfigDict(extra="forbid")

    since: _Time | None = Field(
        default=None, description="Decisions made at or after this time. UTC unless it has a zone."
    )
    until: _Time | None = Field(default=None, description="Decisions made before this time.")

    @field_validator("until")
    @classmethod
    def _not_before_since(cls, until: datetime | None, info: ValidationInfo) -> datetime | None:
        if until and (since := info.data.get("since")) and until < since:
            raise ValueError(f"{until.isoformat()} is before `since`; swap the two")
        return until
