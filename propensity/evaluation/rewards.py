"""Reads what a row earned, and how many decisions it stands for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from propensity.evaluation.findings import Counted
from propensity.evaluation.log_file import LogFile
from propensity.evaluation.rows import Rows
from propensity.model.errors import shown
from propensity.model.wording import option
from propensity.tables import columns
from propensity.tables.cells import Chunk
from propensity.tables.source import Notice
from propensity.tables.table import Column, Table

_LARGEST_WEIGHT = 1e12
_NEVER_SHOWN = Counted(
    "never_shown",
    "Decisions that were never shown (_skipLearn) were left out",
    "If they were shown, activate their events and export again.",
)


def want_rewards(file: LogFile, largest: float | None) -> None:
    """A reward above `largest` makes its row bad."""
    file.refuse_if_fixed("reward", "cost")
    key = "cost" if file.options.cost is not None or "cost" in file.table.roles else "reward"
    file.want(key)
    if key == "reward":
        file.findings.note(*cost_taken_as_reward(file.name_of(key)))

    def step(chunk: Chunk, rows: Rows) -> Rows:
        rewards = earned(file, chunk, key, negated=key == "cost")
        refuse_above(chunk, key, rewards, largest)
        return rows.replace(reward=rewards)

    file.then(step)


def earned(file: LogFile, chunk: Chunk, key: str, *, negated: bool = False) -> pl.Series:
    """A reward or a further metric, with `missing_reward` in its empty cells."""
    default = file.options.missing_reward
    if_empty = f"holds no reward; if that means none was earned, set {option('missing_reward', 0)}"
    rewards = chunk.numbers(
        key, booleans=True, if_empty=if_empty if default is None else None, may_be_missing=True
    )
    if negated:
        rewards = 0.0 - rewards
    if default is None or not rewards.has_nulls():
        return rewards
    what = "a reward" if key in ("reward", "cost") else shown(file.name_of(key))
    filled = Counted(
        "missing_rewards",
        f"Rows without {what} were given {default:g}",
        "Leave out any whose reward may still arrive.",
    )
    file.findings.count(filled, chunk.kept_of(rewards).null_count())
    return rewards.fill_null(default)


def refuse_above(chunk: Chunk, key: str, rewards: pl.Series, largest: float | None) -> None:
    if largest is not None:
        reason = f"is above {largest:g}; correct it, or set {option('reward_max')} higher"
        chunk.reject(rewards > largest, key, reason)


def cost_taken_as_reward(name: str) -> list[Notice]:
    if not columns.could_be("cost", name):
        return []
    message = (
        f"The column {shown(name)} was read as a reward, of which more is better. If less is "
        f"better, set {option('cost', name)} in place of {option('reward')}."
    )
    return [Notice(code="cost_as_reward", message=message)]


def want_thinning(file: LogFile) -> None:
    """Call it after the steps that read the propensity and the targets."""
    table, options = file.table, file.options
    if "unshown" in table.roles:
        file.add("unshown", Column(table.roles["unshown"], numeric=True))
        file.leave_out(
            lambda c: c.numbers("unshown", booleans=True, if_empty=None) != 0, _NEVER_SHOWN
        )
    if "drop" in table.roles:
        _want_events(file, "drop", table.roles["drop"], _from_share_dropped)
    elif options.row_weight is not None:
        _want_events(file, "row_weight", file.position("row_weight"), _from_row_weight)
    elif options.keep_probability is not None:
        _want_events(file, "keep_probability", file.position("keep_probability"), _from_chance_kept)
    elif not table.roles:
        _look_for_unused_weights(file)


def _want_events(
    file: LogFile, key: str, position: int | None, events: Callable[[Chunk, str], pl.Series]
) -> None:
    assert position is not None
    file.add(key, Column(position, numeric=True), None if key == "drop" else key)

    def step(chunk: Chunk, rows: Rows) -> Rows:
        weights = events(chunk, key)
        if key != "drop" and len(kept := chunk.kept_of(weights).to_numpy()):
            is_importance = _is_importance_weight(weights, rows)
            seen = _WeightsSeen(key, kept.min(), kept.max(), is_importance)
            file.findings.add_evidence("row weights", seen)
        return rows.replace(events=weights)

    file.then(step)


@dataclass(frozen=True)
class _WeightsSeen:
    """Whether the column that the user named can undo a thinning."""

    option_name: str
    least: float
    largest: float
    is_importance: bool

    def __add__(self, other: "_WeightsSeen") -> "_WeightsSeen":
        ends = min(self.least, other.least), max(self.largest, other.largest)
        return _WeightsSeen(self.option_name, *ends, self.is_importance and other.is_importance)

    def notices(self) -> Iterator[Notice]:
        column = f"The column in {option(self.option_name)}"
        if self.least == self.largest != 1:
            message = (
                f"{column} is the same on every row, so it changes no estimate. If only rows "
                "without a reward were thinned, put 1 on the others."
            )
            yield Notice(code="constant_weights", message=message)
        elif self.is_importance and self.least < self.largest:
            message = (
                f"{column} follows from the propensity, which the estimates already allow for, so "
                "it counted twice. Leave the option out, unless the log was thinned by it."
            )
            yield Notice(code="weighted_twice", message=message, voids=True)


def _from_share_dropped(chunk: Chunk, key: str) -> pl.Series:
    drop = chunk.numbers(key, if_empty=None).fill_null(0.0)
    reason = "is not a share of events dropped; give a number from 0 to below 1"
    chunk.reject((drop < 0) | (drop >= 1), key, reason)
    return 1 / (1 - drop)


def _from_row_weight(chunk: Chunk, key: str) -> pl.Series:
    remedy = f"give the decisions that the row stands for, above 0 and at most {_LARGEST_WEIGHT:g}"
    weights = chunk.numbers(key, if_empty=f"is empty; {remedy}", remedy=remedy)
    outside = (weights < 1 / _LARGEST_WEIGHT) | (weights > _LARGEST_WEIGHT)
    chunk.reject(outside, key, f"is not a row's weight; {remedy}")
    return weights


def _from_chance_kept(chunk: Chunk, key: str) -> pl.Series:
    remedy = "give the row's chance of being kept, above 0 and at most 1"
    chances = chunk.numbers(key, if_empty=f"is empty; {remedy}", remedy=remedy)
    hint = f"if it means one row in so many, set {option('row_weight')} instead"
    chunk.reject(chances > 1, key, f"is not a probability; {remedy}, or {hint}")
    chunk.reject(chances < 1 / _LARGEST_WEIGHT, key, f"is not a chance of being kept; {remedy}")
    return 1 / chances


def _look_for_unused_weights(file: LogFile) -> None:
    table = file.table
    weights = columns.candidates(table, "row_weight")
    rates = columns.candidates(table, "keep_probability")
    for at in set(columns.candidates(table, "row_count")) - set(weights):
        message = (
            f"The column {shown(table.columns[at])} was not used: each row counts as one "
            "decision. If a row stands for several, give each a row of its own; or make the "
            f"reward that of one decision, not the sum, and set {option('row_weight')}."
        )
        file.findings.note(Notice(code="aggregated_rows", message=message))
    keys = {f"weight {at}": at for at in weights + rates}
    for key, at in keys.items():
        file.add(key, Column(at, lists=True))

    def step(chunk: Chunk, rows: Rows) -> Rows:
        for key, at in keys.items():
            values = chunk.parse(key)
            if (values != 1).any() and not _is_importance_weight(values, rows):
                is_rate = at in rates and bool((values < 1).any())
                file.findings.note(_unused_weight(table, at, is_rate=is_rate))
        return rows

    if keys:
        file.then(step)


def _is_importance_weight(values: pl.Series, rows: Rows) -> bool:
    """1 over the propensity, or a target over it. As a row's weight it would count twice."""
    if rows.propensity.null_count() == len(rows):
        return False
    implied = (values * rows.propensity).to_numpy()
    targets = [target.probability.to_numpy() for target in rows.targets.values()]
    targets.append(np.ones(len(rows)))
    return any(not (np.abs(implied - p) > 0.01 * p).any() for p in targets)


def _unused_weight(table: Table, at: int, *, is_rate: bool) -> Notice:
    name = table.columns[at]
    meaning, setting = "how many decisions a row stands for", "row_weight"
    if is_rate:
        meaning, setting = "a row's chance of being kept", "keep_probability"
    return Notice(
        # `sample_weight` has had this code since the first release.
        code="aggregated_rows" if columns.could_be("row_count", name) else "unused_weights",
        message=f"The column {shown(name)} was not used: each row counts as one decision. If the "
        f"log was thinned and this is {meaning}, set {option(setting, name)}.",
    )
