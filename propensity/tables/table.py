"""What every file format is read as: named columns, in chunks of bounded size."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from typing import Final, NamedTuple

import polars as pl

from propensity.model.errors import InvalidInput, TooLarge
from propensity.model.limits import MIB
from propensity.tables.source import Notice

LINE: Final = "line"  # of a text file, or the row of any other; from 1
FILE: Final = "file"  # which of several files, from 0
FAULT: Final = "fault"  # why a row could not be split into cells; null if it could

# Together these bound a chunk's memory, whatever the file holds.
MAX_ROW_BYTES: Final = 4 * MIB
MAX_COLUMNS: Final = 10_000
MAX_INNER_COLUMNS: Final = 1_000
CHUNK_BYTES: Final = 16 * MIB
CHUNK_CELLS: Final = 1_000_000
CHUNK_ROWS: Final = 100_000


class Column(NamedTuple):
    position: int
    numeric: bool = False
    lists: bool = False  # a cell may be a list: of numbers if `numeric`, or else given as JSON text
    times: bool = False


class Table(ABC):
    # Cells are text as people type it: it may be padded, or escaped for a spreadsheet.
    spreadsheet = False
    # The format does not fix the decimal mark, so 1.234 may be over a thousand.
    local_numbers = False
    format_name = "a table"

    def __init__(self, name: str, columns: list[str], inner: Sequence[str] = ()) -> None:
        """`inner` are the dotted names of fields inside the columns."""
        check_width(name, len(columns))
        self.name = name
        self.columns = [*columns, *inner]
        self.inner = frozenset(range(len(columns), len(self.columns)))
        self.roles: Mapping[str, int] = {}  # the columns whose role the format fixes
        self.notices: list[Notice] = []

    @abstractmethod
    def read(self, wanted: Mapping[str, Column]) -> Generator[pl.DataFrame]:
        """Chunks with LINE and the wanted columns under the caller's keys, unchecked.

        A chunk may also have FAULT and FILE. Blank rows are left out. Call it once.
        """

    @property
    def encoding_is_assumed(self) -> bool:
        """Whether the text so far held bytes of a code page that nobody named."""
        return False


class EmptyFile(InvalidInput):
    """Harmless among the parts of an export."""


def rows_per_chunk(columns: int) -> int:
    return max(1, min(CHUNK_ROWS, CHUNK_CELLS // max(columns, 1)))


def joined(frames: Generator[pl.DataFrame], rows: int) -> Generator[pl.DataFrame]:
    """Small frames joined into chunks of about that many rows, since each chunk has a cost."""
    held: list[pl.DataFrame] = []
    count = size = 0.0
    with closing(frames):
        for frame in frames:
            if held and (count >= rows or size >= CHUNK_BYTES or frame.schema != held[0].schema):
                yield pl.concat(held, rechunk=True)
                held, count, size = [], 0, 0
            held.append(frame)
            count, size = count + frame.height, size + frame.estimated_size()
    if held:
        yield pl.concat(held, rechunk=True)


def check_width(name: str, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise TooLarge(
            "too_many_columns",
            f"{name} has over {MAX_COLUMNS:,} columns; send a row for each record, "
            "with only the columns that are needed",
        )


def row_too_long(name: str, limit: int = MAX_ROW_BYTES) -> TooLarge:
    return TooLarge(
        "row_too_long",
        f"{name} has a row of over {limit // MIB} MiB; send one record a line, "
        "and check for a quote that is never closed",
    )


def unreadable(name: str, what: str, cause: BaseException) -> InvalidInput:
    reason = (str(cause).strip() or type(cause).__name__).splitlines()[0][:200]
    return InvalidInput(
        "unreadable_file",
        f"{name} is {what} that is cut off or damaged ({reason}); save or send it again",
    )
