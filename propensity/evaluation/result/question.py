"""What is asked of a log's totals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from propensity.evaluation.answers import ClickModel, Looks
from propensity.tables.source import Notice


@dataclass(frozen=True, kw_only=True)
class Question:
    """What is asked of the totals, and what reading the log found beside them."""

    targets: Sequence[str]  # in the answer's order, with those that have no rows
    baseline: str | None = None
    level: float = 0.95
    looks: Looks = "one"
    horizon: int = 100_000
    # The declared range of one row's reward. It is stretched to hold 0 and all that was seen.
    reward_min: float = 0.0
    reward_max: float = 1.0
    # The further metrics, each with its declared largest value if it has one.
    metrics: Mapping[str, float | None] = field(default_factory=dict)
    min_value_ratio: float | None = None
    by: str | None = None  # "day" makes the days the segments, unless the rows had segments
    segment: str | None = None
    groupings: Sequence[str] = ()
    cumulative: bool = False  # give the days cumulatively, whatever `by` is
    click_model: ClickModel | None = None
    position_weights: Sequence[float] | None = None  # those in use
    columns: Mapping[str, str] = field(default_factory=dict)
    skipped: int = 0
    notices: Sequence[Notice] = ()
    target_notices: Mapping[str, Sequence[Notice]] = field(default_factory=dict)
