"""The query parameters `since` and `until`."""

import re
from datetime import UTC, datetime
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


def _unambiguous(text: object) -> object:
    if re.fullmatch(r"[+-]?[0-9._]+([eE][+-]?[0-9]+)?", str(text).strip()):
        raise ValueError(
            f"{shown(text)} could be a date or a count of seconds; "
            "write it as 2026-05-01 or 2026-05-01T12:00:00Z"
        )
    if re.search(r":[0-9.]+ [0-9:]+$", str(text)):
        raise ValueError(f"{shown(text)} has a space before its zone; in a URL, write + as %2B")
    return text


_Time = Annotated[
    datetime,
    BeforeValidator(_unambiguous),
    AfterValidator(lambda time: time.replace(tzinfo=time.tzinfo or UTC)),
]


class Period(BaseModel):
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
