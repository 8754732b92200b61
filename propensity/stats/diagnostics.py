"""When not to believe a target's estimate, in plain words and with the remedy."""

from collections import Counter
from collections.abc import Iterator
from typing import Final, NamedTuple

import numpy as np

from propensity.model.context import Floats
from propensity.stats.intervals import Interval
from propensity.stats.runs import ratio
from propensity.stats.sums import TargetSums

# An effective sample is low under the first size, or under the second if it is also under a
# tenth of the rows.
LOW_ESS: Final = 100
LOW_ESS_IF_UNEVEN: Final = 1_000
FEW_REWARDED_ROWS: Final = 30
DOMINANT_SHARE: Final = 0.2
# A mean weight is off if it misses by both of these.
MEAN_WEIGHT_TOLERANCE: Final = 0.05
MEAN_WEIGHT_STDERRS: Final = 3.5
HISTOGRAM_BINS: Final = 24
# These warnings mean that the interval itself is wrong, so no verdict is given.
VOIDING: Final = frozenset({"no_overlap", "mean_weight"})


class Facts(NamedTuple):
    """One target in one group."""

    rows: int
    decisions: int
    estimated_rows: int
    rewarded_rows: int
    slots: float  # of the longest page
    ess: float
    mean_weight: float
    mean_weight_stderr: float
    max_weight: float
    uncovered_mass: float | None
    ipw: float
    largest_share: float  # one decision's, in the weighted reward or in the weight


def facts_of(sums: TargetSums) -> list[Facts]:
    terms, weighted, counts = sums.ipw, sums.snipw.whole, sums.counts
    size = (terms.gains.value + terms.losses.value) * terms.whole.total_weight
    is_known = (sums.uncovered.rows == sums.decisions) & (sums.decisions > 0)
    whole_numbers = counts.rows, sums.decisions, counts.estimated_rows, counts.rewarded_rows
    columns = (
        *(column.astype(np.int64) for column in whole_numbers),
        sums.largest.slots,
        weighted.effective_rows,
        sums.weights.value,
        sums.weights.stderr,
        sums.largest.slot_weight,
        np.where(is_known, sums.uncovered.value, np.array(None)),
        terms.whole.value,
        np.maximum(ratio(sums.largest.counted_term, size), weighted.largest_share),
    )
    return [Facts(*group) for group in zip(*(column.tolist() for column in columns), strict=True)]


def doubts(facts: Facts, rewards: Interval) -> Iterator[tuple[str, str]]:
    """Each as a stable code and a message."""
    if not facts.rows:
        return
    if uncovered := facts.uncovered_mass:
        yield (
            "uncovered_mass",
            f"The target puts {100 * uncovered:.3g}% of its probability on actions that logging "
            "could never take. IPW counts their reward as 0, and the intervals are widened by "
            "all that they might earn. Log with a design that covers this target.",
        )
    if facts.max_weight == 0:
        yield (
            "no_overlap",
            "The target never takes a logged action, so the log says nothing of its value. "
            "Check that both spell the action ids alike, or log with a design that covers it.",
        )
        return
    yield from _of_weights(facts)
    yield from _of_rewards(facts, rewards)


def _of_weights(facts: Facts) -> Iterator[tuple[str, str]]:
    ess = facts.ess
    if round(ess) < LOW_ESS or ess < min(LOW_ESS_IF_UNEVEN, facts.decisions / 10):
        yield (
            "low_ess",
            f"The effective sample size is only {ess:,.0f}, from {_decisions(facts)}. "
            "Log for longer, or with a design that is closer to this target.",
        )
    mean, expected = facts.mean_weight, 1 - (facts.uncovered_mass or 0.0)
    margin = max(MEAN_WEIGHT_TOLERANCE, MEAN_WEIGHT_STDERRS * facts.mean_weight_stderr)
    if facts.decisions > 1 and abs(mean - expected) > margin:
        overlap = (
            ", and that logging can take every action of the target" if mean < expected else ""
        )
        yield (
            "mean_weight",
            f"The mean weight is {mean:.3g} where it should be near {expected:.3g}, so the "
            "estimates are likely to be biased. Check that each propensity is the probability "
            f"with which its action was really drawn, that no rows were filtered out{overlap}.",
        )


def _of_rewards(facts: Facts, rewards: Interval) -> Iterator[tuple[str, str]]:
    if facts.rewarded_rows < FEW_REWARDED_ROWS:
        yield (
            "few_rewards",
            f"The estimate rests on {_counted(facts.rewarded_rows, 'row')} with a reward. Go by "
            "the interval, not the estimate or its standard error, and log for longer.",
        )
    share = facts.largest_share
    if facts.decisions > 1 / DOMINANT_SHARE and share > DOMINANT_SHARE:
        yield (
            "dominant_row",
            f"One {_noun(facts)} makes up {share:.0%} of the weighted reward or of the weight. "
            "Check the smallest propensities and the largest rewards; log for longer, or "
            "with a lower max_weight.",
        )
    low, high = rewards.low * facts.slots, rewards.high * facts.slots
    slack = 1e-9 * (high - low)
    if not low - slack <= facts.ipw <= high + slack:
        yield (
            "impossible_estimate",
            f"The IPW estimate, {facts.ipw:.4g}, is outside the rewards' range of "
            f"{low:g} to {high:g}, to which intervals are clipped. Prefer SNIPW, "
            "and check the propensities.",
        )


def octaves_of(weights: Floats) -> Counter[int]:
    """Rows by ⌊log₂ w⌋, without those whose weight is 0 or not known."""
    # The eleven bits after a float's sign are ⌊log₂⌋ + 1023: all clear for 0, all set for NaN.
    exponents = np.ascontiguousarray(weights, np.float64).view(np.uint64) >> np.uint64(52)
    counts = np.bincount(exponents.view(np.int64))[:0x7FF]
    return Counter({int(at) - 1023: int(counts[at]) for at in np.flatnonzero(counts) if at})


def weight_histogram(octaves: Counter[int], rows: int) -> list[tuple[float, float, int]]:
    """Each bin's lower end, upper end and rows."""
    zeros = rows - octaves.total()
    bins = [(0.0, 0.0, zeros)] if zeros else []
    if octaves:
        last = max(octaves)
        first = max(min(octaves), last - HISTOGRAM_BINS + 1)
        below = sum(count for octave, count in octaves.items() if octave < first)
        bins.append((0.0 if below else 2.0**first, 2.0 ** (first + 1), below + octaves[first]))
        bins += [(2.0**at, 2.0 ** (at + 1), octaves[at]) for at in range(first + 1, last + 1)]
    return bins


def _noun(facts: Facts) -> str:
    return "page" if facts.slots > 1 else "row"


def _decisions(facts: Facts) -> str:
    return _counted(facts.decisions, _noun(facts))


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
