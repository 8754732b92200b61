"""Coverage where users come back.

A user's click rate is from Beta(0.6, 9). Each likes one of two actions 1.6 times and the other 0.4
times as much. Logging is 50/50, and each target shows one action, so both are worth 0.0625.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from benchmarks.coverage.simulation import batch_sizes, intervals, outcomes, reduced, table
from propensity.stats.rows import CheckedRows, TargetColumns

VALUE = 0.6 / 9.6


@dataclass(frozen=True)
class Case:
    name: str
    users: int
    times: int = 1  # multiplies every user's visits
    heavy_share: float = 0.0  # of the rows, made by one user
    once: bool = False

    def visits(self, random):
        if self.once:
            return np.ones(self.users, int)
        visits = self.times * np.ceil(random.lognormal(1.2, 1.3, self.users)).astype(int)
        if self.heavy_share:
            visits[0] = round(visits[1:].sum() * self.heavy_share / (1 - self.heavy_share))
        return visits


CASES = (
    Case("2,000 users", 2_000),
    Case("300 users", 300),
    Case("30 users", 30),
    Case("30 users, with 30 times the visits", 30, times=30),
    Case("100 users, with 30 times the visits", 100, times=30),
    Case("2,000 users, one with a tenth of the rows", 2_000, heavy_share=0.1),
    Case("300 users, one with a tenth of the rows", 300, heavy_share=0.1),
    Case("30 users, one with a tenth of the rows", 30, heavy_share=0.1),
)
ONCE = tuple(Case(f"{users:,} users", users, once=True) for users in (30, 300, 3_000, 30_000))


def log_of(users, random):
    """`users` has a number for each row. The estimates for DR are the overall rate."""
    count = users.max() + 1
    rates, likes = random.beta(0.6, 9, count), random.integers(2, size=count)
    actions = random.integers(2, size=len(users))
    rewards = random.random(len(users)) < rates[users] * np.where(actions == likes[users], 1.6, 0.4)
    rate = np.full(len(users), VALUE)
    targets = {
        name: TargetColumns(2.0 * (actions == action), rate, rate)
        for action, name in enumerate(("old", "new"))
    }
    ids = pl.Series(users + random.integers(10**9))
    return CheckedRows(1.0 * rewards, np.full(len(users), 0.5), targets, units=ids)


def study(case, logs):
    """The intervals' ends with users as the units, and with rows."""
    random, by_user, by_row = np.random.default_rng(2), [], []
    for size in batch_sizes(logs):
        visits = np.array([case.visits(random) for _ in range(size)])
        rows = log_of(np.arange(visits.size).repeat(visits.ravel()), random)
        by_user.append(intervals([reduced(rows, visits.sum(axis=1))]))
        by_row.append(intervals([reduced(replace(rows, units=None), visits.sum(axis=1))]))
    return [
        {name: np.hstack([b[name] for b in found]) for name in found[0]}
        for found in (by_user, by_row)
    ]


def coverage(case, logs):
    return [outcomes(found, VALUE, VALUE) for found in study(case, logs)]


def widening(case, logs):
    """Each log's width with users as the units over that with rows, for values and differences."""
    by_user, by_row = study(case, logs)
    names = [name for name in by_user if "normal" not in name and "lift" not in name]
    return np.hstack([np.diff(by_user[n], axis=0) / np.diff(by_row[n], axis=0) for n in names])[0]


def report(logs):
    names = [
        "IPW",
        "SNIPW",
        "DR",
        "IPW difference",
        "SNIPW difference",
        "DR difference",
        "IPW lift",
    ]
    plain = ["IPW", "IPW difference"]

    def row(case):
        by_user, by_row = coverage(case, logs)
        found = [by_user[name] for name in names] + [by_row[name] for name in plain]
        return [case.name, *(f"{outcome.coverage:.3f}" for outcome in found)]

    print("Coverage")
    table(["Case", *names, *(f"{name}, by row" for name in plain)], map(row, CASES))
    print("\nWhere every user comes once, the width over that by row")
    ratios = ((case.name, widening(case, logs)) for case in ONCE)
    table(
        ["Case", "Median", "99th percentile", "Share over 1.05"],
        (
            [name, *(f"{x:.3f}" for x in (*np.quantile(found, [0.5, 0.99]), np.mean(found > 1.05)))]
            for name, found in ratios
        ),
    )
