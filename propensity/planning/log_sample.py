"""A log reduced to sums per context and action, in bounded memory."""

from dataclasses import dataclass

import numpy as np

from propensity.evaluation.choices import ChoiceRows
from propensity.model.context import Context, Floats, Indices
from propensity.planning.sampling import Budget, changed_meanwhile

# The error of a design depends on rewarded rows alone, so a sample favours them by this factor.
# The others only tell how traffic is spread.
_REWARDED_ROW = 1_000.0
_THRESHOLD_STEP = 1.1


@dataclass(slots=True)
class ChoiceSums:
    """The rows of one context under one set of eligible actions."""

    id: str
    eligible: Indices | None
    sums: Floats  # for each action: Σ 1/p, Σ r/p and Σ r²/p
    events: float = 0.0
    importance: float = 0.0
    seen: float = 0.0  # like `events`, but never scaled

    def scale(self, factor: float) -> None:
        self.sums *= factor
        self.events *= factor
        self.importance *= factor


class LogSample:
    """Keeps every choice until a plan's budget is spent, and a seeded sample of them after that.

    A choice whose importance is below the threshold survives with probability importance/threshold
    and is scaled up by the inverse. Each such step leaves every sum's expectation as it was.
    """

    def __init__(self, budget: Budget) -> None:
        self.choices: dict[tuple[str, bytes | None], ChoiceSums] = {}
        self.contexts: dict[str, Context] = {}
        self.sampled = False
        self._budget = budget
        self._threshold = 1.0
        self._eligible_actions = self._stored_actions = 0
        self._rng = np.random.default_rng(0)

    def add(self, group: ChoiceRows, rewards: Floats, propensities: Floats, events: Floats) -> None:
        """The arrays have an entry for each of the group's rows."""
        id_, context, eligible = group.stored.id, group.stored.context, group.eligible
        key = (id_, None if eligible is None else eligible.tobytes())
        importance = len(rewards) + _REWARDED_ROW * np.count_nonzero(rewards)
        chance = 1.0
        if (each := self.choices.get(key)) is None:
            chance = min(importance / self._threshold, 1.0)
            if chance < 1 and self._rng.random() >= chance:
                return
            self._budget.check_fits(id_, len(context.actions))
            size = len(context.actions if eligible is None else eligible)
            each = self.choices[key] = ChoiceSums(id_, eligible, np.zeros((3, size)))
            self._eligible_actions += size
            if id_ not in self.contexts:
                self.contexts[id_] = context
                self._stored_actions += len(context.actions)
        if (first := self.contexts[id_]) is not context and first.actions != context.actions:
            raise changed_meanwhile()

        known = group.positions >= 0
        terms = (events / propensities)[known] / chance
        for sums in each.sums:
            np.add.at(sums, group.positions[known], terms)
            terms = terms * rewards[known]
        each.seen += (seen := float(events.sum()))
        each.events += seen / chance
        each.importance += importance / chance
        while self._is_over_budget():
            self._thin()

    def _is_over_budget(self) -> bool:
        actions = max(self._eligible_actions, self._stored_actions)
        return len(self.choices) > self._budget.contexts or actions > self._budget.actions

    def _thin(self) -> None:
        self.sampled = True
        threshold = self._threshold * _THRESHOLD_STEP
        chances = np.minimum([each.importance / threshold for each in self.choices.values()], 1)
        survives = self._rng.random(len(chances)) < chances
        if not survives.any():
            return
        self._threshold = threshold
        for key, chance, stays in zip(list(self.choices), chances, survives, strict=True):
            if not stays:
                del self.choices[key]
            elif chance < 1:
                self.choices[key].scale(1 / chance)
        self.contexts = {each.id: self.contexts[each.id] for each in self.choices.values()}
        self._eligible_actions = sum(each.sums.shape[1] for each in self.choices.values())
        self._stored_actions = sum(len(context.actions) for context in self.contexts.values())
