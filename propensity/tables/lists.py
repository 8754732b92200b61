"""Cells that hold a list of numbers, such as every action's probability."""

import polars as pl

_FLOATS = pl.List(pl.Float64)
# JSON and NumPy write [0.2, 0.8] and [0.2 0.8], Postgres {0.2,0.8}, and R c(0.2, 0.8).
_OPENINGS = ("[", "{", "c(")
_LIST = r"(?s)^\s*(?:\[(.*)\]|\{(.*)\}|c\((.*)\))\s*$"
_SAMPLE = 100


def are_lists(cells: pl.Series) -> bool:
    """Whether most of the first filled cells are lists."""
    if cells.dtype != pl.String:
        return isinstance(cells.dtype, pl.List)
    first = (cells.drop_nulls() if cells.has_nulls() else cells).head(_SAMPLE).to_list()
    filled = [cell for cell in map(str.strip, first) if cell]
    return 2 * sum(cell.startswith(_OPENINGS) for cell in filled) > len(filled)


def parse_lists(cells: pl.Series) -> pl.Series:
    """Lists of floats, with null for a cell that is not a list of finite numbers."""
    if cells.dtype == pl.String:
        text = pl.col("cell")
        inside = text.str.replace(_LIST, "${1}${2}${3}").str.strip_chars()
        # Without a comma, spaces separate the numbers.
        spaced = inside.str.replace_all(r"\s+", ",")
        inside = pl.when(inside.str.contains(",", literal=True)).then(inside).otherwise(spaced)
        items = inside.str.split(",").list.eval(pl.element().str.strip_chars(' \t\r\n"'))
        cells = cells.to_frame("cell").select(pl.when(text.str.contains(_LIST)).then(items))[:, 0]
    elif not isinstance(cells.dtype, pl.List):
        return pl.repeat(None, len(cells), dtype=_FLOATS, eager=True)
    lists = pl.col("list")
    is_sound = lists.list.eval(pl.element().is_finite().fill_null(False)).list.all()
    frame = cells.cast(_FLOATS, strict=False).to_frame("list")
    return frame.select(pl.when(is_sound & (lists.list.len() > 0)).then(lists)).to_series()
