"""A plan's forecasts, against sums over two contexts."""

from math import ceil, sqrt
from statistics import NormalDist

import pytest

import propensity
from tests.numbers.logs import assert_has

SHARES = {"x": 0.75, "y": 0.25}
NUMBERS = {
    "estimates": {"x": [0.5, 0.2, 0.1], "y": [0.1, 0.3, 0.8]},
    "truth": {"x": [0.4, 0.3, 0.2], "y": [0.2, 0.2, 0.6]},
    "squares": {"x": [0.3, 0.15, 0.1], "y": [0.1, 0.2, 0.7]},
    "old": {"x": [0.7, 0.3, 0], "y": [0.5, 0.5, 0]},
    "new": {"x": [0.5, 0.3, 0.2], "y": [0, 0.4, 0.6]},
    "wide": {"x": [0.5, 0.25, 0.25], "y": [0.2, 0.3, 0.5]},
    "narrow": {"x": [0.6, 0.4, 0], "y": [0.2, 0.3, 0.5]},
}


def planned(design, **options):
    contexts = {
        id_: {"actions": list("abc"), "share": 4 * share, "estimates": NUMBERS["estimates"][id_]}
        | {"scores": {name: values[id_] for name, values in NUMBERS.items()}}
        for id_, share in SHARES.items()
    }
    targets = {n: {"kind": "table", "scores": n, "weight": w} for n, w in (("old", 1), ("new", 3))}
    designs = [{"kind": "table", "scores": design}]
    return propensity.plan(
        contexts=contexts, targets=targets, baseline="old", designs=designs, n=500, **options
    )


def total(term):
    """Over the contexts and actions, of a function of each one's numbers."""
    return sum(
        share * term({name: values[id_][at] for name, values in NUMBERS.items()})
        for id_, share in SHARES.items()
        for at in range(3)
    )


@pytest.mark.parametrize("design", ["wide", "narrow"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"truth": "truth", "level": 0.8},
        {"second_moment": "squares"},
        {"reward": {"max": 3}},
        {"ramp": 0.4},
    ],
    ids=str,
)
def test_errors_earnings_and_samples(design, options):
    means, ramp, margin = options.get("truth", "estimates"), options.get("ramp", 1), 0.05
    z = NormalDist().inv_cdf((1 + options.get("level", 0.95)) / 2)

    def square(a):
        largest = options.get("reward", {"max": 1})["max"]
        return a["squares"] if "second_moment" in options else largest * a[means]

    def logging(a):
        return ramp * a[design] + (1 - ramp) * a["old"]

    def accuracy(t):
        value = total(lambda a: t(a) * a[means])
        seen = total(lambda a: t(a) * a[means] * (logging(a) > 0))
        variance = total(lambda a: logging(a) and t(a) ** 2 * square(a) / logging(a)) - seen**2
        return {
            "value": value,
            "bias": seen - value,
            "variance": variance / 500,
            "mse": (seen - value) ** 2 + variance / 500,
            "samples_needed": ceil((z * sqrt(variance) / (margin - abs(seen - value))) ** 2),
        }

    old, new = accuracy(lambda a: a["old"]), accuracy(lambda a: a["new"])
    gap, earned = accuracy(lambda a: a["new"] - a["old"]), total(lambda a: logging(a) * a[means])
    needed = max(old["samples_needed"], new["samples_needed"])
    plan = planned(design, margin=margin, decisions_per_day=40, **options)
    assert_has(
        plan["designs"][0],
        {
            "targets": {
                "old": old | {"uncovered_mass": 0},
                "new": new | {"uncovered_mass": total(lambda a: a["new"] * (logging(a) == 0))},
            },
            "differences": {"new": gap | {"lift": gap["value"] / old["value"]}},
            "mse": (old["mse"] + 3 * new["mse"]) / 4,
            "logging_value": earned,
            "value_ratio": earned / old["value"],
            "decisions_needed": needed,
            "days_needed": needed / 40,
            "reward_forgone": (old["value"] - earned) * needed,
        },
    )
    arms = (
        total(lambda a: (a["old"] + a["new"]) * square(a)) - old["value"] ** 2 - new["value"] ** 2
    )
    assert_has(plan["ab_test"]["new"], {"value": gap["value"], "bias": 0, "variance": arms / 250})


def test_the_largest_weight_is_among_the_actions_that_are_logged():
    targets = planned("narrow")["designs"][0]["targets"]
    assert_has(targets, {"old": {"max_weight": 0.5 / 0.2}, "new": {"max_weight": 0.4 / 0.3}})


def test_no_number_of_samples_beats_a_bias_as_large_as_the_margin():
    found = planned("narrow", margin=0.0149)["designs"][0]["targets"]["new"]
    assert_has(found, {"bias": -0.75 * 0.2 * 0.1, "samples_needed": None})
