"""The fast parser and the exact one must agree with what was written."""

import csv
import io
import random

import pytest

from propensity.model.limits import Limits
from propensity.tables.reader import Reader
from propensity.tables.source import FileOptions
from propensity.tables.table import FAULT, LINE, Column

PLAIN = ["a", "0.5", "é", "", "x^"]
AWKWARD = ['"', 'a"b', ",", ";", "a\nb", "a\r\nb", '",\n"', "#", "\\"]


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("seed", range(40))
def test_cells_lines_and_ragged_rows_are_as_they_were_written(analyst, seed):
    chance = random.Random(seed)
    text = io.StringIO()
    writer = csv.writer(
        text,
        delimiter=chance.choice(",;\t"),
        lineterminator=chance.choice(["\n", "\r\n"]),
        quoting=chance.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    )
    writer.writerow(["context", "action", "reward", "note"])
    expected = []
    for _ in range(200):
        width = chance.choices([4, 0, 3, 5], [60, 1, 1, 1])[0]
        cells = [chance.choice(AWKWARD if chance.random() < 0.02 else PLAIN) for _ in range(width)]
        if any(cells):
            is_ragged = width < 4 or any(cells[4:])
            expected.append((text.getvalue().count("\n") + 1, None if is_ragged else cells[:2]))
        writer.writerow(cells)

    reader = Reader(FileOptions(), scratch=analyst.scratch, limits=Limits())
    with reader.open(analyst.source(text.getvalue(), "log")) as table:
        frames = list(table.read({"x": Column(0), "a": Column(1)}))
    found = [
        (row[LINE], None if row.get(FAULT) else [row["x"] or "", row["a"] or ""])
        for frame in frames
        for row in frame.iter_rows(named=True)
    ]
    assert found == expected
