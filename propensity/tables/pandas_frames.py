"""A pandas frame as Arrow batches.

pandas's own stream converts the whole frame at once, and fails on any column of mixed types, used
or not. So each column that is used is converted here, a slice at a time.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from propensity.tables.formats.json_table import as_series

# Arrow converts these kinds of Python objects faithfully. Of others it may guess a type from the
# first cells and bend the rest to it.
_UNIFORM = {"string", "integer", "floating", "boolean", "decimal", "datetime", "date", "bytes"}


class PandasFrame:
    def __init__(self, frame: pd.DataFrame) -> None:
        names = list(map(_name, frame.columns))
        columns = [frame.iloc[:, at] for at in range(len(names))]
        # A named index is a column; a frame grouped by user has its users there.
        for level, label in enumerate(frame.index.names):
            if label is not None and _name(label) not in names:
                names.append(_name(label))
                columns.append(pd.Series(frame.index.get_level_values(level)))
        self.rows = len(frame)
        self.schema = pa.schema(zip(names, map(_type_of, columns), strict=True))
        self._columns = columns

    def batches(self, names: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        columns = [self._columns[self.schema.names.index(name)] for name in names]
        for start in range(0, self.rows, rows):
            arrays = [_as_arrow(column.iloc[start : start + rows]) for column in columns]
            yield from pa.table(arrays, names).combine_chunks().to_batches()


def _name(label: object) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return ".".join(filter(None, map(str, parts)))


def _type_of(column: pd.Series) -> pa.DataType:
    """Only a nested type matters before the cells are read."""
    is_arrow = isinstance(column.dtype, pd.ArrowDtype)
    return column.dtype.pyarrow_dtype if is_arrow else pa.string()


def _as_arrow(cells: pd.Series) -> pa.Array:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        codes = cells.cat.codes.to_numpy()
        is_null = codes < 0
        used = _as_arrow(pd.Series(cells.cat.categories.take(codes[~is_null])))
        return used.take(pa.array(np.cumsum(~is_null) - 1, mask=is_null))
    is_plain = not isinstance(cells.dtype, pd.PeriodDtype | pd.IntervalDtype)
    if cells.dtype == object:
        is_plain = pd.api.types.infer_dtype(cells) in _UNIFORM
    if is_plain:
        try:
            return pa.array(cells, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            pass
    values = [None if is_null else cell for cell, is_null in zip(cells, cells.isna(), strict=True)]
    return as_series("cells", values, numeric=False).to_arrow()
