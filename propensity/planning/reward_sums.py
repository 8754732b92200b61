"""One pass over a log for how its rewards follow the estimates and the positions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from propensity.design.choice import fill_with_mean
from propensity.evaluation.choices import Batch, batches
from propensity.evaluation.log_file import LogFile
from propensity.evaluation.rows import Rows
from propensity.model.context import Floats
from propensity.model.stored import StoredExperiment
from propensity.planning.past_log import PastLog
from propensity.planning.slope import SlopeSums
from propensity.stats.positions import PositionSums, RewardedSlots, rewarded_slots
from propensity.tables.source import Notice


@dataclass
class RewardSums:
    slope: SlopeSums = field(default_factory=SlopeSums)  # of the rows that have an estimate
    from_store: int = 0  # those of them that took the stored one
    rows: int = 0
    rewarded: int = 0
    least_reward: float = 0.0
    reward: float = 0.0  # this and the rest count each row for its events
    squares: float = 0.0
    slots: Floats = field(default_factory=lambda: np.zeros(1))  # by position
    positions: PositionSums | None = None  # None if the log has no pages
    has_placements: bool = False
    skipped: int = 0
    notices: list[Notice] = field(default_factory=list)

    def add(self, rows: Rows) -> None:
        rewards, events, pages = rows.reward.to_numpy(), rows.decisions(), rows.pages()
        self.rows += len(rows)
        self.rewarded += int(np.count_nonzero(rewards))
        self.least_reward = min(self.least_reward, float(rewards.min()))
        self.reward += float((events * rewards).sum())
        self.squares += float((events * rewards * rewards).sum())
        slots = np.array([events.sum()])
        if pages is not None:
            slots = np.bincount(pages.positions, events).astype(np.float64)
            weights_only = PositionSums.of(pages._replace(placements=None), rewards)
            self.positions = (self.positions or PositionSums()) + weights_only
            self.has_placements |= pages.placements is not None
        self.slots = np.pad(self.slots, (0, max(len(slots) - len(self.slots), 0)))
        self.slots[: len(slots)] += slots

    def add_estimates(self, rows: Rows, estimates: Floats) -> int:
        known, pages = ~np.isnan(estimates), rows.pages()
        positions = None if pages is None else pages.positions[known]
        rewards, events = rows.reward.to_numpy()[known], rows.decisions()[known]
        self.slope.add(estimates[known], rewards, events, positions)
        return int(known.sum())


def read_reward_sums(
    past: PastLog,
    stored: StoredExperiment,
    keep: Callable[[RewardedSlots], None] | None = None,
    *,
    needs_estimates: bool,
) -> RewardSums:
    """A row's estimate is its `estimate` cell, or else the stored estimate of its action.

    `keep` is handed the rewarded slots of pages. `needs_estimates` refuses a file of single
    decisions that has neither that column nor those to look an estimate up by.
    """
    sums = RewardSums()

    def needs(file: LogFile) -> None:
        if keep is not None and file.is_paged:
            file.want("placements", required=False)
        if file.options.propensity_scale is not None:
            file.want("propensity")  # no fit depends on it, but its rows are checked as asked
        has_column = file.want("estimate", required=False)
        if needs_estimates and not has_column and not file.is_paged:
            file.want_stored_context(stored)
        else:
            file.want("action", required=False)
            file.want("context", required=False)

    log, stream = past.open(needs)

    def without_estimate() -> Iterator[Rows]:
        for rows in stream:
            sums.add(rows)
            if keep is not None and (pages := rows.pages()) is not None:
                keep(rewarded_slots(pages, rows.reward.to_numpy(), rows.decisions())[0])
            if rows.estimate is not None:
                sums.add_estimates(rows, rows.estimate.to_numpy())
                rows = rows.filter(rows.estimate.is_null())
            if len(rows) and rows.action is not None:
                # Pages may have lost some slots, so each slot goes on as a page of its own.
                alone = None if rows.is_first is None else rows.is_first | True
                yield rows.replace(is_first=alone)

    for batch in batches(without_estimate(), log, stored, unknowable="own", assume_eligible=True):
        if not needs_estimates or batch.rows.estimate is not None or sums.positions is not None:
            batch.may_be_left[:] = True  # a row whose context is unknown just has no estimate
        sums.from_store += sums.add_estimates(batch.rows, _stored_estimates(batch))
        sums.rows -= int(np.count_nonzero(~batch.kept))
    sums.notices, sums.skipped = log.finish(), log.findings.skipped
    return sums


def _stored_estimates(batch: Batch) -> Floats:
    found = np.full(len(batch.rows), np.nan)
    for group in batch.choices():
        if (estimates := group.stored.context.estimates) is not None:
            known = group.positions >= 0
            found[group.rows[known]] = fill_with_mean(estimates)[group.positions[known]]
    return found
