"""From decisions to sums.

A page's term is Σw·r over its slots. Its weight, for SNIPW and the checks, is its slots' mean
weight by θ, which averages 1 under every click model. Its DR term is Σ θ·direct + w·(r − θ·μ̂).

Most rewards are 0. So the work on weights is done once and shared by all outcomes, and each
outcome reads only its rewarded rows.
"""

from functools import cached_property

import numpy as np

from propensity.model.context import Floats, Indices
from propensity.stats.decisions import LOGGING, Decisions
from propensity.stats.means import Mean, SignedMean, Weighting
from propensity.stats.runs import Runs, ratio
from propensity.stats.sums import (
    Bucketed,
    DifferencePeaks,
    DifferenceSums,
    Products,
    TargetCounts,
    TargetPeaks,
    TargetSums,
)


class Weights:
    """All of a target that does not depend on the outcome. It must be known on every decision."""

    def __init__(self, decisions: Decisions, name: str) -> None:
        self.decisions, self.columns = decisions, decisions.targets[name]
        self.of_slots = self.columns.weights
        every, events = decisions.weighting, decisions.events
        self.is_logging = name == LOGGING
        if self.is_logging:
            ones = np.minimum(every.zeros.rows, 1.0)
            self.values, self.weighting = self.of_slots[: len(decisions)], every
            self.mean = every.zeros._replace(value=ones, centre=ones)
            self.largest = self.largest_in_slot = ones
        else:
            self.values = decisions.share(self.of_slots)
            counted = self.values if events is None else self.values * events
            self.weighting = Weighting.of(decisions.groups, counted)
            self.mean = every.mean(self.values)
            self.largest = self.largest_in_slot = self.weighting.zeros.largest_weight
            if counted is not self.of_slots:
                self.largest = decisions.groups.highest(self.values)
                self.largest_in_slot = decisions.group_rows.highest(self.of_slots)
        self.uncovered = self._uncovered()
        self._gaps: dict[Weights, tuple[Floats, Floats, Floats]] = {}

    def _uncovered(self) -> tuple[Mean, Mean]:
        decisions, mass = self.decisions, self.columns.uncovered
        if mass is None:
            nothing = Mean(*np.zeros((7, decisions.groups.count)))
            return nothing, nothing
        weighting = decisions.weighting
        if not (mass != 0).any():  # the usual case
            return weighting.zeros, weighting.zeros
        series = [decisions.share(mass), decisions.total(mass)]
        if (known := decisions.known(mass)) is not None:
            at = np.flatnonzero(known)
            events = None if decisions.events is None else decisions.events[at]
            weighting = Weighting.of(decisions.groups.among(at), events)
            series = [values[at] for values in series]
        return weighting.mean(series[0]), weighting.mean(series[1])

    @cached_property
    def offsets(self) -> tuple[Floats, Floats] | None:
        """Each decision's DR term less its IPW term, and each group's rows that have estimates."""
        decisions, (weights, estimates, direct, _) = self.decisions, self.columns
        if estimates is None or direct is None:
            return None
        offsets = weights * estimates
        offsets = decisions.total(decisions.seen(np.subtract(direct, offsets, out=offsets)))
        rows = decisions.group_rows.sizes.astype(np.float64)
        if (unknown := np.isnan(offsets)).any():
            # A decision without estimates takes μ̂ = 0, and so its IPW term, which adds no bias.
            offsets[unknown] = 0.0
            pages = decisions.pages
            rows -= decisions.group_rows.sum(unknown.repeat(pages.sizes) if pages else unknown)
        return offsets, rows

    @cached_property
    def by_bucket(self) -> Floats:
        decisions = self.decisions
        return decisions.bucket_sizes if self.is_logging else decisions.by_bucket(self.values)

    def at_rows(self, rows: Indices) -> Floats:
        return np.ones(len(rows)) if self.is_logging else self.of_slots.take(rows)

    def beside(self, baseline: "Weights") -> tuple[Floats, Floats, Floats]:
        """The largest excess and shortfall in a slot, and the sum of the weights' products."""
        if self.is_logging:  # for IPW alone, where weights from 0 up are bounds enough
            return self.largest, np.maximum(baseline.largest_in_slot - 1, 0), 0 * self.largest
        if baseline not in self._gaps:
            decisions, gaps = self.decisions, self.of_slots - baseline.of_slots
            mine = self.values if decisions.events is None else self.values * decisions.events**2
            self._gaps[baseline] = (
                decisions.group_rows.highest(gaps),
                decisions.group_rows.depth(gaps),
                decisions.groups.dot(mine, baseline.values),
            )
        return self._gaps[baseline]


