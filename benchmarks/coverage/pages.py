"""Coverage on pages, whose slots are not independent: three visits in four ignore the whole page.

Logging shows one of two rankings, or else one of 40 fixed random pages, so every weight is exact.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from benchmarks.coverage.simulation import batch_sizes, intervals, outcomes, reduced, table
from propensity.stats.rows import CheckedRows, Pages, TargetColumns

SLOTS, ACTIONS, ATTENTIVE = 5, 12, 0.25
THETA = 1 / np.log2(np.arange(SLOTS) + 2)
RATES = 0.2 * 0.85 ** np.arange(ACTIONS)
_RANDOM = np.random.default_rng(3)
PAGES = np.array(
    [[0, 1, 2, 3, 4], [1, 0, 5, 2, 7], *(_RANDOM.permutation(ACTIONS)[:SLOTS] for _ in range(40))]
)
CHANCES = np.r_[0.3, 0.3, np.full(40, 0.01)]
ESTIMATES = RATES * _RANDOM.lognormal(0, 0.25, ACTIONS)
SHOWN = np.eye(ACTIONS)[PAGES].swapaxes(1, 2)  # pages × actions × positions
PLACEMENTS = np.tensordot(CHANCES, SHOWN, 1)
NEW, OLD = (THETA @ RATES[PAGES[page]] for page in (0, 1))
CLICK_MODELS = ("exposure", "position", "none")


def log_of(pages, click_model, random, *, true_weights=THETA):
    drawn = random.choice(len(PAGES), pages, p=CHANCES)
    actions, positions = PAGES[drawn].ravel(), np.tile(np.arange(SLOTS), pages)
    attention = ((random.random(pages) < ATTENTIVE) / ATTENTIVE).repeat(SLOTS)
    rewards = random.random(len(actions)) < attention * true_weights[positions] * RATES[actions]
    targets = {}
    for page, name in enumerate(("new", "old")):
        weights = {
            "exposure": (SHOWN[page] @ THETA / (PLACEMENTS @ THETA))[actions],
            "position": SHOWN[page][actions, positions] / PLACEMENTS[actions, positions],
            "none": ((drawn == page) / CHANCES[page]).repeat(SLOTS),
        }[click_model]
        targets[name] = TargetColumns(
            weights, ESTIMATES[actions], ESTIMATES[PAGES[page]][positions]
        )
    return CheckedRows(
        1.0 * rewards,
        PLACEMENTS[actions, positions],
        targets,
        actions=pl.Series(actions),
        pages=Pages(np.arange(0, len(actions), SLOTS), positions, THETA[positions]),
    )


def with_placements(rows):
    lists = pl.Series(PLACEMENTS[rows.actions.to_numpy()]).cast(pl.List(pl.Float64))
    return replace(rows, pages=rows.pages._replace(placements=lists))


def study(click_model, pages, logs):
    random = np.random.default_rng(4)
    batches = (
        reduced(log_of(size * pages, click_model, random), [pages] * size)
        for size in batch_sizes(logs)
    )
    return outcomes(intervals(batches), NEW, OLD)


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
    results = (
        (f"`{model}`, {pages:,} pages", study(model, pages, logs))
        for model in CLICK_MODELS
        for pages in (100, 2_000)
    )
    print("Coverage")
    table(
        ["Case", *names],
        ([case, *(f"{found[name].coverage:.3f}" for name in names)] for case, found in results),
    )
