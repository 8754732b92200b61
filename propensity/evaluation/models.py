"""What an evaluation is asked, and what it answers. Light enough for any process to import."""

from pydantic import BaseModel, Field

from propensity.evaluation.options import EvaluationOptions as EvaluationOptions
from propensity.evaluation.options import LogOptions as LogOptions
from propensity.tables.source import Notice


class Estimate(BaseModel):
    estimate: float
    stderr: float | None = Field(description="Null if the rows show no spread to take it from.")
    interval: tuple[float, float] = Field(description="The lower and the upper end.")


class WeightBin(BaseModel):
    """Rows with low ≤ weight < high. The bin with low = high = 0 holds the weights of 0."""

    low: float
    high: float
    rows: int


class Diagnostics(BaseModel):
    ess: float | None = Field(description="The effective sample size, (Σw)²/Σw².")
    mean_weight: float | None = Field(description="Near 1 if propensities and overlap are right.")
    max_weight: float | None
    uncovered_mass: float | None = Field(
        description="The target's mean probability of actions that logging could never take. "
        "Only the service's own logs tell."
    )
    rewarded_rows: int = Field(description="Rows whose weight and reward are both other than 0.")
    weight_histogram: list[WeightBin] = Field(
        description="Ascending: the weights of 0 if there are any, then at most 24 bins that "
        "double in width. The first of those may reach down to 0."
    )


class TargetEvaluation(BaseModel):
    rows: int = Field(description="The rows on which this target's probability is known.")
    ipw: Estimate | None = Field(description="Inverse propensity weighting. Null with no rows.")
    snipw: Estimate | None = Field(description="Self-normalised IPW. Null if every weight is 0.")
    dr: Estimate | None = Field(description="Doubly robust. Null without reward estimates.")
    versus_baseline: Estimate | None = Field(
        description="This target's IPW minus the baseline's, paired row by row. "
        "Null for the baseline itself, and when there is none."
    )
    diagnostics: Diagnostics
    warnings: list[Notice]


class Evaluation(BaseModel):
    rows: int = Field(description="The rows that were used.")
    skipped: int = Field(description="The rows left out: bad ones, and decisions never shown.")
    logging_value: float | None = Field(description="The mean logged reward. Null with no rows.")
    level: float = Field(description="The intervals' confidence level.")
    baseline: str | None
    reward_max: float = Field(description="The largest possible reward, as the intervals took it.")
    columns: dict[str, str] = Field(
        description="The log's columns that were used, by role: `propensity`, `reward`, "
        "`target_<name>` and so on."
    )
    targets: dict[str, TargetEvaluation]
    warnings: list[Notice] = Field(description="Those about the log as a whole.")
