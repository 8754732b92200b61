"""The columns of the service's own log, in the archive and in an export.

An export has columns for each target, attribute and metric, such as `target_<name>`. The archive
holds them in maps from name to value, so that its files share a schema however the names change.

Archive files have a version. Version 1 is frozen, and is written while an experiment uses nothing
that it lacks. In memory all rows have the columns of the latest version.
"""

import re
from dataclasses import dataclass
from typing import Final, Self

import polars as pl

ARCHIVE_VERSION: Final = 2

# target: the target's probability of the logged action.
# direct: Σ t·μ̂ over the eligible actions, for the doubly robust estimator; null with no estimates.
# uncovered: the target's mass on eligible actions that the draw could not take.
# On a page all three are of the row's position, and `uncovered` counts actions with no exposure.
# All are null on rows that were logged while the target was not in the spec.
PER_TARGET: Final = ("target", "direct", "uncovered")
# exposure, placements: the target's exposure of the action, and its probability at each position.
# unplaced: the target's mass at this position on actions that logging never puts there.
# page_weight: the target's probability of the whole page over logging's, where that is known.
PER_TARGET_ON_PAGES: Final = ("exposure", "placements", "unplaced", "page_weight")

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
# A page is a row for each slot, adjacent and in order, which share `event_id` and `time`.
SLOT_SCHEMA: Final = pl.Schema(
    {
        "position": pl.Int64(),  # from 1
        "slots": pl.Int64(),
        "position_weight": pl.Float64(),
        "exposure": pl.Float64(),
        "placements": pl.List(pl.Float64()),
    }
)

_NUMBERS = pl.Map(pl.String(), pl.Float64())
_TEXTS = pl.Map(pl.String(), pl.String())

SCHEMA_1: Final = pl.Schema({**ROW_SCHEMA, **dict.fromkeys(PER_TARGET, _NUMBERS)})

# Propensity 0.1 would read a page's slots as single decisions, so it must refuse these files. It
# does: without `direct` they are no archive to it, and it takes `_propensity` for a second
# column of propensities. Later versions keep that column, and read the version from it.
VERSION_COLUMN: Final = "_propensity"
RENAMED_SINCE_1: Final = {"direct": "target_direct", "uncovered": "target_uncovered"}
SCHEMA: Final = pl.Schema(
    {
        **{RENAMED_SINCE_1.get(name, name): kind for name, kind in SCHEMA_1.items()},
        "user": pl.String(),
        "attribute": _TEXTS,
        # The rules under which the decision was made. The outcomes are in files of their own.
        "metric_window": _NUMBERS,  # seconds
        "metric_combine": _TEXTS,
        **SLOT_SCHEMA,
        "target_exposure": _NUMBERS,
        "target_placements": pl.Map(pl.String(), pl.List(pl.Float64())),
        "target_unplaced": _NUMBERS,
        "target_page_weight": _NUMBERS,
        VERSION_COLUMN: pl.Int32(),
    }
)


@dataclass(frozen=True)
class Layout:
    """Which columns a log uses. Layouts merge with `|`."""

    targets: frozenset[str] = frozenset()
    attributes: frozenset[str] = frozenset()
    metrics: frozenset[str] = frozenset()
    has_users: bool = False
    has_pages: bool = False

    @classmethod
    def of(cls, rows: pl.DataFrame) -> Self:
        """That of archived rows of any version. Only LAYOUT_COLUMNS are looked at."""
        absent = (
            pl.lit(None, SCHEMA[name]).alias(name) for name in set(LAYOUT_COLUMNS) - {*rows.columns}
        )
        rows = rows.with_columns(absent)

        def names(column: str) -> frozenset[str]:
            return frozenset(rows[column].map.keys().explode().drop_nulls().unique())

        uses = (rows[column].null_count() < rows.height for column in ("user", "position"))
        return cls(names("target"), names("attribute"), names("metric_window"), *uses)

    def __or__(self, other: Self) -> "Layout":
        return Layout(*(ours | getattr(other, field) for field, ours in vars(self).items()))

    def columns(self) -> dict[str, pl.Expr]:
        """An export's columns in order, from archived rows that have `joined_metric` columns."""
        targets = sorted(self.targets)
        columns = {name: pl.col(name) for name in ROW_SCHEMA}
        columns |= {f"{kind}_{n}": _of_target(kind, n) for kind in PER_TARGET for n in targets}
        if self.has_users:
            columns["user"] = pl.col("user")
        for name in sorted(self.attributes):
            columns[f"attribute_{name}"] = pl.col("attribute").map.get(name)
        columns |= {f"metric_{name}": pl.col(joined_metric(name)) for name in sorted(self.metrics)}
        return columns | _page_columns(targets) if self.has_pages else columns


LAYOUT_COLUMNS: Final = ("target", "attribute", "metric_window", "user", "position")


def joined_metric(name: str) -> str:
    """The column that a reader adds to archived rows for a metric's values."""
    return f"metric:{name}"


def closes_us(metric: str | pl.Expr) -> pl.Expr:
    """When a metric's window closes for each archived row; null if the row has no such metric."""
    window_us = (pl.col("metric_window").map.get(metric) * 1e6).ceil().cast(pl.Int64)
    return pl.col("time").dt.epoch("us") + window_us


def _of_target(kind: str, name: str) -> pl.Expr:
    return pl.col("target" if kind == "target" else f"target_{kind}").map.get(name)


def _page_columns(targets: list[str]) -> dict[str, pl.Expr]:
    """A decision from before the experiment had a slate reads as a page of one slot."""

    def or_if_single(stored: pl.Expr, single: pl.Expr) -> pl.Expr:
        return pl.when(pl.col("position").is_null()).then(single).otherwise(stored)

    def as_list(number: pl.Expr) -> pl.Expr:
        return pl.when(number.is_not_null()).then(pl.concat_list(number))

    logged = pl.col("propensity")
    singles = (pl.lit(1), pl.lit(1), pl.lit(1.0), logged, as_list(logged))
    columns = {n: or_if_single(pl.col(n), s) for n, s in zip(SLOT_SCHEMA, singles, strict=True)}
    for kind in PER_TARGET_ON_PAGES:
        for name in targets:
            target = _of_target("target", name)
            single = {
                "exposure": target,
                "placements": as_list(target),
                "unplaced": _of_target("uncovered", name),
                "page_weight": target / logged,
            }[kind]
            columns[f"{kind}_{name}"] = or_if_single(_of_target(kind, name), single)
    return columns


# A spreadsheet runs a cell that starts with one of these. A CSV export puts an apostrophe before
# such text, and one more before text that already looks escaped, so the step can be undone exactly.
_FORMULA = "'*[" + re.escape("=+-@") + r"\t\r\n]"


def escape_formulas(text: pl.Expr) -> pl.Expr:
    return text.str.replace(f"^({_FORMULA})", "'${1}")


def unescape_formulas(text: pl.Expr) -> pl.Expr:
    return text.str.replace(f"^'({_FORMULA})", "${1}")
