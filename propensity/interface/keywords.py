"""`evaluate`'s options, for type checkers and editors. `EvaluationOptions` checks their values."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, Literal, TypedDict


class Options(TypedDict, total=False):
    # What to work out
    baseline: str | None
    by: str | None
    segment: str | None
    days: bool
    metrics: str | Sequence[str] | None
    unit: str | None
    looks: Literal["one", "many"] | None
    horizon: int | None
    level: float
    reward_max: float | None
    click_model: Literal["exposure", "position", "none"] | None
    position_weights: str | Sequence[float] | None
    target_action: str | None
    target_policy: str | Mapping[str, Any] | None
    # Which rows
    since: str | date | None
    until: str | date | None
    bad_rows: Literal["refuse", "skip"]
    missing_reward: float | None
    combine: Literal["first", "sum", "max"] | None
    # Which columns
    action: str | None
    context: str | None
    propensity: str | None
    propensity_scale: Literal["log", "inverse", "treated"] | None
    reward: str | None
    cost: str | None
    row_weight: str | None
    keep_probability: str | None
    event_id: str | None
    time: str | None
    slate: str | None
    position: str | None
    # How files are written
    encoding: str | None
    decimal: Literal["point", "comma"] | None
    sheet: str | None
    header: str | None
    date_order: Literal["dmy", "mdy"] | None
