"""Finds a target's mass on actions that never occur in the log. IPW leaves it out."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import log

import polars as pl

from propensity.model.context import Floats
from propensity.tables.columns import listed
from propensity.tables.source import Notice

_FALSE_ALARMS = 0.001  # the share of sound logs that may be warned of
_EXAMPLES = 5
_PARTS_AT_ONCE = 32


@dataclass(frozen=True)
class UnseenActions:
    """With m the target's probability of an action summed over the rows, and no weight above w,
    a sound log has the action m/w times on average, and lacks it with probability exp(−m/w) or
    less. The largest weight seen stands in for w.
    """

    parts: tuple[pl.DataFrame, ...]  # with `action`, its m as `mass`, and `is_seen`
    rows: int
    largest_weight: float

    @classmethod
    def of(
        cls, actions: pl.Series, mass: Floats, seen: pl.Series, weights: Floats
    ) -> "UnseenActions":
        """`weights` has the target's weight on each of some rows, which have the actions `seen`."""
        expected = pl.DataFrame({"action": actions, "mass": mass}).with_columns(is_seen=False)
        found = seen.unique().to_frame("action").with_columns(mass=0.0, is_seen=True)
        return cls((expected, found), len(weights), float(weights.max(initial=0.0)))

    def __add__(self, other: "UnseenActions") -> "UnseenActions":
        parts = self.parts + other.parts
        return UnseenActions(
            (_by_action(parts),) if len(parts) > _PARTS_AT_ONCE else parts,
            self.rows + other.rows,
            max(self.largest_weight, other.largest_weight),
        )

    def notices(self) -> Iterator[Notice]:
        taken = _by_action(self.parts).filter(pl.col("mass") > 0)
        least = max(self.largest_weight, 1.0) * log(max(taken.height, 1) / _FALSE_ALARMS)
        unseen = taken.filter(~pl.col("is_seen") & (pl.col("mass") > least))
        if unseen.height:
            examples = unseen.sort("mass", "action", descending=[True, False])["action"]
            more = f" and {unseen.height - _EXAMPLES:,} more" * (unseen.height > _EXAMPLES)
            yield Notice(
                code="unseen_actions",
                message=f"{100 * unseen['mass'].sum() / self.rows:.3g}% of this target's "
                f"probability is on actions that never occur in the log's {self.rows:,} rows: "
                f"{listed(examples.head(_EXAMPLES).to_list())}{more}. IPW leaves out what they "
                "would earn. Check how their ids are spelled, or log so that they are taken.",
                voids=True,
            )


def _by_action(parts: tuple[pl.DataFrame, ...]) -> pl.DataFrame:
    return pl.concat(parts).group_by("action").agg(pl.col("mass").sum(), pl.col("is_seen").any())
