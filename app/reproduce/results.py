"""What a study hands back: findings for the table, and a chart described as plain data."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from propensity.model.context import Floats

Numbers = Sequence[float] | Floats
AGREES_WITHIN = 0.1


@dataclass(frozen=True)
class Finding:
    quantity: str
    ours: str
    paper: str = ""
    agrees: bool | None = None  # None where the paper says nothing


def figure(quantity: str, ours: float, paper: float | None = None) -> Finding:
    if paper is None:
        return Finding(quantity, number(ours))
    return Finding(
        quantity, number(ours), number(paper), bool(abs(ours / paper - 1) <= AGREES_WITHIN)
    )


def number(value: float) -> str:
    if value and abs(value) < 0.01:
        return f"{value:.2e}".replace("e-0", "e-")
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


@dataclass(frozen=True)
class Series:
    label: str
    x: Numbers
    y: Numbers
    # "dots" are joined by a line and "points" are not. For bars, x holds the bins' edges.
    style: Literal["line", "dots", "points", "stars", "bars"] = "line"
    colour: int = 0


@dataclass(frozen=True)
class Panel:
    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    levels: dict[str, float] = field(default_factory=dict)  # horizontal reference lines
    marks: dict[str, float] = field(default_factory=dict)  # vertical ones
    log: Literal["", "x", "y", "xy"] = ""
    x_range: tuple[float, float] | None = None
    y_range: tuple[float, float] | None = None


@dataclass(frozen=True)
class StudyResult:
    title: str
    findings: Sequence[Finding]
    panels: Sequence[Sequence[Panel]]  # in rows
