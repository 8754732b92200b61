"""Vowpal Wabbit's text format for contextual bandits.

On one line, an example is `action:cost:probability | features`. On several, it has a line for each
action, an optional `shared` line first, and a blank line last. The label then stands on the line of
the action that was shown, whose number is that line's place among them, from 1.
"""

import re
from collections.abc import Generator, Iterator, Mapping
from itertools import islice
from typing import NamedTuple

import polars as pl

from propensity.model.errors import InvalidInput
from propensity.model.limits import MIB
from propensity.model.wording import option
from propensity.tables.formats import Reading
from propensity.tables.table import CHUNK_ROWS, FAULT, LINE, Column, Table
from propensity.tables.text import Text, line_blocks

_SHARED = re.compile(r"\s*shared\s[^|]*\|")
_MULTI_SLOT = re.compile(r"\s*(ccb|slates) (shared|action|slot)\b[^|]*\|")
_FIRST_LINE = re.compile(r"\s*(shared\s[^|]*|[\d'][^|]*|\S+:\S+:[^|]*)?\|")
# The last number must be a probability, or 12:30:01|a in a table would pass for a label.
_LABEL = re.compile(
    r"(?m)^([^|\n]* )?[^\s:|]+:[-+\d.eE]+:(0?\.\d+|[01](\.0*)?|[\d.]+[eE]-\d+)( [^|\n]*)?\|"
)


class _Example(NamedTuple):
    line: int
    fault: str | None
    action: str | None = None
    probability: str | None = None
    cost: str | None = None
    tag: str | None = None


def open_text(text: Text, reading: Reading) -> Table | None:
    start = text.start[:MIB].decode(errors="ignore").lstrip()
    if match := _MULTI_SLOT.match(start):
        raise multi_slot(f"{text.name}, line 1: `{match[1]}`")
    first_lines = "\n".join(line[:1000] for line in start.split("\n", 2000)[:2000])
    if _FIRST_LINE.match(first_lines.partition("\n")[0]) and _LABEL.search(first_lines):
        return VwTextTable(text, is_multiline=_is_multiline(start))
    return None


def multi_slot(place: str) -> InvalidInput:
    return InvalidInput(
        "multi_slot_log",
        f"{place} marks a multi-slot decision, which cannot be evaluated as one action; write a "
        "row for each slot, with its page, position, action, propensity and reward, and set "
        f"{option('slate')} to the page's column",
    )


class VwTextTable(Table):
    format_name = "a Vowpal Wabbit log"

    def __init__(self, text: Text, *, is_multiline: bool) -> None:
        super().__init__(text.name, ["action", "probability", "cost", "tag"])
        self.roles = {"action": 0, "propensity": 1, "cost": 2}
        self._text, self._is_multiline = text, is_multiline

    def read(self, wanted: Mapping[str, Column]) -> Generator[pl.DataFrame]:
        examples = self._examples()
        schema = {LINE: pl.Int64, FAULT: pl.String} | dict.fromkeys(self.columns, pl.String)
        names = {key: self.columns[column.position] for key, column in wanted.items()}
        while rows := list(islice(examples, CHUNK_ROWS)):
            yield pl.DataFrame(rows, schema, orient="row").select(LINE, FAULT, **names)

    def _examples(self) -> Iterator[_Example]:
        labelled: list[_Example] = []
        first = actions = 0
        for number, line in enumerate(self._lines(), 1):
            if not line.strip():
                if first:
                    yield _only(labelled, first)
                labelled, first, actions = [], 0, 0
            elif not self._is_multiline:
                yield _only(_labels(line, number), number)
            else:
                first = first or number
                if not _SHARED.match(line):
                    actions += 1
                    found = [one._replace(action=str(actions)) for one in _labels(line, number)]
                    labelled = (labelled + found)[:2]
        if first:
            yield _only(labelled, first)

    def _lines(self) -> Iterator[str]:
        for block in line_blocks(self.name, self._text.pieces()):
            yield from block.decode().split("\n")[:-1]


def _labels(line: str, number: int) -> list[_Example]:
    """Bare numbers beside a label only list the actions that were available."""
    head, bar, _ = line.partition("|")
    words = head.split()
    # A tag touches the bar, or starts with an apostrophe.
    has_tag = words and (words[-1][0] == "'" or (not head[-1].isspace() and len(words) > 1))
    tag = words.pop().removeprefix("'") if has_tag else None
    parts = (word.split(":") for word in words if bar)
    return [_Example(number, None, p[0], p[2], p[1], tag) for p in parts if len(p) == 3]


def _only(labelled: list[_Example], line: int) -> _Example:
    if len(labelled) == 1:
        return labelled[0]
    count = "several labels" if labelled else "no label"
    return _Example(line, f"has {count}; give each example one action:cost:probability, then a |")


def _is_multiline(start: str) -> bool:
    """Whether most paragraphs have a `shared` line, or several lines and one label among them."""
    paragraphs = re.split(r"\n\s*\n", start.strip())
    votes = sum(
        bool(_SHARED.match(paragraph))
        or ("\n" in paragraph and sum(len(_labels(x, 0)) for x in paragraph.split("\n")) == 1)
        for paragraph in paragraphs
    )
    return 2 * votes >= len(paragraphs) or any(map(_SHARED.match, paragraphs))
