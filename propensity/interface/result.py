"""An evaluation, as Python's callers get it."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Final

import polars as pl

from propensity.evaluation.answers import Difference, Estimate, Evaluation, TargetEvaluation
from propensity.report.headline import headline
from propensity.report.page import fragment

if TYPE_CHECKING:
    import pandas as pd

_VALUE: Final = ("estimate", "stderr", "low", "high")
_DIFFERENCE: Final = (
    *("difference", "difference_low", "difference_high", "anytime_low", "anytime_high"),
    *("lift", "lift_low", "lift_high"),
)
_SCHEMA: Final = pl.Schema(
    {
        **dict.fromkeys(("target", "metric", "segment", "estimator"), pl.String()),
        "rows": pl.Int64(),
        **dict.fromkeys((*_VALUE, *_DIFFERENCE), pl.Float64()),
        **dict.fromkeys(("verdict", "warnings"), pl.String()),
    }
)


class Result:
    """Prints as one sentence, and shows in a notebook as the report."""

    def __init__(self, evaluation: Evaluation) -> None:
        self._evaluation = evaluation

    def to_dict(self) -> dict[str, Any]:
        """What the route /evaluate answers."""
        return self._evaluation.model_dump(mode="json")

    def to_polars(self) -> pl.DataFrame:
        """A row for each target, metric, segment and estimator. The whole log's segment is null."""
        whole = self._evaluation
        rows = list(self._rows(whole.targets, "reward", None))
        for metric, part in whole.metrics.items():
            rows += self._rows(part.targets, metric, None)
        for segment, part in whole.segments.items():
            rows += self._rows(part.targets, "reward", segment)
        return pl.DataFrame(rows, _SCHEMA, orient="row")

    def to_pandas(self) -> "pd.DataFrame":
        """The same as a pandas frame."""
        return self.to_polars().to_pandas()

    def __repr__(self) -> str:
        whole = self._evaluation
        notices = [*whole.warnings, *(n for each in whole.targets.values() for n in each.warnings)]
        codes = ", ".join(dict.fromkeys(notice.code for notice in notices))
        return headline(whole) + (f"\nWarnings: {codes}" if codes else "")

    def _repr_html_(self) -> str:
        return fragment(self._evaluation)

    def _rows(
        self, targets: Mapping[str, TargetEvaluation], metric: str, segment: str | None
    ) -> Iterator[tuple[object, ...]]:
        for name, target in targets.items():
            notices = (*self._evaluation.warnings, *target.warnings)
            codes = ", ".join(dict.fromkeys(notice.code for notice in notices))
            for estimator, value, difference in (
                ("ipw", target.ipw, target.versus_baseline),
                ("snipw", target.snipw, target.versus_baseline_snipw),
                ("dr", target.dr, target.versus_baseline_dr),
            ):
                if value is not None:
                    keys = (name, metric, segment, estimator, target.rows)
                    yield *keys, *_value(value), *_difference(difference), codes


def _value(found: Estimate) -> tuple[object, ...]:
    return found.estimate, found.stderr, *found.interval


def _difference(found: Difference | None) -> tuple[object, ...]:
    if found is None:
        return (None,) * (len(_DIFFERENCE) + 1)
    lift = (None,) * 3 if found.lift is None else (found.lift.estimate, *found.lift.interval)
    return found.estimate, *found.interval, *found.anytime_interval, *lift, found.verdict
