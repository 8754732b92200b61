"""How often each health check fires, on sound logs and on its fault."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from benchmarks.coverage import pages, users
from benchmarks.coverage.rows import ACTIONS, CLICK_RATES
from benchmarks.coverage.simulation import CLICKS, table
from propensity.evaluation.result import Question, health
from propensity.evaluation.totals import Totals
from propensity.evaluation.unseen import UnseenActions
from propensity.stats.diagnostics import doubts, facts_of
from propensity.stats.rows import CheckedRows, TargetColumns

ACTION_IDS = pl.Series(np.arange(ACTIONS)).cast(pl.String)
QUESTION = Question(
    targets=["old", "new"], baseline="old", min_value_ratio=0.98, click_model="exposure"
)


def drawn(random, *, actions, rows=5_000, sharpness=0.0, contexts=1, favoured=1.0):
    """Logging is a softmax of each context's own scores. Action 0 is `favoured` off the record."""
    logged = np.exp(sharpness * random.normal(size=(contexts, actions)))
    logged /= logged.sum(axis=1, keepdims=True)
    real = logged * np.r_[favoured, np.ones(actions - 1)]
    ends = np.cumsum(real / real.sum(axis=1, keepdims=True))
    cells = np.searchsorted(ends, random.random(rows) * ends[-1])
    rewards = 1.0 * (random.random(rows) < 0.05 + 0.3 * (cells % actions == 0))
    return CheckedRows(rewards, logged.ravel()[cells], {}, actions=pl.Series(cells % actions))


def thinned(random, *, weighted):
    log = drawn(random, actions=10, rows=20_000)
    kept = np.flatnonzero((log.rewards > 0) | (random.random(len(log.rewards)) < 0.1))
    events = np.where(log.rewards[kept] > 0, 1.0, 10.0) if weighted else None
    columns = log.rewards[kept], log.propensities[kept], {}
    return CheckedRows(*columns, events=events, actions=log.actions.gather(kept))


def slots(random, *, as_pages=True, pinned=0.0):
    """A rule that is off the record puts action 3 first on the share `pinned` of the pages."""
    log = pages.log_of(2_000, "position", random)
    moved = (log.pages.positions == 0) & (random.random(len(log.rewards)) < pinned)
    actions = np.where(moved, 3, log.actions.to_numpy())
    chances = pages.PLACEMENTS[actions, log.pages.positions]
    log = replace(log, actions=pl.Series(actions), propensities=chances, targets={})
    return log if as_pages else replace(log, pages=None)


def top_k(random, *, k, rows, alpha=0.0, misspelt=False):
    """A target of the k best of 1,000 actions, logged by a softmax of noisy estimates."""
    logging = np.exp(alpha * CLICK_RATES * random.lognormal(0, 0.25, ACTIONS))
    logging /= logging.sum()
    target, taken = (np.arange(ACTIONS) < k) / k, random.choice(ACTIONS, rows, p=logging)
    ids = np.where(misspelt & (taken == 0), -1, taken)
    weights = np.where(ids < 0, 0.0, (target / logging)[taken])
    return UnseenActions.of(ACTION_IDS, rows * target, pl.Series(ids).cast(pl.String), weights)


def weighted(random, *, alpha, rows, stated=1.0):
    """The target is a top 30, and the log gives `stated` times the true propensities."""
    logging = np.exp(alpha * CLICK_RATES * random.lognormal(0, 0.25, ACTIONS))
    taken = random.choice(ACTIONS, rows, p=logging / logging.sum())
    chances = stated * logging[taken] / logging.sum()
    return CheckedRows(np.zeros(rows), chances, {"new": TargetColumns((taken < 30) / 30 / chances)})


def earning(random, *, ratio, rows=50_000):
    """Logging takes the baseline's action four times in five, and earns `ratio` of its reward."""
    follows = random.random(rows) < 0.8
    rewards = random.random(rows) < 0.1 * np.where(follows, 1, (ratio - 0.8) / 0.2)
    return CheckedRows(
        1.0 * rewards, np.where(follows, 0.8, 0.2), {"old": TargetColumns(follows / 0.8)}
    )


