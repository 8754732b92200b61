"""A result as JSON, for the console."""

import json

from propensity.evaluation.answers import Evaluation
from propensity.report.comparisons import ESTIMATORS, Assessment, Estimator
from propensity.report.differences import POOLED
from propensity.report.headline import headline, label, points
from propensity.report.numbers import plural
from propensity.report.result import result


def view(evaluation: Evaluation) -> str:
    """The element tree under each estimator that the log allows, and what else can be chosen."""
    results = {}
    for estimator in ESTIMATORS:
        found = Assessment(evaluation, estimator)
        if estimator == "ipw" or any(map(found.value, evaluation.targets.values())):
            tree = result(found).tree()
            results[estimator] = {"headline": headline(evaluation, estimator), "tree": tree}
    return json.dumps(
        {
            "results": results,
            "rows": evaluation.rows,
            "targets": list(evaluation.targets),
            "baseline": evaluation.baseline,
            "by": evaluation.by,
            "segments": [name for name in evaluation.segments if name != POOLED],
            "groupings": evaluation.groupings,
            "has_times": bool(evaluation.cumulative),
            "warnings": [notice.message for _, notice in found.warnings],
        },
        separators=(",", ":"),
    )


def summary(evaluation: Evaluation, estimator: Estimator = "ipw") -> str:
    """The headline, with the leader's verdict, which is `void` under a warning, and any doubts."""
    found = Assessment(evaluation, estimator)
    leader = found.leader
    cautions = [point.answer for point in points(found) if point.is_caution]
    if evaluation.rows and found.warnings:
        cautions.append(plural(len(found.warnings), "warning"))
    return json.dumps(
        {
            "headline": headline(evaluation, estimator),
            "label": label(found),
            "verdict": leader.standing if leader else None,
            "cautions": cautions,
        }
    )
