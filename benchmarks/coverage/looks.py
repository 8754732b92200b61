"""False winners between equal policies, where the result is read again and again."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from benchmarks.coverage import users
from benchmarks.coverage.simulation import CLICKS, ESTIMATORS, LEVEL, Z, reduced, table
from propensity.stats.differences import compare
from propensity.stats.looks import anytime_z
from propensity.stats.rows import CheckedRows, TargetColumns
from propensity.stats.verdicts import Rule

ROWS = 60_000
# Keeping 4,096 buckets at each of 1,000 looks would be slow. Fewer only add noise.
BUCKETS = 256


@dataclass(frozen=True)
class Case:
    """Each target shows one of two actions, and logging takes the new one with `chance`."""

    name: str
    rate: float = 0.05
    chance: float = 0.5
    users: int | None = None
    horizon: int = ROWS
    lift: float = 0.0

    def log(self, rows, random):
        if self.users:
            activity = np.cumsum(random.lognormal(1.2, 1.3, self.users))
            return users.log_of(
                np.searchsorted(activity, random.random(rows) * activity[-1]), random
            )
        is_new = random.random(rows) < self.chance
        rewards = random.random(rows) < self.rate * (1 + self.lift * is_new)
        chances, rate = np.where(is_new, self.chance, 1 - self.chance), np.full(rows, self.rate)
        targets = {
            "new": TargetColumns(is_new / chances, rate, rate),
            "old": TargetColumns(~is_new / chances, rate, rate),
        }
        return CheckedRows(1.0 * rewards, chances, targets)


CASES = (
    Case("Click rate 5%"),
    Case("The same, with a horizon of 2,000", horizon=2_000),
    Case("Click rate 0.1%", rate=0.001),
    Case("Weights of 100 and 1", chance=0.01),
    Case("2,000 returning users", users=2_000),
    Case("100 returning users", users=100),
)


def so_far(log, looks):
    """The sums up to each look."""
    return reduced(log, [len(log.rewards) // looks] * looks, width=BUCKETS).cumulative()


def differences(sums, estimator="ipw"):
    return compare(sums.pair("new"), estimator, CLICKS).difference


def decided(ends):
    return (ends.low > 0) | (ends.high < 0)


def study(case, runs, *, rows=ROWS, looks=1_000):
    """The share of runs that name a winner at some look: at all of them, or at 30."""
    random, rule, found = np.random.default_rng(5), Rule(LEVEL, case.horizon, True), Counter()
    daily = tuple(np.linspace(0, looks, 31).round().astype(int)[1:] - 1)
    for _ in range(runs):
        sums = so_far(case.log(rows, random), looks)
        found["all"] += decided(
            differences(sums).interval(rule.verdict_level(sums.decisions))
        ).any()
        sums = sums.at(daily)
        for name, estimator in ESTIMATORS.items():
            fit = differences(sums, estimator)
            found[name] += decided(fit.interval(rule.verdict_level(sums.decisions))).any()
            if estimator == "ipw":
                found["ordinary"] += decided(fit.interval(LEVEL)).any()
    return {name: count / runs for name, count in found.items()}


def beside_vw(case, runs):
    """For ours and theirs: runs with a winner in 30 looks, and median widths at the 3rd and last.

    Theirs is for one mean, so it is given each row's term of the difference as the reward.
    """
    from estimators.bandits import cs

    random, rule, found = np.random.default_rng(5), Rule(LEVEL, case.horizon, True), []
    for _ in range(runs):
        log = case.log(ROWS, random)
        sums, theirs = so_far(log, 30), []
        sequence = cs.Interval(-1 / (1 - case.chance), 1 / case.chance)
        terms = (log.targets["new"].weights - log.targets["old"].weights) * log.rewards
        for day in np.split(terms, 30):
            for term in day.tolist():
                sequence.add_example(1, term, 1)
            theirs.append(sequence.get(1 - LEVEL))
        found.append(
            [differences(sums).interval(rule.verdict_level(sums.decisions)), np.transpose(theirs)]
        )
    low, high = np.moveaxis(np.array(found), 2, 0)  # each is runs × method × looks
    winners = ((low > 0) | (high < 0)).any(axis=2).sum(axis=0)
    return winners, np.median(high - low, axis=0)[:, [2, -1]]


def stopping(runs, *, lift=0.15):
    """When a true lift is found, as multiples of what one look needs for 80% power."""
    case = Case("", lift=lift)
    planned = round((Z + ndtri(0.8)) ** 2 * 2 * case.rate * (2 + lift) / (case.rate * lift) ** 2)
    random, rule, found = np.random.default_rng(6), Rule(LEVEL, planned, True), []
    for _ in range(runs):
        sums = so_far(case.log(planned // 30 * 120, random), 120)
        better = differences(sums).interval(rule.verdict_level(sums.decisions)).low > 0
        found.append(sums.decisions[better.argmax()] / planned if better.any() else np.inf)
    return np.quantile(found, [0.5, 0.8], method="higher")


def report(logs):
    runs = max(logs // 2, 1)  # a run is the work of many logs
    print(f"The share of {runs} runs of {ROWS:,} rows that named a winner")
    columns = {"ordinary": "Ordinary, 30 looks", "IPW": "Anytime, 30 looks", "all": "1,000 looks"}
    columns |= {"SNIPW": "SNIPW, 30 looks", "DR": "DR, 30 looks"}
    results = ((case.name, study(case, runs)) for case in CASES)
    table(
        ["Case", *columns.values()],
        ([name, *(f"{found[key]:.3f}" for key in columns)] for name, found in results),
    )


def report_price(runs):
    shares = np.array([0.1, 1, 10])
    zs = anytime_z(shares * ROWS, ROWS, 1 - LEVEL)
    table(
        ["Decisions over the horizon", "Standard errors", "Decisions for the same width"],
        (
            [f"{share:g}", f"{z:.2f}", f"{(z / Z) ** 2:.1f}"]
            for share, z in zip(shares, zs, strict=True)
        ),
    )
    median, most = stopping(runs)
    print(f"\nA true lift is found after {median:.2f} (median) and {most:.2f} (80% of runs) times")
    print("the decisions that one look needs for 80% power.")
    runs = max(runs // 50, 2)
    print(f"\nBeside vw-estimators, in {runs} runs: false winners, and widths at 6,000 and 60,000")
    results = ((case.name, *beside_vw(case, runs)) for case in (CASES[0], *CASES[2:5]))
    table(
        ["Case", "Propensity", "vw-estimators"],
        (
            [name, *(f"{n}, {a:.4f}, {b:.4f}" for n, (a, b) in zip(winners, widths, strict=True))]
            for name, winners, widths in results
        ),
    )
