"""Distributions over pages, held sparsely, since most actions are never shown.

An action is its index among the eligible actions, and positions count from 0.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from math import exp, inf, log, perm

import numpy as np

from propensity.design.allocation import SMALLEST_DRAWABLE
from propensity.design.dice import Dice
from propensity.model.context import Floats
from propensity.model.spec import MAX_SLOTS

# An action's probability at each position where it has any.
Row = dict[int, float]
# Actions that all have the same row.
Group = tuple[Sequence[int], Row]
# A target's numbers at each position: Σ P × estimate, its mass on actions that logging never shows,
# and its mass on actions that logging never puts there.
ByPosition = tuple[list[float], list[float], list[float]]

CERTAIN = [{position: 1.0} for position in range(MAX_SLOTS)]
_LARGEST_UNIT = 1 - SMALLEST_DRAWABLE


class Pages(ABC):
    """A policy's or a design's distribution over the pages of one decision.

    An action that is never shown has no row. Rows are shared, so they must not be changed.
    """

    __slots__ = ("count", "rows", "weights")

    count: int  # of eligible actions
    weights: Sequence[float]  # one for each slot
    rows: dict[int, Row]

    @property
    def groups(self) -> list[Group]:
        """They add up to `rows`, and overlap only in a mixture."""
        return [((action,), row) for action, row in self.rows.items()]

    @abstractmethod
    def draw(self, unit: float) -> list[int]:
        """The page for a uniform number in [0, 1)."""

    def log_probability(self, page: Sequence[int]) -> float:
        """Of the whole page; -inf if it is never drawn. Only a policy's pages have one."""
        return -inf

    def covers(self, other: "Pages") -> bool:
        """Whether each of the other's pages is sure to have a finite `log_probability` here."""
        return False

    def parts(self) -> list[tuple[float, "Pages"]]:
        """The distributions that this is a mixture of, with their shares."""
        return [(1.0, self)]

    def sparse_exposure(self) -> dict[int, float]:
        """The exposure of each action that is ever shown."""
        weights = self.weights
        exposure: dict[int, float] = {}
        for actions, row in self.groups:
            amount = exposure_of(row, weights)
            for action in actions:
                exposure[action] = exposure.get(action, 0.0) + amount
        return exposure

    def by_position(self, logged: Mapping[int, Row], estimates: Floats | None) -> ByPosition:
        """Against the rows of the logging distribution."""
        size = len(self.weights)
        direct, uncovered, unplaced = [0.0] * size, [0.0] * size, [0.0] * size
        for actions, row in self.groups:
            earned = 0.0
            for action in actions:
                if estimates is not None:
                    earned += estimates.item(action)
                places = logged.get(action, ())
                if len(places) < size:
                    for position, probability in row.items():
                        if position not in places:
                            unplaced[position] += probability
                            if not places:
                                uncovered[position] += probability
            for position, probability in row.items():
                direct[position] += probability * earned
        if max(unplaced) > 1:  # by rounding
            uncovered, unplaced = ([min(p, 1.0) for p in mass] for mass in (uncovered, unplaced))
        return direct, uncovered, unplaced

    def exposure(self) -> Floats:
        """Σⱼ θⱼ·P[a, j] for each eligible action a."""
        sparse = self.sparse_exposure()
        dense = np.zeros(self.count)
        dense[list(sparse)] = list(sparse.values())
        return dense

    def placements(self) -> Floats:
        """P[a, j], of shape (eligible actions, slots)."""
        dense = np.zeros((self.count, len(self.weights)))
        for actions, row in self.groups:
            where = actions[0] if len(actions) == 1 else np.array(actions)
            for position, probability in row.items():
                dense[where, position] += probability
        return dense


class Fixed(Pages):
    """Always the same page: a ranking with no ties. `Ranked` gives the same, more slowly."""

    __slots__ = ()

    def __init__(self, count: int, weights: Sequence[float], page: Sequence[int]) -> None:
        self.count, self.weights, self.rows = count, weights, dict(zip(page, CERTAIN, strict=False))

    def draw(self, unit: float) -> list[int]:
        return list(self.rows)

    def log_probability(self, page: Sequence[int]) -> float:
        return 0.0 if list(page) == list(self.rows) else -inf

    def covers(self, other: Pages) -> bool:
        return other.rows == self.rows

    def sparse_exposure(self) -> dict[int, float]:
        return dict(zip(self.rows, self.weights, strict=True))

    def by_position(self, logged: Mapping[int, Row], estimates: Floats | None) -> ByPosition:
        size = len(self.weights)
        uncovered, unplaced = [0.0] * size, [0.0] * size
        for position, action in enumerate(self.rows):
            if action not in logged:
                uncovered[position] = unplaced[position] = 1.0
            elif position not in logged[action]:
                unplaced[position] = 1.0
        direct = [0.0] * size if estimates is None else list(map(estimates.item, self.rows))
        return direct, uncovered, unplaced


class _Grouped(Pages):
    """Many actions share a row, so a sum over the groups is quicker than one over the rows."""

    __slots__ = ("_groups",)

    def __init__(self, count: int, weights: Sequence[float], groups: list[Group]) -> None:
        self.count, self.weights, self._groups = count, weights, groups
        self.rows = self._rows()

    @property
    def groups(self) -> list[Group]:
        return self._groups

    def _rows(self) -> dict[int, Row]:
        return {action: row for actions, row in self._groups for action in actions}


