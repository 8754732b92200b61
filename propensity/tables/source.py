"""A user's file, and what its bytes may leave open. Light enough for any process to import."""

import codecs
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from propensity.model.errors import shown

# Python registers these as text encodings, but no file is saved in them.
_NOT_FOR_FILES = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "utf-7", "undefined"}


@dataclass(frozen=True)
class Source:
    path: Path
    name: str  # what messages call it
    final_size: int | None = None  # of a file that is still being written
    is_internal: bool = False  # a part of the service's log, whose lines no user can look up


class FileOptions(BaseModel):
    """Each settles one ambiguity, in every file of a request that has it."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    encoding: str | None = Field(
        default=None,
        description="The code page of text that is not Unicode, such as cp1251 or gbk. "
        "Without it, such text is read as Windows-1252, with a warning.",
    )
    decimal: Literal["point", "comma"] | None = Field(
        default=None,
        description="The decimal mark in numbers such as 1,234 and 1.234. "
        "By default the file's other numbers decide.",
    )
    sheet: str | None = Field(
        default=None, description="The sheet to read, in a workbook with several tables."
    )

    @field_validator("encoding")
    @classmethod
    def _is_a_text_encoding(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            "a".encode(name)
            if (known := codecs.lookup(name).name) not in _NOT_FOR_FILES:
                return known
        except (LookupError, ValueError):
            pass
        raise ValueError(f"{shown(name)} is not a known encoding; use a name such as cp1252")


class Notice(BaseModel):
    """A reason to doubt an answer, with its remedy."""

    code: str = Field(description="Stable, for programs.")
    message: str
