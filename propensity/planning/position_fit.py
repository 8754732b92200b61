"""The likeliest position weights, from as many passes over a log's rewarded slots as it takes."""

from collections.abc import Iterable, Iterator, Sequence
from typing import IO

import numpy as np

from propensity.model.context import Floats
from propensity.stats.positions import PositionFit, PositionSums, RewardedSlots

_MOST_PASSES = 50
_SETTLED_WITHIN = 1e-6


class SlotFile:
    """Rewarded slots in a scratch file, so that memory does not grow with the log."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._chunks = 0

    def add(self, slots: RewardedSlots) -> None:
        """Add all before reading any."""
        for array in slots:
            np.save(self._file, array)
        self._chunks += 1

    def __iter__(self) -> Iterator[RewardedSlots]:
        self._file.seek(0)
        for _ in range(self._chunks):
            yield RewardedSlots(*(np.load(self._file) for _ in RewardedSlots._fields))


def position_sums(chunks: Iterable[RewardedSlots], weights: Floats) -> PositionSums:
    sums = PositionSums(np.zeros((3, len(weights), len(weights))))
    for slots in chunks:
        sums += PositionSums.of_slots(slots, weights[: slots.placements.shape[1]])
    return sums


def likeliest_weights(chunks: Iterable[RewardedSlots], used: Floats) -> PositionFit:
    """`chunks` is read several times. The p-value is that of the weights `used`."""
    fit = first = position_sums(chunks, used).fit(used)
    weights = used
    for _ in range(_MOST_PASSES):
        before = weights
        weights = np.array([own or old for own, old in zip(fit.fitted, before, strict=True)])
        if np.allclose(weights, before, rtol=_SETTLED_WITHIN, atol=0):
            break
        fit = position_sums(chunks, weights).fit(weights)
    return fit._replace(used=first.used, p_value=first.p_value)


def weight_errors(chunks: Iterable[RewardedSlots], fitted: Floats) -> list[Floats]:
    """Independent ways for the fit to be off by one standard error, as shares of each weight."""
    _, covariance = position_sums(chunks, fitted).weights(fitted)
    sizes, axes = np.linalg.eigh(covariance / np.outer(fitted, fitted))
    return list((axes * np.sqrt(sizes.clip(min=0))).T)


def completed(fit: PositionFit, current: Sequence[float]) -> list[float]:
    """Weights to take the place of `current`: the fitted ratios inside each group. Any other
    position, and a group's first, keeps its present ratio to the position before it.
    """
    first_of = {position - 1: group[0] - 1 for group in fit.groups for position in group[1:]}
    weights = [current[0]]
    for at in range(1, len(current)):
        if (first := first_of.get(at)) is None:
            weights.append(weights[-1] * current[at] / current[at - 1])
        else:
            weights.append(weights[first] * (fit.fitted[at] or 0) / (fit.fitted[first] or 1))
    return weights
