"""A reader for each file format, told apart by their bytes and never by their names.

A new format is a module here and a line below. Modules are imported on demand, so that reading a
CSV file does not wait for Arrow to load.
"""

import re
from collections.abc import Set
from dataclasses import dataclass
from importlib import import_module
from typing import Final

from propensity.model.errors import InvalidInput
from propensity.model.limits import Limits
from propensity.tables.source import FileOptions, Source
from propensity.tables.streams import Progress
from propensity.tables.table import Table
from propensity.tables.text import Text

# How a file starts → the module with `open_table(source, reading)`.
_BINARY: Final = {
    rb"PAR1": "parquet_formats",
    rb"PK\x03\x04": "workbook",
    rb"ARROW1\0\0|\xff\xff\xff\xff": "arrow_file",
    rb"ORC[^\n]{0,16}[\0-\x08]|ORC\n[\0-\x08]": "orc",
    rb"Obj\x01": "avro",
}
# Modules with `open_text(text, reading)`, which gives None for text in another format.
_TEXT: Final = ("json_formats", "vw_text", "delimited")
_UNSUPPORTED: Final = {
    rb"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password",
    rb"(?s).{257}ustar[\0 ]": "a tar archive, which must be unpacked",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive, which must be unpacked",
    rb"%PDF": "a PDF",
    rb"\x80[\x02-\x05][\x95\]}(c]": "a Python pickle",
    rb"RD[AX][23]\n|X\n\0\0\0": "an R data file",
    rb"SQLite format 3|(?s:.{8})DUCK[\0-\xff]\0": "a database",
    rb"PGCOPY\n": "in Postgres's binary format",
}
_CONTROL_BYTES = re.compile(rb"[\x00\x04-\x08\x0e-\x1a]")  # Hive separates by bytes 1 to 3


@dataclass(frozen=True)
class Reading:
    """What a format needs to know beside the file."""

    options: FileOptions
    limits: Limits
    known: Set[str]  # plain names that mark a row as a header
    progress: Progress


def binary_format(start: bytes) -> str | None:
    return next((name for sign, name in _BINARY.items() if re.match(sign, start)), None)


def open_binary(format_: str, source: Source, reading: Reading) -> Table:
    table: Table = import_module(f"{__name__}.{format_}").open_table(source, reading)
    return table


def refuse_unsupported(name: str, start: bytes) -> None:
    for sign, kind in _UNSUPPORTED.items():
        if re.match(sign, start):
            raise unsupported(name, kind)


def open_text(text: Text, reading: Reading) -> Table:
    if len(_CONTROL_BYTES.findall(text.start[:1024])) <= 16:
        for format_ in _TEXT:
            table: Table | None = import_module(f"{__name__}.{format_}").open_text(text, reading)
            if table is not None:
                return table
    raise unsupported(text.name, "not a table in a known format")


def unsupported(name: str, kind: str) -> InvalidInput:
    return InvalidInput(
        "unsupported_format",
        f"{name} is {kind}; send CSV, TSV, JSON Lines, a JSON array, Parquet, Arrow, Avro, ORC, "
        "xlsx or a Vowpal Wabbit log, plain or packed once with gzip, zstd, bzip2, xz or zip",
    )
