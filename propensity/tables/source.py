"""Where a table is, and the options for reading it. Light enough for any process to import."""

import codecs
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Protocol

from pydantic import BaseModel, ConfigDict, Field, field_validator

from propensity.model.errors import shown

if TYPE_CHECKING:
    import pyarrow as pa

# Python registers these as text encodings, but no file is saved in them.
_NOT_FOR_FILES = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "utf-7", "undefined"}


class Frame(Protocol):
    """A table in memory, which can be read any number of times."""

    @property
    def schema(self) -> "pa.Schema": ...

    @property
    def rows(self) -> int | None:
        """None if it is not known before reading."""

    def batches(self, names: list[str], rows: int) -> "Iterator[pa.RecordBatch]":
        """Those columns, in batches of about that many rows."""


@dataclass(frozen=True)
class Source:
    """A local file, an object on S3, or a frame in memory."""

    path: Path | str  # text only for an s3:// address; empty for a frame
    name: str  # what messages call it; folders in it such as position=1/ give columns
    final_size: int | None = None  # of a file that is still being written
    is_internal: bool = False  # a part of the service's log, whose lines no user can look up
    fingerprint: str | None = None  # set only where equal fingerprints mean equal rows for ever
    size: int | None = None  # of an object, if a listing has already told it
    frame: "Frame | None" = field(default=None, compare=False)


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
    header: str | None = Field(
        default=None,
        max_length=10_000,
        description="The columns' names, separated by commas, for a CSV file that has no header.",
    )
    date_order: Literal["dmy", "mdy"] | None = Field(
        default=None,
        description="Whether the day or the month comes first in a date such as 01/02/2026. "
        "By default the file's other dates decide.",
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
    voids: bool = Field(
        default=False,
        exclude_if=lambda voids: not voids,
        description="True if the intervals cannot be trusted, so that no verdict is given.",
    )
