"""The columns of the service's own log, in the archive and in an export.

An export has three columns per target: `target_<name>`, `direct_<name>` and `uncovered_<name>`.
The archive holds the same numbers in three maps from target name to number, so that all its files
share one schema however the targets change, and any engine reads the folder as one table.
"""

import re
from collections.abc import Iterable
from typing import Final, TypeVar

import polars as pl

# target: the target's probability of the logged action.
# direct: Σ t·μ̂ over the eligible actions, for the doubly robust estimator; null with no estimates.
# uncovered: the target's mass on eligible actions that the draw could not take.
# All three are null on rows that were logged while the target was not in the spec.
PER_TARGET: Final = ("target", "direct", "uncovered")

ROW_SCHEMA: Final = pl.Schema(
    {
        "event_id": pl.String(),
        "time": pl.Datetime("us", "UTC"),
        "context": pl.String(),  # as requested, also when `*` answered; null if none was given
        "action": pl.String(),
        "propensity": pl.Float64(),
        "reward": pl.Float64(),
        "estimate": pl.Float64(),
        "version": pl.String(),  # <spec digest>-<context digest>
        "design": pl.String(),
        "fallback": pl.Boolean(),
        "eligibility": pl.String(),  # see propensity.model.eligibility
    }
)
ARCHIVE_SCHEMA: Final = pl.Schema(
    {**ROW_SCHEMA, **{prefix: pl.Map(pl.String(), pl.Float64()) for prefix in PER_TARGET}}
)

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)


def target_names(archived: pl.LazyFrame) -> list[str]:
    """Every target that occurs in rows of the archive's schema."""
    names = archived.select(pl.col("target").map.keys().explode().drop_nulls().unique())
    return sorted(names.collect(engine="streaming").to_series())


def widen(archived: Frame, targets: Iterable[str]) -> Frame:
    """Turn rows of the archive's schema into rows of an export."""
    names = list(targets)
    return archived.with_columns(
        pl.col(prefix).map.get(name).alias(f"{prefix}_{name}")
        for prefix in PER_TARGET
        for name in names
    ).drop(PER_TARGET)


# A spreadsheet runs a cell that starts with one of these. A CSV export puts an apostrophe before
# such text, and one more before text that already looks escaped, so the step can be undone exactly.
_FORMULA = "'*[" + re.escape("=+-@") + r"\t\r\n]"


def escape_formulas(text: pl.Expr) -> pl.Expr:
    return text.str.replace(f"^({_FORMULA})", "'${1}")


def unescape_formulas(text: pl.Expr) -> pl.Expr:
    return text.str.replace(f"^'({_FORMULA})", "${1}")
