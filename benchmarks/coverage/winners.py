"""False verdicts among several equal candidates or segments, in the finished answer."""

import numpy as np
import polars as pl

from benchmarks.coverage.simulation import table
from propensity.evaluation.result import Question, summarise
from propensity.evaluation.totals import Totals
from propensity.stats.rows import CheckedRows, TargetColumns

CASES = {
    "A baseline and two candidates": (3, 1),
    "A baseline and three candidates": (4, 1),
    "A baseline and one candidate, in ten segments": (2, 10),
}


def study(policies, segments, logs, *, rows=10_000):
    """The share of logs with any verdict, and with any ordinary interval that leaves 0 out.

    Each policy shows its own action, and all are clicked one time in five.
    """
    random, names, found = np.random.default_rng(7), [f"p{at}" for at in range(policies)], []
    question = Question(targets=names, baseline="p0", by="segment")
    labels = pl.Series(np.arange(rows) % segments) if segments > 1 else None
    for _ in range(logs):
        actions, rewards = random.integers(policies, size=rows), random.random(rows) < 0.2
        targets = {n: TargetColumns(1.0 * policies * (actions == at)) for at, n in enumerate(names)}
        log = CheckedRows(1.0 * rewards, np.full(rows, 1 / policies), targets, segments=labels)
        answer = summarise(Totals.of(log, "p0"), question)
        parts = answer.segments.values() or [answer]
        gaps = [part.targets[name].versus_baseline for part in parts for name in names[1:]]
        named = any(gap.verdict != "undecided" for gap in gaps)
        found.append([named, any(gap.interval[0] > 0 or gap.interval[1] < 0 for gap in gaps)])
    return np.mean(found, axis=0)


def report(logs):
    print("Logs of 10,000 rows that named a winner or a loser")
    table(
        ["Case", "By verdict", "By ordinary intervals"],
        ([name, *(f"{x:.3f}" for x in study(*case, logs))] for name, case in CASES.items()),
    )
