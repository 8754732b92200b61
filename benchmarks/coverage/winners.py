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
    """The share of logs with a winner, with any verdict, and with an ordinary interval off 0.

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
        verdicts = {gap.verdict for gap in gaps}
        ordinary = any(gap.interval[0] > 0 or gap.interval[1] < 0 for gap in gaps)
        found.append(["better" in verdicts, verdicts != {"undecided"}, ordinary])
    return np.mean(found, axis=0)


def report(logs):
    print("Logs of 10,000 rows with a false finding")
    table(
        ["Case", "A winner", "A winner or a loser", "Either, by ordinary intervals"],
        ([name, *(f"{x:.3f}" for x in study(*case, logs))] for name, case in CASES.items()),
    )
