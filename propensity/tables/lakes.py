"""Folders that are tables with a history, in which some of the files have been replaced."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, Final

from propensity.model.errors import InvalidInput, shown
from propensity.tables.source import Source

if TYPE_CHECKING:
    import pyarrow as pa

DELTA_LOG: Final = "_delta_log"
# A folder inside the table's own, and how the names of the files in it end.
_MARKS: Final = {
    "a Delta": (DELTA_LOG, ""),
    "an Iceberg": ("metadata", ".metadata.json"),
    "a Hudi": (".hoodie", ""),
}
_HIVE_TRANSACTION = re.compile(r"(.*)/(?:delete_)?(?:delta_\d{7,}_\d{7,}|base_\d{7,})[^/]*/.*")
_TEXT_OR_WORKBOOK = re.compile(r".*\.(csv|tsv|txt|jsonl|ndjson|dsjson|vw|xlsx)(\.\w+)?", re.I)

# Whether a folder holds a file whose name ends so.
Holds = Callable[[str, str], bool]


def refuse_parts_of_tables(files: Iterable[str], holds: Holds) -> None:
    """Only a table's own log tells which of its files are current. `files` are absolute."""
    seen = set()
    for file in files:
        if _TEXT_OR_WORKBOOK.fullmatch(file):
            continue
        if match := _HIVE_TRANSACTION.fullmatch(file):
            raise _part_of("a transactional Hive", match[1])
        folder = file.rpartition("/")[0]
        while folder not in seen and folder not in ("", "s3:/"):
            seen.add(folder)
            for kind, (inside, ending) in _MARKS.items():
                if holds(f"{folder}/{inside}", ending):
                    raise _part_of(kind, folder)
            folder = folder.rpartition("/")[0]


def _part_of(kind: str, folder: str) -> InvalidInput:
    remedy = "export its current rows as Parquet, or in Python pass them as a frame"
    if kind == "a Delta":
        remedy = "give that folder itself"
    return InvalidInput(
        "unsupported_table",
        f"{shown(folder, 200)} is {kind} table, whose files may have been replaced or have "
        f"deleted rows; {remedy}",
    )


def delta_source(address: str) -> Source:
    try:
        import deltalake
    except ImportError:
        raise InvalidInput(
            "missing_extra",
            f"{shown(address, 200)} is a Delta table; to read its current rows, "
            "install the extra: pip install '.[delta]' in a checkout",
        ) from None
    from propensity.tables.frames import failure_reported

    with failure_reported(f"the Delta table {address}"):
        return Source("", address, frame=_Delta(address, deltalake.DeltaTable(address).version()))


class _Delta:
    """One version of a table. Its query engine applies deletion vectors and column mappings."""

    rows = None

    def __init__(self, address: str, version: int) -> None:
        self._address, self._version = address, version
        self.schema = self._query("SELECT * FROM t LIMIT 0").schema

    def batches(self, names: list[str], rows: int) -> "Iterator[pa.RecordBatch]":
        from propensity.tables.frames import quoted

        with self._query(f"SELECT {quoted(names)} FROM t") as stream:
            yield from stream

    def _query(self, query: str) -> Any:
        import deltalake
        import pyarrow as pa

        table = deltalake.DeltaTable(self._address, version=self._version)
        engine = deltalake.QueryBuilder().register("t", table)
        # Or the rows of several files would come interleaved, and a page's slots apart.
        engine.execute("SET datafusion.execution.target_partitions = 1").read_all()
        return pa.RecordBatchReader.from_stream(engine.execute(query))