def contexts(random, *, count, are_users):
    visits = np.arange(count).repeat(users.Case("", count).visits(random))
    log = users.log_of(visits if are_users else np.arange(len(visits)), random)
    return replace(log, units=None, contexts=pl.Series(visits))


def placed(random, *, true_weights):
    return pages.with_placements(pages.log_of(5_000, "exposure", random, true_weights=true_weights))


# For each warning: the logs, and whether each has the fault.
CASES = {
    "wrong_propensities": {
        "2 actions": (partial(drawn, actions=2), False),
        "1,000 actions": (partial(drawn, actions=1_000), False),
        "Propensities down to 1e-6, 50 contexts": (
            partial(drawn, actions=100, sharpness=3, contexts=50),
            False,
        ),
        "Pages": (slots, False),
        "Slots read as single decisions": (partial(slots, as_pages=False), False),
        "Thinned, with row weights": (partial(thinned, weighted=True), False),
        "One of 10 actions favoured by half": (partial(drawn, actions=10, favoured=1.5), True),
        "An action pinned first on a tenth of pages": (partial(slots, pinned=0.1), True),
        "Thinned, without row weights": (partial(thinned, weighted=False), True),
    },
    "mean_weight": {
        "Uniform logging, 1,000 rows": (partial(weighted, alpha=0, rows=1_000), False),
        "Softmax logging, 2,000 rows": (partial(weighted, alpha=60, rows=2_000), False),
        "Propensities too high by half": (
            partial(weighted, alpha=60, rows=5_000, stated=1.5),
            True,
        ),
    },
    "unseen_actions": {
        "Top 30, 2,000 uniform rows": (partial(top_k, k=30, rows=2_000), False),
        "Top 30, 10,000 uniform rows": (partial(top_k, k=30, rows=10_000), False),
        "Top 200, 2,000 softmax rows": (partial(top_k, k=200, rows=2_000, alpha=60), False),
        "One id of a top 30 misspelt, 20,000 rows": (
            partial(top_k, k=30, rows=20_000, misspelt=True),
            True,
        ),
    },
    "low_logging_value": {
        "Earns 0.98, as promised": (partial(earning, ratio=0.98), False),
        "Earns 0.92": (partial(earning, ratio=0.92), True),
    },
    "dependent_rows": {
        "2,000 contexts that do not matter": (
            partial(contexts, count=2_000, are_users=False),
            False,
        ),
        "30 contexts that do not matter": (partial(contexts, count=30, are_users=False), False),
        "2,000 contexts that are users": (partial(contexts, count=2_000, are_users=True), True),
    },
    "wrong_position_weights": {
        "The weights in use are true": (partial(placed, true_weights=pages.THETA), False),
        "The true ones are 1/position": (partial(placed, true_weights=1 / np.arange(1, 6)), True),
    },
}


def codes_of(log):
    if isinstance(log, UnseenActions):
        return {notice.code for notice in log.notices()}
    totals = Totals.of(log, "old")
    notices = [
        *health.wrong_propensities(totals, QUESTION),
        *health.low_logging_value(totals, QUESTION, CLICKS),
        *health.dependent_contexts(totals, QUESTION, CLICKS),
    ]
    if len(totals.positions.used):
        notices += health.position_weights(totals.positions.fit(), QUESTION)
    facts = facts_of(totals.whole.targets["new"]) if "new" in log.targets else []
    return {n.code for n in notices} | {code for f in facts for code, _ in doubts(f, CLICKS)}


def study(code, case, logs):
    """The share of logs that get the warning."""
    random, (make, _) = np.random.default_rng(8), CASES[code][case]
    return np.mean([code in codes_of(make(random)) for _ in range(logs)])


def report(logs):
    table(
        ["Warning", "Log", "Fault", "Fired"],
        (
            [f"`{code}`", case, "yes" if is_faulty else "no", f"{study(code, case, logs):.3f}"]
            for code, cases in CASES.items()
            for case, (_, is_faulty) in cases.items()
        ),
    )
