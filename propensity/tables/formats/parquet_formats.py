"""Tells a file of the service's archive from other Parquet files."""

from propensity.tables.formats import Reading
from propensity.tables.formats.archive import ArchiveTable, archived_layout
from propensity.tables.formats.parquet import ParquetTable
from propensity.tables.source import Source
from propensity.tables.table import Table


def open_table(source: Source, reading: Reading) -> Table:
    if (layout := archived_layout(source, reading.limits)) is not None:
        return ArchiveTable([source], layout, reading.limits, reading.progress)
    return ParquetTable(source, reading)
