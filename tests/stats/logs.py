"""Arrays in, answers out: through the totals, or through a frame as an analyst would."""

import numpy as np
import polars as pl

import propensity
from propensity.evaluation.answers import Evaluation
from propensity.evaluation.result import Question, summarise
from propensity.evaluation.totals import Totals
from propensity.stats.rows import CheckedRows, TargetColumns


def checked(weights, rewards, *, events=None, baseline=None, **columns):
    """The target is `new`. `baseline` has the weights of `old`."""
    arrays = {name: np.array(values, float) for name, values in columns.items()}
    targets = {"new": TargetColumns(np.array(weights, float), **arrays)}
    if baseline is not None:
        targets["old"] = TargetColumns(np.array(baseline, float))
    return CheckedRows(np.array(rewards, float), np.ones(len(rewards)), targets, events=events)


def target_of(*chunks, span=(0.0, 1.0), level=0.95):
    names = list(chunks[-1].targets)
    baseline = "old" if "old" in names else None
    totals = sum((Totals.of(rows, baseline) for rows in chunks), Totals())
    question = Question(
        targets=names, baseline=baseline, level=level, reward_min=span[0], reward_max=span[1]
    )
    return summarise(totals, question).targets["new"]


def evaluated(log, **options):
    return Evaluation.model_validate(propensity.evaluate(log, **options).to_dict())


def arms(clicks, rows, **columns):
    """An even split. Each target shows its own action, `rows` times, with that many `clicks`."""
    actions = np.tile(list(clicks), rows)
    rewards = np.column_stack([np.arange(rows) < count for count in clicks.values()]).ravel()
    return pl.DataFrame(
        {"action": actions, "reward": 1.0 * rewards}
        | {f"target_{name}": 1.0 * (actions == name) for name in clicks}
    ).with_columns(
        propensity=1 / len(clicks), **{name: pl.lit(value) for name, value in columns.items()}
    )


def messages(part):
    return {notice.code: notice.message for notice in part.warnings}