class Outcome:
    """The reward or another metric, known on every decision. Only the reward has estimates."""

    def __init__(self, decisions: Decisions, values: Floats, *, has_estimates: bool) -> None:
        self.decisions, self._has_estimates = decisions, has_estimates
        self._rows = np.flatnonzero(values != 0)
        self._values = values.take(self._rows)
        self._row_groups = decisions.group_rows.among(self._rows)
        self._range = self._row_groups.highest(self._values), self._row_groups.depth(self._values)
        # `at` are the rewarded decisions, and `_slots` their runs among the rewarded rows.
        self.at: Indices = self._rows
        self._slots: Runs | None = None
        if decisions.pages is not None:
            pages = decisions.pages.among(self._rows)
            self.at = np.flatnonzero(pages.sizes)
            self._slots = Runs(np.append(pages.bounds[self.at], len(self._rows)))
        self._weighting = decisions.weighting.only(self.at)

    def target(self, weights: Weights) -> TargetSums:
        decisions, groups = self.decisions, self._weighting.runs
        slot_terms = weights.at_rows(self._rows) * self._values
        terms = self._totals(slot_terms)
        ipw = snipw = self._weighting.signed_mean(terms)
        if weights.weighting is not decisions.weighting:
            rewards = ratio(terms, weights.values[self.at]) if self._slots else self._values
            snipw = weights.weighting.only(self.at).signed_mean(rewards)
        offsets, estimated_rows = self._offsets(weights)
        dr, offset, offset_depth = self._doubly_robust(ipw, terms, offsets)
        term, term_depth = groups.highest(terms), groups.depth(terms)
        counted = np.maximum(term, term_depth)
        if decisions.events is not None:
            counted = groups.highest(np.abs(terms) * decisions.events[self.at])
        counts = TargetCounts(
            decisions.group_rows.sizes.astype(np.float64),
            estimated_rows,
            self._row_groups.sum(slot_terms != 0),
        )
        peaks = TargetPeaks(
            *(decisions.most_slots, weights.largest_in_slot, weights.largest, *self._range),
            *(term, term_depth, counted, offset, offset_depth),
        )
        buckets: dict[Bucketed, Floats] | None = None
        if decisions.buckets is not None:
            buckets = {
                "decisions": decisions.bucket_sizes,
                "terms": decisions.by_bucket(terms, self.at),
            }
            if not decisions.on_trial:
                buckets["weights"] = weights.by_bucket
                if offsets is not None:
                    buckets["offsets"] = decisions.by_bucket(offsets)
        means = (*ipw, *dr, *snipw, weights.mean, *weights.uncovered)
        return TargetSums.stacked(means, counts, peaks, buckets)

    def difference(self, target: Weights, baseline: Weights) -> DifferenceSums:
        decisions, groups = self.decisions, self._weighting.runs
        mine, theirs = target.at_rows(self._rows), baseline.at_rows(self._rows)
        terms = self._totals((mine - theirs) * self._values)
        ipw = self._weighting.signed_mean(terms)
        offsets, others = self._offsets(target)[0], self._offsets(baseline)[0]
        if others is not None and not target.is_logging:
            offsets = -others if offsets is None else offsets - others
        dr, offset, offset_depth = self._doubly_robust(ipw, terms, offsets)
        excess, shortfall, weights_product = target.beside(baseline)
        my_terms, their_terms = (self._totals(w * self._values) for w in (mine, theirs))
        if decisions.pages is not None:
            mine, theirs = target.values[self.at], baseline.values[self.at]
        if decisions.events is not None:
            squares = decisions.events[self.at] ** 2
            mine, my_terms = mine * squares, my_terms * squares
        products = Products(
            groups.dot(my_terms, their_terms),
            groups.dot(my_terms, theirs),
            groups.dot(mine, their_terms),
            weights_product,
        )
        peaks = DifferencePeaks(
            excess, shortfall, groups.highest(terms), groups.depth(terms), offset, offset_depth
        )
        buckets: dict[Bucketed, Floats] | None = None if decisions.buckets is None else {}
        return DifferenceSums.stacked((*ipw, *dr), products, peaks, buckets)

    def _totals(self, slot_terms: Floats) -> Floats:
        return slot_terms if self._slots is None else self._slots.sum(slot_terms)

    def _offsets(self, weights: Weights) -> tuple[Floats | None, Floats]:
        found = weights.offsets if self._has_estimates else None
        return found or (None, np.zeros(self.decisions.groups.count))

    def _doubly_robust(
        self, ipw: SignedMean, terms: Floats, offsets: Floats | None
    ) -> tuple[SignedMean, Floats, Floats]:
        """The mean of the terms plus the offsets, and the offsets' height and depth."""
        groups = self.decisions.groups
        if offsets is None:
            return ipw, np.zeros(groups.count), np.zeros(groups.count)
        values = offsets.copy()
        values[self.at] += terms
        mean = self.decisions.weighting.signed_mean(values)
        return mean, groups.highest(offsets), groups.depth(offsets)
