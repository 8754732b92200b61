"""Tells JSON from other text, and Vowpal Wabbit's decision logs from other JSON."""

import re

from propensity.tables.formats import Reading
from propensity.tables.formats.dsjson import DsjsonTable
from propensity.tables.formats.json_table import JsonRows, JsonTable
from propensity.tables.table import Table
from propensity.tables.text import Text

# A comment or a code fence above JSON is an error, but it should be reported as one in JSON.
_JSON = re.compile(rb'\s*(?:(?://|```).*\n\s*)?(?:\{\s*["}]|\[\s*[\[{\]])')


def open_text(text: Text, reading: Reading) -> Table | None:
    if not _JSON.match(text.start):
        return None
    rows = JsonRows(text)
    return DsjsonTable(rows) if DsjsonTable.fits(rows) else JsonTable(rows, reading.known)
