"""All that a log's rows are reduced to. Totals merge with `+`, in any order and on any machine."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sized
from dataclasses import dataclass, field, replace
from typing import Final, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from propensity.model.context import Floats, Indices
from propensity.model.errors import InvalidInput
from propensity.model.wording import option
from propensity.stats.decisions import LOGGING, Decisions
from propensity.stats.diagnostics import octaves_of
from propensity.stats.groups import WHOLE, GroupSums, Label, Reducer, bucket_width
from propensity.stats.hashing import numbering, quick_hashes, stable_hashes
from propensity.stats.intervals import Interval
from propensity.stats.packing import Packer
from propensity.stats.positions import PositionSums
from propensity.stats.propensities import PropensitySums
from propensity.stats.rows import NO_DAY, CheckedRows
from propensity.stats.runs import Runs
from propensity.stats.sums import Sums
from propensity.stats.units import BUCKETS, UnitCount, buckets_of

# Every group is kept until the end, since only then is it known which are the largest.
MAX_SEGMENTS: Final = 2_000
MAX_DAYS: Final = 4_000


@dataclass(frozen=True)
class Totals:
    whole: GroupSums = field(default_factory=GroupSums)  # of the reward, as are segments and days
    metrics: Mapping[str, GroupSums] = field(default_factory=dict)
    segments: GroupSums = field(default_factory=GroupSums)
    days: GroupSums = field(default_factory=GroupSums)
    by_context: GroupSums = field(default_factory=GroupSums)  # as if the contexts were the units
    units: UnitCount = field(default_factory=UnitCount)
    octaves: Mapping[str, Counter[int]] = field(default_factory=dict)  # of each target's weights
    propensities: PropensitySums = field(default_factory=PropensitySums)
    positions: PositionSums = field(default_factory=PositionSums)

    @classmethod
    def of(cls, rows: CheckedRows, baseline: str | None) -> "Totals":
        if not len(rows.rewards):
            return cls()
        with np.errstate(all="ignore"):  # an overflow is refused with the result
            chunk = _Chunk.of(rows)
            parts = [part.totals(baseline) for part in chunk.split_by_having_a_unit()]
            return replace(
                sum(parts[1:], parts[0]),
                octaves={name: octaves_of(target.weights) for name, target in rows.targets.items()},
                propensities=PropensitySums.of(rows),
                positions=PositionSums.of(rows.pages, rows.rewards, rows.events)
                if rows.pages
                else PositionSums(),
            )

    def __add__(self, other: "Totals") -> "Totals":
        if not (self.whole.labels and other.whole.labels):
            return self if self.whole.labels else other
        _check_counts(
            *({*a.labels, *b.labels} for a, b in zip(self._groups, other._groups, strict=True))
        )
        none = GroupSums()
        with np.errstate(all="ignore"):
            return Totals(
                self.whole + other.whole,
                {
                    name: self.metrics.get(name, none) + other.metrics.get(name, none)
                    for name in {**self.metrics, **other.metrics}
                },
                self.segments + other.segments,
                self.days + other.days,
                self.by_context + other.by_context,
                self.units + other.units,
                {
                    name: self.octaves.get(name, Counter()) + other.octaves.get(name, Counter())
                    for name in {**self.octaves, **other.octaves}
                },
                self.propensities + other.propensities,
                self.positions + other.positions,
            )

    def __reduce__(self) -> tuple[object, ...]:
        pack = Packer()
        whole, *others = (
            sums.changed(pack) for sums in (self.whole, self.segments, self.days, self.by_context)
        )
        metrics = {name: sums.changed(pack) for name, sums in self.metrics.items()}
        rest = self.units, self.octaves, self.propensities, self.positions
        return Totals, (whole, metrics, *others, *rest)

    @property
    def rows(self) -> int:
        return int(self.whole.targets[LOGGING].counts.rows[0]) if self.whole.labels else 0

    def has_estimates(self, target: str) -> bool:
        sums = self.whole.targets.get(target)
        return sums is not None and bool(sums.counts.estimated_rows[0])

    def reward_range(self, low: float, high: float) -> Interval:
        return self.whole.value_range(low, high)

    @property
    def _groups(self) -> tuple[GroupSums, GroupSums]:
        return self.segments, self.days


@dataclass(frozen=True)
class _Chunk:
    """Outcomes have an entry for each row, and the rest for each decision."""

    decisions: Decisions
    rewards: Floats
    metrics: Mapping[str, Floats]
    units: pl.Series | None
    contexts: pl.Series | None
    segments: pl.Series | None
    days: NDArray[np.int32] | None

    @classmethod
    def of(cls, rows: CheckedRows) -> "_Chunk":
        chunk = cls(
            Decisions.of(rows),
            rows.rewards,
            rows.metrics,
            rows.units,
            rows.contexts,
            rows.segments,
            rows.days,
        )
        return chunk if rows.pages is None else chunk._labels_at(rows.pages.starts)

    def split_by_having_a_unit(self) -> Iterator["_Chunk"]:
        """A decision with no unit stands alone, so it must stay out of the buckets."""
        if self.units is None or not self.units.has_nulls():
            yield self
            return
        named = self.units.is_not_null().to_numpy()
        if not named.any():
            yield replace(self, units=None)
            return
        for kept in (named, ~named):
            decisions, rows = self.decisions.where(kept)
            part = replace(
                self._labels_at(np.flatnonzero(kept)),
                decisions=decisions,
                rewards=self.rewards[rows],
                metrics={name: values[rows] for name, values in self.metrics.items()},
            )
            yield part if kept is named else replace(part, units=None)

    def totals(self, baseline: str | None) -> Totals:
        decisions, units = self.decisions, UnitCount()
        if self.units is not None:
            hashes = stable_hashes(self.units)
            decisions, units = replace(decisions, buckets=buckets_of(hashes)), UnitCount.of(hashes)
        tried = decisions
        if self.units is None and self.contexts is not None:
            tried = replace(decisions, buckets=_context_buckets(self.contexts), on_trial=True)
        reducer = Reducer(tried, WHOLE, baseline)
        whole, by_context = reducer.sums(self.rewards, is_reward=True), GroupSums()
        metrics = {name: reducer.sums(x, is_reward=False) for name, x in self.metrics.items()}
        if tried.on_trial:
            whole, by_context = whole.changed(Sums.without_units), whole
            metrics = {name: sums.changed(Sums.without_units) for name, sums in metrics.items()}
        segments = None if self.segments is None else _by_segment(self.segments)
        days = None if self.days is None else _by_day(self.days)
        _check_counts((), days.labels if days else ())
        grouped = (self._grouped(decisions, groups, whole) for groups in (segments, days))
        return Totals(whole, metrics, next(grouped), next(grouped), by_context, units)

    def _grouped(
        self, decisions: Decisions, groups: "_Groups | None", whole: GroupSums
    ) -> GroupSums:
        if groups is None:
            return GroupSums()
        if len(groups.labels) == 1:
            return whole.as_one_group(groups.labels[0])
        width, rewards = bucket_width(len(groups.labels), len(decisions.targets)), self.rewards
        if groups.order is not None:
            decisions, rows = decisions.take(groups.order, groups.runs)
            rewards = rewards.take(rows)
        decisions = replace(decisions, groups=groups.runs, width=width)
        return Reducer(decisions, groups.labels, whole.baseline).sums(rewards, is_reward=True)

    def _labels_at(self, at: Indices) -> "_Chunk":
        units, contexts, segments = (
            None if ids is None else ids.gather(at)
            for ids in (self.units, self.contexts, self.segments)
        )
        days = None if self.days is None else self.days[at]
        return replace(self, units=units, contexts=contexts, segments=segments, days=days)


class _Groups(NamedTuple):
    labels: tuple[Label, ...]  # ascending, with None last
    runs: Runs
    order: Indices | None  # that puts the decisions in those runs, unless they are already


def _by_segment(segments: pl.Series) -> _Groups:
    hashes = stable_hashes(segments)
    if segments.has_nulls():
        hashes[segments.is_null().to_numpy()] += np.uint64(1)  # to tell them from empty texts
    codes, kept, examples = numbering(hashes, MAX_SEGMENTS + 1)
    _check_counts(kept, ())
    texts = segments.gather(examples).cast(pl.String)
    ascending = texts.arg_sort(nulls_last=True).to_numpy()
    places = np.zeros(kept.max() + 1, np.uint16)  # NumPy sorts 16-bit numbers in linear time
    places[kept[ascending]] = np.arange(len(kept))
    groups = places.take(codes)
    runs = Runs.of_sizes(np.bincount(groups))
    return _Groups(tuple(texts.gather(ascending)), runs, np.argsort(groups, kind="stable"))


def _by_day(days: NDArray[np.int32]) -> _Groups:
    order = None
    if (first := int(days.min())) == NO_DAY:
        days = np.where(days == NO_DAY, np.iinfo(np.int32).max, days)
    if (days[1:] < days[:-1]).any():
        is_near = int(days.max()) - first < 2**16
        order = np.argsort((days - first).astype(np.uint16) if is_near else days, kind="stable")
        days = days.take(order)
    bounds = np.concatenate([[0], np.flatnonzero(days[1:] != days[:-1]) + 1, [len(days)]])
    labels: list[Label] = days[bounds[:-1]].tolist()
    if first == NO_DAY:
        labels[-1] = None
    return _Groups(tuple(labels), Runs(bounds), order)


def _context_buckets(contexts: pl.Series) -> Indices:
    buckets = buckets_of(quick_hashes(contexts))  # they decide a warning, and no interval
    if contexts.has_nulls():  # they share nothing, so they are dealt out evenly
        missing = np.flatnonzero(contexts.is_null().to_numpy())
        buckets[missing] = missing % BUCKETS
    return buckets


def too_many_segments(reason: str) -> InvalidInput:
    return InvalidInput(
        "too_many_segments",
        f"the column in {option('by')} {reason}, so it seems to hold ids or measurements; split by "
        f"a column of a few kinds, such as a device or a country, or give ids as {option('unit')}",
    )


def _check_counts(segments: Sized, days: Sized) -> None:
    if len(segments) > MAX_SEGMENTS:
        raise too_many_segments(f"has over {MAX_SEGMENTS:,} different values")
    if len(days) > MAX_DAYS:
        raise InvalidInput(
            "too_many_days",
            f"the log's times fall on over {MAX_DAYS:,} different days; check the column in "
            f"{option('time')}, or choose a period with {option('since')} and {option('until')}",
        )
