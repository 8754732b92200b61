"""Numbers as people and spreadsheets write them: 0,5 and 12.5% and 1 234,5 and TRUE."""

from collections.abc import Iterable
from typing import Final

import polars as pl

from propensity.model.wording import option

# As spreadsheets spell them, in the languages whose Excel saves semicolons, and as people do.
_TRUE = ("true", "yes", "t", "y", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar")
_FALSE = ("false", "no", "f", "n", "falsch", "faux", "falso", "onwaar")
_BOOLEANS: Final = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)
_LOOKALIKES: Final = dict(
    zip("０１２３４５６７８９．％−\u00a0\u202f\u2009’", "0123456789.%-   '", strict=True)
)

_LEAD = r"^[+-]?[1-9][0-9]{0,2}"
_EITHER_COMMA = rf"{_LEAD},[0-9]{{3}}$"  # 1,234
_EITHER_POINT = rf"{_LEAD}\.[0-9]{{3}}$"  # 1.234
_COMMA_GROUPS = rf"{_LEAD}(,[0-9]{{3}})+(\.[0-9]+)?$"
_POINT_GROUPS = rf"{_LEAD}(\.[0-9]{{3}})+(,[0-9]+)?$"
_SPACE_GROUPS = rf"{_LEAD}([ '][0-9]{{3}})+([.,][0-9]+)?$"


class NumberFormat:
    """Reads one file's numbers. Only the likes of 1,234 depend on its decimal mark."""

    def __init__(self, decimal: str | None, *, local: bool) -> None:
        """Unless the format is `local`, a point is always a decimal point."""
        self._given = decimal is not None
        self._marks = {decimal} if decimal else set()
        self._local = local

    def learn(self, columns: Iterable[pl.Series]) -> None:
        """Note the decimal marks that cannot be anything else."""
        texts = [column for column in columns if column.dtype == pl.String]
        if self._given or not any(text.str.contains(",", literal=True).any() for text in texts):
            return
        for text in texts:
            if self._marks:  # a later chunk rarely tells more
                text = text.head(1000)
            bare = text.to_frame("text").select(_bare(pl.col("text"))).to_series()
            for mark, pattern, either in (
                ("comma", r"^[+-]?[0-9. ']*,[0-9]+([eE][+-]?[0-9]+)?$", _EITHER_COMMA),
                ("point", r"^[+-]?[0-9, ']*\.[0-9]+([eE][+-]?[0-9]+)?$", _EITHER_POINT),
            ):
                if (bare.str.contains(pattern) & ~bare.str.contains(either)).any():
                    self._marks.add(mark)

    def parse(self, cells: pl.Series, *, booleans: bool = False) -> pl.Series:
        """Floats, with null for a cell that is empty, ambiguous or no number."""
        if cells.dtype == pl.Boolean and not booleans:
            cells = cells.cast(pl.String)
        if cells.dtype != pl.String:
            return cells.cast(pl.Float64).rechunk()
        quick = cells
        if self._local and "comma" in self._marks:
            quick = cells.set(cells.str.contains(".", literal=True).fill_null(False), None)
            if self._marks == {"comma"}:
                quick = quick.str.replace(",", ".", literal=True)
        numbers = quick.cast(pl.Float64, strict=False)
        if numbers.null_count() == cells.null_count():
            return numbers
        odd = cells.filter(numbers.is_null()).drop_nulls().unique().to_frame("text")
        odd = odd.with_columns(bare=_bare(pl.col("text")))
        odd = odd.with_columns(number=self._number(pl.col("text"), pl.col("bare"), booleans))
        return numbers.fill_null(
            cells.replace_strict(odd["text"], odd["number"], default=None, return_dtype=pl.Float64)
        )

    @staticmethod
    def is_ambiguous(cells: pl.Series) -> pl.Series:
        """Of cells that could not be parsed, those for which only the decimal mark is in doubt."""
        either = _bare(pl.col("text")).str.contains(f"{_EITHER_COMMA}|{_EITHER_POINT}")
        return cells.cast(pl.String).to_frame("text").select(either).to_series()

    def _number(self, text: pl.Expr, bare: pl.Expr, booleans: bool) -> pl.Expr:
        as_point = bare.str.replace_all(",", "", literal=True)
        as_comma = bare.str.replace_all(".", "", literal=True).str.replace(",", ".", literal=True)
        decided = {frozenset({"point"}): as_point, frozenset({"comma"}): as_comma}
        by_mark = decided.get(frozenset(self._marks), pl.lit(None, pl.String))
        digits = (
            pl.when(bare.str.contains(_EITHER_COMMA))
            .then(by_mark)
            .when(bare.str.contains(_EITHER_POINT))
            .then(by_mark if self._local and "comma" in self._marks else bare)
            .when(bare.str.contains(_COMMA_GROUPS))
            .then(as_point)
            .when(bare.str.contains(_POINT_GROUPS))
            .then(as_comma)
            .when(bare.str.contains(_SPACE_GROUPS))
            .then(bare.str.replace_all("[ ']", "").str.replace(",", ".", literal=True))
            .otherwise(bare.str.replace(",", ".", literal=True))
        )
        number = digits.cast(pl.Float64, strict=False)
        # Moving the point in the text gives the very float that the fraction would have given.
        percent = (digits + "e-2").cast(pl.Float64, strict=False).fill_null(number / 100)
        number = pl.when(text.str.contains(r"[%％]\s*$")).then(percent).otherwise(number)
        if booleans:
            truth = text.str.strip_chars().str.to_lowercase()
            return number.fill_null(truth.replace_strict(_BOOLEANS, default=None))
        return number


def decimal_remedy() -> str:
    return f"set {option('decimal', 'point')} or {option('decimal', 'comma')}"


def unmistakable(numbers: pl.Series) -> pl.Series:
    """Floats as text that reads back the same under either decimal mark: 1.234 is 1.2340."""
    text = numbers.cast(pl.String).str.strip_suffix(".0")
    return text.str.replace(f"({_EITHER_POINT})", "${1}0")


def _bare(text: pl.Expr) -> pl.Expr:
    """Without padding, look-alike characters and a percent sign."""
    plain = text.str.replace_many(_LOOKALIKES).str.strip_chars()
    return plain.str.strip_suffix("%").str.strip_chars_end()
