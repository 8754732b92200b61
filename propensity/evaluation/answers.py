"""What an evaluation answers. Light enough for any process to import."""

from typing import Literal

from pydantic import BaseModel, Field

from propensity.tables.source import Notice

Verdict = Literal["better", "worse", "undecided"]
Looks = Literal["one", "many"]
ClickModel = Literal["exposure", "position", "none"]


class Estimate(BaseModel):
    estimate: float
    stderr: float | None = Field(description="Null if the rows show no spread to take it from.")
    interval: tuple[float, float] = Field(description="The lower and the upper end.")


class Ratio(BaseModel):
    estimate: float
    interval: tuple[float, float] = Field(description="The lower and the upper end.")


class Lift(Ratio):
    """A difference over the size of the baseline's value: 0.063 is 6.3% better.

    An interval is null where it has no useful bound: where the baseline's own interval of that
    kind holds 0, or reaches below a tenth of the baseline's estimate.
    """

    anytime_interval: tuple[float, float] | None = None
    verdict_interval: tuple[float, float] | None = None


class Needed(BaseModel):
    """How much more must be logged for an even chance of a verdict, if the estimate is right."""

    decisions: int
    days: int | None = Field(description="At the log's recent pace. Null if that is not known.")


class Difference(Estimate):
    """A target's value minus the baseline's, on the decisions that have both."""

    anytime_interval: tuple[float, float] = Field(
        description="Holds at every look at once, however often the result is read."
    )
    verdict_interval: tuple[float, float] = Field(
        description="What the verdict goes by: `interval` for one look and `anytime_interval` for "
        "many, widened for the number of comparisons."
    )
    lift: Lift | None = Field(description="Null where the baseline's interval comes near 0.")
    verdict: Verdict = Field(description="`undecided` too under a warning that `voids` it.")
    needed: Needed | None = Field(
        default=None, description="Null once there is a verdict, and where it cannot be told."
    )


class WeightBin(BaseModel):
    """Rows with low ≤ weight < high. The bin with low = high = 0 holds the weights of 0."""

    low: float
    high: float
    rows: int


class Diagnostics(BaseModel):
    ess: float | None = Field(description="The effective sample size, (Σw)²/Σw², in decisions.")
    mean_weight: float | None = Field(description="Near 1 if propensities and overlap are right.")
    max_weight: float | None
    uncovered_mass: float | None = Field(
        description="The target's mean probability of actions that logging could never take. "
        "Only the service's own logs tell."
    )
    rewarded_rows: int = Field(description="Rows whose weight and reward are both other than 0.")
    weight_histogram: list[WeightBin] = Field(
        description="Ascending: the weights of 0 if there are any, then at most 24 bins that "
        "double in width. The first of those may reach down to 0. Empty in a part of the answer."
    )


class TargetEvaluation(BaseModel):
    rows: int = Field(description="The rows on which this target's probability is known.")
    ipw: Estimate | None = Field(description="Inverse propensity weighting. Null with no rows.")
    snipw: Estimate | None = Field(description="Self-normalised IPW. Null if every weight is 0.")
    dr: Estimate | None = Field(description="Doubly robust. Null without reward estimates.")
    versus_baseline: Difference | None = Field(
        description="This target's IPW minus the baseline's, paired decision by decision. "
        "Null for the baseline itself, and when there is none."
    )
    versus_baseline_snipw: Difference | None = Field(default=None, description="By SNIPW.")
    versus_baseline_dr: Difference | None = Field(default=None, description="By DR.")
    diagnostics: Diagnostics
    warnings: list[Notice]


class Part(BaseModel):
    """The result for one segment, for one further metric, or up to the end of one day."""

    rows: int
    decisions: int
    logging_value: float | None = Field(description="The mean logged outcome of a decision.")
    targets: dict[str, TargetEvaluation]


class PositionWeights(BaseModel):
    """Each list has an entry for each position. Fitted weights are on the scale of those used."""

    used: list[float]
    fitted: list[float | None] = Field(description="Null where the log cannot tell.")
    stderr: list[float | None]


class Evaluation(BaseModel):
    rows: int = Field(description="The rows that were used. A page has one for each slot.")
    decisions: int = Field(description="The pages, or else the rows. Values are per decision.")
    units: int | None = Field(
        default=None,
        description="How many different ids `columns.unit` holds: exact up to 4,096, and else "
        "within about 5%. Null if every decision was taken as independent.",
    )
    skipped: int = Field(description="The rows left out: bad ones, and decisions never shown.")
    logging_value: float | None = Field(description="The mean logged reward. Null with no rows.")
    logging_versus_baseline: Ratio | None = Field(
        default=None, description="What logging earned, over the baseline's IPW value."
    )
    level: float = Field(description="The intervals' confidence level.")
    looks: Looks = Field(default="one", description="`many` if verdicts allow for repeated looks.")
    horizon: int = Field(
        default=100_000, description="The decisions at which anytime intervals are tightest."
    )
    baseline: str | None
    reward_max: float = Field(description="The largest possible reward, as the intervals took it.")
    click_model: ClickModel | None = Field(default=None, description="Null unless there are pages.")
    position_weights: PositionWeights | None = None
    columns: dict[str, str] = Field(
        description="The log's columns that were used, by role: `propensity`, `reward`, `unit`, "
        "`target_<name>` and so on."
    )
    targets: dict[str, TargetEvaluation]
    metrics: dict[str, Part] = Field(default_factory=dict, description="Outcomes beside `reward`.")
    by: str | None = Field(default=None, description="What the segments are values of.")
    segment: str | None = Field(default=None, description="The one value of `by` that was kept.")
    groupings: list[str] = Field(
        default_factory=list, description="Some values that `by` could take on this log."
    )
    segments: dict[str, Part] = Field(
        default_factory=dict,
        description="Largest first, or days in order. Rows with no value are `(missing)`, and "
        "segments past the largest 100 are pooled as `(other)`.",
    )
    cumulative: dict[str, Part] = Field(
        default_factory=dict, description="For each UTC day, as 2026-12-21, all rows up to its end."
    )
    warnings: list[Notice] = Field(description="Those about the log as a whole.")
