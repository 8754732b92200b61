"""When not to believe an estimate, in plain words and with the remedy."""

from collections.abc import Iterator
from typing import Final

from propensity.stats.intervals import Interval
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


def doubts(sums: TargetSums, rewards: Interval) -> Iterator[tuple[str, str]]:
    """Each as a stable code and a message."""
    if not sums.rows:
        return
    if uncovered := sums.uncovered_mass:
        yield (
            "uncovered_mass",
            f"The target puts {100 * uncovered:.3g}% of its probability on actions that logging "
            "could never take. IPW counts their reward as 0, and the intervals are widened by "
            "all that they might earn. Log with a design that covers this target.",
        )
    if sums.max_weight == 0:
        yield (
            "no_overlap",
            "The target never takes a logged action, so the log says nothing of its value. "
            "Check that both spell the action ids alike, or log with a design that covers it.",
        )
        return
    yield from _of_weights(sums)
    yield from _of_rewards(sums, rewards)


def _of_weights(sums: TargetSums) -> Iterator[tuple[str, str]]:
    ess = sums.snipw.whole.effective_rows
    if round(ess) < LOW_ESS or ess < min(LOW_ESS_IF_UNEVEN, sums.rows / 10):
        yield (
            "low_ess",
            f"The effective sample size is only {ess:,.0f}, from {_rows(sums.rows)}. "
            "Log for longer, or with a design that is closer to this target.",
        )
    mean, expected = sums.weights.value, 1 - (sums.uncovered_mass or 0.0)
    margin = max(MEAN_WEIGHT_TOLERANCE, MEAN_WEIGHT_STDERRS * sums.weights.stderr)
    if sums.rows > 1 and abs(mean - expected) > margin:
        overlap = ", and that logging can take every action of the target" * (mean < expected)
        yield (
            "mean_weight",
            f"The mean weight is {mean:.3g} where it should be near {expected:.3g}, so the "
            "estimates are likely to be biased. Check that each propensity is the probability "
            f"with which its action was really drawn, that no rows were filtered out{overlap}.",
        )


def _of_rewards(sums: TargetSums, rewards: Interval) -> Iterator[tuple[str, str]]:
    if sums.rewarded_rows < FEW_REWARDED_ROWS:
        yield (
            "few_rewards",
            f"The estimate rests on {_rows(sums.rewarded_rows)} with a reward. Go by the "
            "interval, not the estimate or its standard error, and log for longer.",
        )
    terms = sums.ipw
    size = (terms.gains.value + terms.losses.value) * terms.whole.total_weight
    share = max(sums.largest_term / size if size else 0.0, sums.snipw.whole.largest_share)
    if sums.rows > 1 / DOMINANT_SHARE and share > DOMINANT_SHARE:
        yield (
            "dominant_row",
            f"One row makes up {share:.0%} of the weighted reward or of the weight. Check the "
            "smallest propensities and the largest rewards; log for longer, or with a lower "
            "max_weight.",
        )
    slack = 1e-9 * (rewards.high - rewards.low)
    if not rewards.low - slack <= terms.whole.value <= rewards.high + slack:
        yield (
            "impossible_estimate",
            f"The IPW estimate, {terms.whole.value:.4g}, is outside the rewards' range of "
            f"{rewards.low:g} to {rewards.high:g}, to which intervals are clipped. Prefer SNIPW, "
            "and check the propensities.",
        )


def weight_histogram(sums: TargetSums) -> list[tuple[float, float, int]]:
    """Each bin's lower end, upper end and rows."""
    zeros = sums.rows - sums.octaves.total()
    bins = [(0.0, 0.0, zeros)] if zeros else []
    if sums.octaves:
        last = max(sums.octaves)
        first = max(min(sums.octaves), last - HISTOGRAM_BINS + 1)
        below = sum(rows for octave, rows in sums.octaves.items() if octave < first)
        bins.append((0.0 if below else 2.0**first, 2.0 ** (first + 1), below + sums.octaves[first]))
        bins += [(2.0**at, 2.0 ** (at + 1), sums.octaves[at]) for at in range(first + 1, last + 1)]
    return bins


def _rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"
