"""The quick way through JSON Lines: Polars parses each block of flat, regular rows.

It would pass over a key that it does not know, so the keys of a block are counted. Whatever does
not add up is left to the exact parser.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from propensity.model.limits import MIB
from propensity.tables.formats.json_records import Lines, Records
from propensity.tables.table import LINE, Column

_BLOCK_BYTES = 6 * MIB
_KEY_END = int.from_bytes(b'":', "little")
_MOST_FAILURES = 3  # in a row, after which a file is taken to be irregular throughout


def gathered(batches: Iterable[Records | Lines], most_rows: int) -> Iterator[Records | Lines]:
    """Neighbouring blocks of lines as one, since each scan has a cost."""
    held: list[Lines] = []
    for batch in batches:
        if held and not (isinstance(batch, Lines) and _fit([*held, batch], most_rows)):
            yield _as_one(held)
            held = []
        if isinstance(batch, Lines):
            held.append(batch)
        else:
            yield batch
    if held:
        yield _as_one(held)


def _fit(blocks: list[Lines], most_rows: int) -> bool:
    rows, size = sum(block.size for block in blocks), sum(len(block.data) for block in blocks)
    return rows <= most_rows and size <= _BLOCK_BYTES


def _as_one(blocks: list[Lines]) -> Lines:
    data = b"".join(block.data for block in blocks)
    return Lines(data, blocks[0].first, sum(block.size for block in blocks))


class QuickLines:
    def __init__(self, keys: Sequence[str], wanted: Mapping[str, Column]) -> None:
        self._cells = {key: keys[column.position] for key, column in wanted.items()}
        texts = {keys[column.position] for column in wanted.values() if not column.numeric}
        numbers = dict.fromkeys(set(self._cells.values()) - texts, pl.Float64())
        as_text = dict.fromkeys(keys, pl.String())
        # The second is for numbers in quotes, booleans and lists.
        self._schemas: list[Mapping[str, pl.DataType]] = [as_text | numbers, as_text]
        self._failures = 0

    def parse(self, block: object) -> pl.DataFrame | None:
        if not isinstance(block, Lines) or self._failures >= _MOST_FAILURES:
            return None
        frame = self._read(block.data)
        if frame is None or frame.height != block.size or not _is_complete(frame, block.data):
            self._failures += 1
            return None
        self._failures = 0
        lines = pl.int_range(block.first, block.first + block.size, eager=True)
        return pl.DataFrame({LINE: lines, **{k: frame[name] for k, name in self._cells.items()}})

    def _read(self, data: bytes) -> pl.DataFrame | None:
        for schema in self._schemas:
            try:
                # Unlike `read_ndjson`, a scan lets other threads run meanwhile.
                return pl.scan_ndjson(data, schema=schema).collect()
            except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
                continue
        return None


def _is_complete(frame: pl.DataFrame, data: bytes) -> bool:
    """Whether every key of the text is a cell of the frame, and no cell was garbled."""
    pairs = (np.frombuffer(data, "<u2", (len(data) - start) // 2, start) for start in (0, 1))
    keys = sum(int(np.count_nonzero(each == _KEY_END)) for each in pairs)
    cells = sum(column.count() for column in frame)
    if keys != cells and keys != cells + data.count(b'":null') + data.count(b'": null'):
        return False
    # Polars reads half a surrogate pair as a zero.
    texts = (column for column in frame if column.dtype == pl.String)
    return b"\\" not in data or not any(t.str.contains("\0", literal=True).any() for t in texts)