class Ranked(_Grouped):
    """Tiers of actions, best first. The actions of one tier come in uniformly random order."""

    __slots__ = ()

    def __init__(self, count: int, weights: Sequence[float], tiers: list[Sequence[int]]) -> None:
        size, start = len(weights), 0
        groups: list[Group] = []
        for tier in tiers:
            if len(tier) == 1:
                groups.append((tier, CERTAIN[start]))
            else:
                positions = range(start, min(start + len(tier), size))
                groups.append((tier, dict.fromkeys(positions, 1 / len(tier))))
            if (start := start + len(tier)) >= size:
                break
        super().__init__(count, weights, groups)

    def draw(self, unit: float) -> list[int]:
        dice = Dice(unit, len(self.weights))
        return [tier[at] for tier, row in self.groups for at in dice.sample(len(tier), len(row))]

    def log_probability(self, page: Sequence[int]) -> float:
        if any(position not in self.rows.get(action, ()) for position, action in enumerate(page)):
            return -inf
        return -sum(log(perm(len(tier), len(row))) for tier, row in self.groups)

    def covers(self, other: Pages) -> bool:
        if len(self.groups) == 1 and len(self.rows) == self.count:
            return True
        rows, nowhere = self.rows, Row()
        return all(row.keys() <= rows.get(a, nowhere).keys() for a, row in other.rows.items())


class TiedTop(_Grouped):
    """A uniform page from k actions: all of `sure`, and the rest picked at random from `tied`."""

    __slots__ = ("_k", "_sure", "_tied")

    def __init__(
        self, count: int, weights: Sequence[float], k: int, sure: list[int], tied: list[int]
    ) -> None:
        self._k, self._sure, self._tied = k, sure, tied
        shares = (sure, 1 / k), (tied, (k - len(sure)) / len(tied) / k)
        positions = range(len(weights))
        super().__init__(count, weights, [(a, dict.fromkeys(positions, p)) for a, p in shares])

    def draw(self, unit: float) -> list[int]:
        size, sure = len(self.weights), self._sure
        dice = Dice(unit, 2 * size)
        picks = dice.sample(self._k, size)
        tied = iter(dice.sample(len(self._tied), sum(pick >= len(sure) for pick in picks)))
        return [sure[pick] if pick < len(sure) else self._tied[next(tied)] for pick in picks]

    def log_probability(self, page: Sequence[int]) -> float:
        tied, room = len(set(page).difference(self._sure)), self._k - len(self._sure)
        if tied > room or any(action not in self.rows for action in page):
            return -inf
        return log(perm(room, tied)) - log(perm(len(self._tied), tied) * perm(self._k, len(page)))

    def covers(self, other: Pages) -> bool:
        tied = min(len(other.rows.keys() - self._sure), len(self.weights))
        fits = other.rows.keys() <= self.rows.keys() and tied <= self._k - len(self._sure)
        return fits or other.groups == self.groups


class Mixture(_Grouped):
    """The page of one of several distributions, picked by its share."""

    __slots__ = ("_parts",)

    def __init__(self, parts: Sequence[tuple[float, Pages]]) -> None:
        self._parts = [
            (share * inner, part)
            for share, pages in parts
            for inner, part in pages.parts()
            if share * inner >= SMALLEST_DRAWABLE
        ]
        groups: list[Group] = [
            (actions, {position: share * p for position, p in row.items()})
            for share, part in self._parts
            for actions, row in part.groups
        ]
        super().__init__(parts[0][1].count, parts[0][1].weights, groups)

    def draw(self, unit: float) -> list[int]:
        for share, part in self._parts[:-1]:
            if unit < share:
                return part.draw(unit / share)
            unit -= share
        share, part = self._parts[-1]
        return part.draw(min(unit / share, _LARGEST_UNIT))

    def log_probability(self, page: Sequence[int]) -> float:
        terms = [log(share) + part.log_probability(page) for share, part in self._parts]
        top = max(terms)
        return top if top == -inf else top + log(sum(exp(term - top) for term in terms))

    def covers(self, other: Pages) -> bool:
        return any(part is other or part.covers(other) for _, part in self._parts)

    def parts(self) -> list[tuple[float, Pages]]:
        return self._parts

    def _rows(self) -> dict[int, Row]:
        return _add_up(self.groups)


def exposure_of(row: Row, weights: Sequence[float]) -> float:
    exposure = 0.0
    for position, probability in row.items():
        exposure += weights[position] * probability
    return exposure


def _add_up(groups: list[Group]) -> dict[int, Row]:
    rows: dict[int, Row] = {}
    for actions, row in groups:
        sums: dict[int, Row] = {}  # by the earlier row's id, so that equal rows stay shared
        earlier_rows = []  # held, so that their ids are not used again
        for action in actions:
            if (earlier := rows.get(action)) is None:
                rows[action] = row
                continue
            if (both := sums.get(id(earlier))) is None:
                earlier_rows.append(earlier)
                both = sums[id(earlier)] = {
                    at: min(earlier.get(at, 0.0) + row.get(at, 0.0), 1.0)
                    for at in sorted(earlier | row)
                }
            rows[action] = both
    return rows
