"""Finds the header among a sheet's first rows, below any title or export details."""

from collections import Counter
from collections.abc import Sequence, Set
from typing import Final, NamedTuple

from propensity.tables.columns import NUMBER, plain

HEADER_SEARCH_ROWS: Final = 100
_LONGEST_NAME = 200


class Header(NamedTuple):
    known: int  # how many of its names are recognised
    width: int  # how many of its cells are filled
    row: int
    names: list[str]


def find_header(rows: Sequence[Sequence[str]], known: Set[str]) -> Header | None:
    """The first row with the most recognised names, or else the first as wide as most rows."""
    candidates = []
    for at, row in enumerate(rows):
        names = [cell.strip().lstrip("\ufeff") for cell in row]
        if filled := [name for name in names if name]:
            count = len({plain(name[:_LONGEST_NAME]) for name in filled} & known)
            # One familiar word, alone or among numbers, is a title or a value.
            if count == 1 and (len(filled) == 1 or any(map(NUMBER.fullmatch, filled))):
                count = 0
            candidates.append(Header(count, len(filled), at, names))
    if not candidates:
        return None
    usual = Counter(header.width for header in candidates).most_common(1)[0][0]
    return max(candidates, key=lambda h: (h.known, h.width >= usual - 1 and h.width > 1, -h.row))
