"""Small seeded logs, and the check of a whole answer against the reference."""

import random

import polars as pl
import pytest

import propensity
from tests.numbers.reference import anytime_level, mean

LOGGING = {"a": 0.4, "b": 0.35, "c": 0.25}
RATES = {"a": 0.3, "b": 0.5, "c": 0.8}
ESTIMATES = {"a": 0.25, "b": 0.6, "c": 0.7}
POLICIES = {
    "old": {"a": 0.7, "b": 0.3, "c": 0},
    "new": {"a": 0.1, "b": 0.3, "c": 0.6},
    "other": {"a": 0.5, "b": 0.1, "c": 0.4},
}
DIFFERENCES = {
    "ipw": "versus_baseline",
    "snipw": "versus_baseline_snipw",
    "dr": "versus_baseline_dr",
}
# Given to the reference alone, so that the product must work them out.
_HIDDEN = ("count", "theta", "^weight_.*$")


def logged(count=120, targets=("old", "new"), earns=lambda click: click, **columns):
    """Rows in which each action has its exact share. A column is a function of the row's number."""
    draw, rows = random.Random(count), []
    actions = [action for action, p in LOGGING.items() for _ in range(round(p * count))]
    draw.shuffle(actions)
    for n, action in enumerate(actions):
        reward = earns(float(draw.random() < RATES[action]))
        row = {"action": action, "propensity": LOGGING[action], "reward": reward}
        row["estimate"] = ESTIMATES[action]
        for name in targets:
            row[f"target_{name}"] = POLICIES[name][action]
            row[f"direct_{name}"] = sum(p * ESTIMATES[a] for a, p in POLICIES[name].items())
        rows.append(row | {name: column(n) for name, column in columns.items()})
    return rows


def unit(n):
    """One of 29 ids that share no bucket, so that sums by bucket are the reference's by user."""
    return f"c{n % 29}"


def singly(rows):
    return [[row] for row in rows]


def frame(rows):
    return pl.DataFrame(rows, infer_schema_length=None).select(pl.exclude(*_HIDDEN))


def evaluated(rows, **options):
    return propensity.evaluate(frame(rows), **options).to_dict()


def in_files(folder, rows, *cuts):
    paths = []
    for start, end in zip((0, *cuts), (*cuts, len(rows)), strict=True):
        paths.append(folder / f"part-{start:06}.parquet")
        frame(rows[start:end]).write_parquet(paths[-1])
    return paths


def codes(part):
    return [warning["code"] for warning in part["warnings"]]


def message(part, code):
    (text,) = (warning["message"] for warning in part["warnings"] if warning["code"] == code)
    return text


def assert_has(found, expected, place=""):
    """`found` may have more keys."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_has(found[key], value, f"{place}.{key}")
    elif expected is None or isinstance(expected, str):
        assert found == expected, place
    else:
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-12), place


def assert_part(part, reference, estimators=tuple(DIFFERENCES), level=0.95, **rule):
    """Every number of the whole log, a segment, a metric or a day. The baseline is `old`."""
    counts = {"rows": len(reference.slots), "decisions": len(reference.decisions)}
    assert_has(part, counts | {"logging_value": mean(*reference.terms(None))})
    for name, target in part["targets"].items():
        assert_has(target["diagnostics"], reference.diagnostics(name), name)
        for estimator, key in DIFFERENCES.items():
            if estimator not in estimators:
                assert (target[estimator], target[key]) == (None, None)
                continue
            place = f"{name}.{estimator}"
            assert_has(target[estimator], reference.value(name, estimator, level), place)
            expected = (
                None if name == "old" else compared(reference, name, estimator, level, **rule)
            )
            assert_has(target[key], expected, f"{name}.{key}")


def compared(reference, name, estimator, level=0.95, looks="one", horizon=100_000, comparisons=1):
    decisions, alpha = len(reference.decisions), (1 - level) / comparisons
    levels = {
        "anytime_interval": anytime_level(decisions, horizon, 1 - level),
        "verdict_interval": anytime_level(decisions, horizon, alpha)
        if looks == "many"
        else 1 - alpha,
    }
    expected = dict(reference.difference(name, "old", estimator, level))
    expected["lift"] = reference.lift(name, "old", estimator, level)
    for key, at in levels.items():
        # Nearer to 1, the reference's own quantiles lose their digits.
        if at < 1 - 1e-9:
            expected[key] = reference.difference(name, "old", estimator, at)["interval"]
            if expected["lift"]:
                lift = reference.lift(name, "old", estimator, at)
                expected["lift"][key] = lift and lift["interval"]
    low, high = expected["verdict_interval"]
    return expected | {"verdict": "better" if low > 0 else "worse" if high < 0 else "undecided"}
