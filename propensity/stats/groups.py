"""The sums of every target for one outcome, by group: the whole log, its segments or its days."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Final

import numpy as np

from propensity.model.context import Floats, Indices
from propensity.stats.decisions import LOGGING, Decisions
from propensity.stats.intervals import Interval
from propensity.stats.reduction import Outcome, Weights
from propensity.stats.sums import AnySums, DifferenceSums, Pair, Sums, TargetSums
from propensity.stats.units import BUCKETS

Label = str | int | None  # a segment or a day; None is for the decisions that have none
WHOLE: Final[tuple[Label, ...]] = ("whole",)

# Segments and days keep fewer buckets than the whole log, and fewer still as they multiply.
_MOST_BUCKETS: Final = 512
_LEAST_BUCKETS: Final = 32
_BUCKETS_IN_ALL: Final = 2**17


def bucket_width(groups: int, targets: int) -> int:
    """It never rises as sums merge, so the last width is the same in any order."""
    fitting = max(_LEAST_BUCKETS, _BUCKETS_IN_ALL // (groups * targets))
    return min(_MOST_BUCKETS, 1 << fitting.bit_length() - 1)


@dataclass(frozen=True)
class GroupSums:
    labels: tuple[Label, ...] = ()  # ascending, with None last
    baseline: str | None = None
    targets: Mapping[str, TargetSums] = field(default_factory=dict)  # LOGGING has every decision
    differences: Mapping[str, DifferenceSums] = field(default_factory=dict)
    # Where a target and the baseline are not known on the same decisions: the sums of each on
    # those that they share, under the target's name.
    shared_target: Mapping[str, TargetSums] = field(default_factory=dict)
    shared_baseline: Mapping[str, TargetSums] = field(default_factory=dict)
    width: int = BUCKETS

    def __add__(self, other: "GroupSums") -> "GroupSums":
        if not (self.labels and other.labels):
            return self if self.labels else other
        labels = self.labels
        if labels != other.labels:
            labels = tuple(sorted({*labels, *other.labels}, key=lambda x: (x is None, x)))
        width = min(self.width, other.width)
        if width < BUCKETS:
            width = bucket_width(len(labels), len({*self.targets, *other.targets}))
        parts = [sums.folded(width).at(labels) for sums in (self, other)]
        uneven = {
            *self.shared_target,
            *other.shared_target,
            *self.differences.keys() ^ other.differences,
        }
        mine, theirs = ({n: pair for n in uneven if (pair := part.pair(n))} for part in parts)
        return GroupSums(
            labels,
            self.baseline if other.baseline is None else other.baseline,
            _added(parts[0].targets, parts[1].targets),
            _added(parts[0].differences, parts[1].differences),
            _added(*({n: pair.target for n, pair in pairs.items()} for pairs in (mine, theirs))),
            _added(*({n: pair.baseline for n, pair in pairs.items()} for pairs in (mine, theirs))),
            width,
        )

    def pair(self, name: str) -> Pair | None:
        if name not in self.differences or self.baseline is None:
            return None
        return Pair(
            self.differences[name],
            self.shared_target.get(name, self.targets[name]),
            self.shared_baseline.get(name, self.targets[self.baseline]),
        )

    @property
    def decisions(self) -> Floats:
        return self.targets[LOGGING].decisions if self.labels else np.zeros(0)

    def value_range(self, low: float, high: float) -> Interval:
        """The declared range of one row's outcome, stretched to hold 0 and all that was seen."""
        if self.labels:
            seen = self.targets[LOGGING].largest
            low, high = (
                min(low, -float(seen.reward_depth.max())),
                max(high, float(seen.reward.max())),
            )
        return Interval(min(0.0, low), max(0.0, high))

    def at(self, labels: tuple[Label, ...]) -> "GroupSums":
        """These groups in this order, empty where they are new."""
        if labels == self.labels:
            return self
        places = {label: place for place, label in enumerate(self.labels)}
        groups: Indices = np.array([places.get(label, -1) for label in labels], np.intp)
        return replace(self.changed(lambda sums: sums.take(groups)), labels=labels)

    def cumulative(self) -> "GroupSums":
        return self.changed(Sums.cumulative)

    def folded(self, width: int) -> "GroupSums":
        if width == self.width:
            return self
        return replace(self.changed(lambda sums: sums.folded(width)), width=width)

    def as_one_group(self, label: Label) -> "GroupSums":
        """The whole of a chunk whose decisions all have this label."""
        sums = GroupSums(
            (label,),
            self.baseline,
            self.targets,
            _of_targets(self.differences),
            _of_targets(self.shared_target),
            _of_targets(self.shared_baseline),
        )
        return sums.folded(bucket_width(1, len(self.targets)))

    def changed(self, change: Callable[[Any], Any]) -> "GroupSums":
        """`change` takes sums, and gives others of the same kind."""
        parts = self.targets, self.differences, self.shared_target, self.shared_baseline
        a, b, c, d = ({name: change(sums) for name, sums in part.items()} for part in parts)
        return GroupSums(self.labels, self.baseline, a, b, c, d, self.width)


class Reducer:
    """Sums outcomes over one set of decisions, and shares the work on the weights among them."""

    def __init__(
        self, decisions: Decisions, labels: tuple[Label, ...], baseline: str | None
    ) -> None:
        self._decisions, self._labels, self._baseline = decisions, labels, baseline
        known = {
            name: None if name == LOGGING else decisions.known(columns.weights)
            for name, columns in decisions.targets.items()
        }
        self._partial = {name: flags for name, flags in known.items() if flags is not None}
        self._weights = {name: Weights(decisions, name) for name in known if known[name] is None}

    def sums(self, values: Floats, *, is_reward: bool) -> GroupSums:
        """`values` has an entry for each row. A decision with a NaN among them is left out."""
        decisions, baseline = self._decisions, self._baseline
        if (counted := decisions.known(values)) is not None:
            if not counted.any():
                return GroupSums()
            kept, rows = decisions.where(counted)
            return Reducer(kept, self._labels, baseline).sums(values[rows], is_reward=is_reward)
        everywhere = Outcome(decisions, values, has_estimates=is_reward)

        def where_known(*names: str) -> tuple[Outcome, list[Weights]]:
            if not (flags := [self._partial[name] for name in names if name in self._partial]):
                return everywhere, [self._weights[name] for name in names]
            kept, rows = decisions.where(np.logical_and.reduce(flags), *names)
            outcome = Outcome(kept, values[rows], has_estimates=is_reward)
            return outcome, [Weights(kept, name) for name in names]

        targets, differences, shared_target, shared_baseline = {}, {}, {}, {}
        for name in decisions.targets:
            outcome, weights = where_known(name)
            targets[name] = outcome.target(*weights)
            if baseline is None or baseline not in decisions.targets or name == baseline:
                continue
            if name == LOGGING and not (is_reward and self._labels is WHOLE):
                continue  # what logging earned is told for the whole log's reward alone
            outcome, weights = where_known(name, baseline)
            differences[name] = outcome.difference(*weights)
            if outcome is not everywhere:
                shared_target[name], shared_baseline[name] = map(outcome.target, weights)
        pairs = differences, shared_target, shared_baseline
        return GroupSums(self._labels, baseline, targets, *pairs, decisions.width)


def _of_targets(sums: Mapping[str, AnySums]) -> dict[str, AnySums]:
    return {name: each for name, each in sums.items() if name != LOGGING}


def _added(mine: Mapping[str, AnySums], theirs: Mapping[str, AnySums]) -> dict[str, AnySums]:
    return {**mine, **theirs} | {name: mine[name] + theirs[name] for name in mine if name in theirs}
