"""ORC files, as Hive and Spark write them."""

from collections.abc import Generator

import pyarrow as pa
import pyarrow.dataset as ds
from pyarrow import orc

from propensity.tables.arrow import ArrowTable, FieldPath, damage_reported, open_file, within_limit
from propensity.tables.formats import Reading
from propensity.tables.source import Source
from propensity.tables.streams import check_unpacked

_BATCH_ROWS = 8_192  # `pyarrow.orc` would hold a whole stripe


class OrcTable(ArrowTable):
    format_name = "an ORC file"

    def __init__(self, source: Source, reading: Reading) -> None:
        with damage_reported(source.name, self.format_name), open_file(source) as file:
            fragment = ds.OrcFileFormat().make_fragment(file)
            schema = fragment.physical_schema
        super().__init__(source.name, schema, None, reading.progress)
        self._source, self._limits = source, reading.limits

    def _batches(self, paths: list[FieldPath]) -> Generator[pa.RecordBatch]:
        with open_file(self._source) as file:
            self._rows = orc.ORCFile(file).nrows
            check_unpacked(self.name, self._rows, self._limits)
            scanner = ds.Scanner.from_fragment(
                ds.OrcFileFormat().make_fragment(file),
                columns=sorted({path[0] for path in paths}),
                batch_size=_BATCH_ROWS,
                batch_readahead=1,
                use_threads=False,
            )
            yield from within_limit(scanner.to_batches(), self.name, self._limits)


open_table = OrcTable
