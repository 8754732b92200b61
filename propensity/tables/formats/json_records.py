"""Splits JSON text into its records without parsing them, so no file is ever held whole."""

import re
from collections.abc import Iterator
from itertools import compress, count
from typing import NamedTuple

import numpy as np

from propensity.model.errors import InvalidInput
from propensity.model.limits import MIB
from propensity.tables.parallel import count_byte
from propensity.tables.table import MAX_ROW_BYTES, row_too_long
from propensity.tables.text import Text, encoding_remedy, line_blocks

# A Vowpal Wabbit log may start with an array, on a line of its own.
_CHECKPOINT_FIRST = re.compile(rb"(\[[^\n]*\]\s*\n\s*)+\{")
_STEP = np.zeros(256, np.int8)
_STEP[list(b"[{")] = 1
_STEP[list(b"]}")] = -1


class Records(NamedTuple):
    texts: list[bytes]
    lines: list[int]

    def split(self) -> "Records":
        return self


class Lines(NamedTuple):
    """Whole lines of JSON Lines, not yet split."""

    data: bytes
    first: int
    size: int

    def split(self) -> Records:
        filled = list(map(bytes.strip, self.data.split(b"\n")))
        return Records(list(filter(None, filled)), list(compress(count(self.first), filled)))


def split_records(text: Text) -> Iterator[Records | Lines]:
    """The items of an array, the lines of JSON Lines, or indented objects one after another."""
    start = text.start.lstrip()
    if start.startswith(b"[") and not _CHECKPOINT_FIRST.match(start):
        return _objects(text, in_array=True)
    if start.partition(b"\n")[0].strip() == b"{":
        return _objects(text, in_array=False)
    return _lines(text)


def _small_pieces(text: Text, offset: int = 0) -> Iterator[bytes]:
    # Python's objects take many times the room of their text.
    for piece in text.pieces(offset):
        for start in range(0, len(piece), MIB):
            yield piece[start : start + MIB]


def _lines(text: Text) -> Iterator[Lines]:
    first = 1
    for block in line_blocks(text.name, _small_pieces(text)):
        size = count_byte(np.frombuffer(block, np.uint8), ord("\n"))
        yield Lines(block, first, size)
        first += size


def _objects(text: Text, *, in_array: bool) -> Iterator[Records]:
    offset = text.start.index(b"[") + 1 if in_array else 0
    line = 1 + text.start.count(b"\n", 0, offset)
    between = b" \t\r\n,"
    rest = b""
    number = 0
    for piece in _small_pieces(text, offset):
        block = rest + piece
        starts, ends = _outermost(block)
        done = 0
        records = Records([], [])
        for start, end in zip(starts, ends, strict=False):
            if block[done:start].strip(between):
                raise _malformed(text, line, block[done:].lstrip(between))
            line += block.count(b"\n", done, start)
            records.texts.append(block[start:end])
            # An array on one line has its items numbered instead.
            number = max(line, number + 1)
            records.lines.append(number)
            line += block.count(b"\n", start, end)
            done = end
        yield records
        rest = block[done:].lstrip(between)
        line += block.count(b"\n", done, len(block) - len(rest))
        if len(rest) > MAX_ROW_BYTES:
            raise row_too_long(text.name)
    if rest.rstrip() != (b"]" if in_array else b""):
        raise _malformed(text, line, rest)


def _outermost(block: bytes) -> tuple[list[int], list[int]]:
    """Where the outermost objects or arrays start and end, for a block that starts outside any."""
    data = np.frombuffer(block.replace(b"\\\\", b"__").replace(b'\\"', b"__"), np.uint8)
    steps = _STEP[data]
    steps[np.logical_xor.accumulate(data == ord('"'))] = 0
    brackets = steps != 0
    steps = steps[brackets]
    depth = np.cumsum(steps, dtype=np.int32)
    opens, closes = np.zeros((2, len(data)), np.bool_)
    opens[brackets] = (steps == 1) & (depth == 1)
    closes[brackets] = (steps == -1) & (depth == 0)
    return np.flatnonzero(opens).tolist(), (np.flatnonzero(closes) + 1).tolist()


def _malformed(text: Text, line: int, found: bytes) -> InvalidInput:
    where = f"at {found[:40].decode(errors='ignore')!r}" if found else "before its closing ']'"
    remedy = "send one whole array of objects, or one object a line"
    if text.encoding_is_assumed:
        remedy = f"it is not UTF-8, so {encoding_remedy()}"
    return InvalidInput(
        "unreadable_file",
        f"{text.name}, near line {line:,}: the JSON is cut off or malformed {where}; {remedy}",
    )
