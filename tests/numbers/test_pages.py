"""Every number in an answer about pages, under each click model, against the reference."""

import random
from itertools import permutations
from math import log2

import polars as pl
import pytest

import propensity
from tests.numbers.logs import ESTIMATES, RATES, assert_has, assert_part, evaluated, in_files, unit
from tests.numbers.reference import Reference

DEFAULT_THETA = (1, 1 / log2(3))
PAGES = ["".join(page) for page in permutations("abc", 2)]
CHANCES = {
    "logging": dict(zip(PAGES, (0.25, 0.2, 0.15, 0.1, 0.2, 0.1), strict=True)),
    "old": {"ab": 0.75, "ba": 0.25},
    "new": {"ca": 0.5, "cb": 0.25, "ab": 0.25},
}
PLAIN = {"slate": "page", "baseline": "old", "horizon": 300}


def placed(name, action):
    return [sum(p * (page[at] == action) for page, p in CHANCES[name].items()) for at in (0, 1)]


def exposure(name, action, theta):
    return sum(p * weight for p, weight in zip(placed(name, action), theta, strict=True))


def logged_pages(model, theta=DEFAULT_THETA, earns=lambda click: click, **columns):
    draw = random.Random(0)
    shown = [page for page, p in CHANCES["logging"].items() for _ in range(round(p * 120))]
    draw.shuffle(shown)

    def slot(n, page, at):
        action = page[at]
        row = {"page": n, "position": at + 1, "action": action, "theta": theta[at]}
        row["reward"] = earns(float(draw.random() < RATES[action] * theta[at] / max(theta)))
        row["placements"], row["estimate"] = placed("logging", action), ESTIMATES[action]
        row["propensity"] = row["placements"][at]
        for name in ("old", "new"):
            row[f"placements_{name}"] = placed(name, action)
            row[f"target_{name}"] = placed(name, action)[at]
            row[f"direct_{name}"] = sum(placed(name, a)[at] * ESTIMATES[a] for a in "abc")
            row[f"page_weight_{name}"] = CHANCES[name].get(page, 0) / CHANCES["logging"][page]
            row[f"weight_{name}"] = {
                "exposure": exposure(name, action, theta) / exposure("logging", action, theta),
                "position": row[f"target_{name}"] / row["propensity"],
                "none": row[f"page_weight_{name}"],
            }[model]
        return row | {name: column(n) for name, column in columns.items()}

    return [[slot(n, page, at) for at in (0, 1)] for n, page in enumerate(shown)]


def slots(pages):
    return [slot for page in pages for slot in page]


@pytest.mark.parametrize("model", ["exposure", "position", "none"])
@pytest.mark.parametrize("theta", [None, (0.5, 0.8)], ids=str)
def test_each_click_model_under_any_position_weights(model, theta):
    pages = logged_pages(model, theta or DEFAULT_THETA)
    answer = evaluated(slots(pages), **PLAIN, click_model=model, position_weights=theta)
    assert_part(answer, Reference(pages), horizon=300)
    assert answer["position_weights"]["used"] == pytest.approx(theta or DEFAULT_THETA)


def test_pages_with_rewards_of_both_signs():
    pages = logged_pages("exposure", earns=lambda click: 3 * click - 1)
    assert_part(evaluated(slots(pages), **PLAIN), Reference(pages, (-1, 2)), horizon=300)


def test_uncovered_mass_counts_once_for_each_slot():
    pages = logged_pages("exposure")
    for first, second in pages:
        first["uncovered_new"], second["uncovered_new"] = 0.02, 0.06
    answer = evaluated(slots(pages), **PLAIN)
    assert_part(answer, Reference(pages), horizon=300)
    mass = (0.02 + 0.06 / log2(3)) / (1 + 1 / log2(3))
    assert_has(answer["targets"]["new"]["diagnostics"], {"uncovered_mass": mass})


def test_by_position_the_mass_that_logging_never_puts_there_is_uncovered():
    pages = logged_pages("position", unplaced_new=lambda _: 0.08, uncovered_new=lambda _: 0.01)
    answer = evaluated(slots(pages), **PLAIN, click_model="position")
    as_used = [[slot | {"uncovered_new": 0.08} for slot in page] for page in pages]
    assert_part(answer, Reference(as_used), horizon=300)


def test_pages_that_are_thinned_short_and_split_by_segment_user_and_file(tmp_path):
    pages = logged_pages(
        "position",
        count=lambda n: 1 + n % 3,
        k=lambda n: 1 + n % 3,
        user=lambda n: unit(n) if n % 5 else None,
        device=lambda n: "tv" if n % 7 < 3 else "phone",
        spent=lambda n: 2.0 * (n % 4 == 0),
    )
    pages = [page[:1] if n % 6 == 1 else page for n, page in enumerate(pages)]
    options = {"click_model": "position", "row_weight": "k", "by": "device", "metrics": "spent"}
    files = in_files(tmp_path, slots(pages)[::-1], 75)
    answer = propensity.evaluate(files, **PLAIN, **options).to_dict()
    assert_part(answer, Reference(pages), horizon=300)
    spent = Reference(pages, (0, 2), "spent")
    assert_part(answer["metrics"]["spent"], spent, ("ipw", "snipw"), horizon=300)
    for device in ("tv", "phone"):
        own = Reference([page for page in pages if page[0]["device"] == device])
        assert_part(answer["segments"][device], own, horizon=300, comparisons=2)


@pytest.mark.parametrize("model", ["exposure", "position"])
def test_targets_and_estimates_may_be_tables(model):
    pages = logged_pages(model)
    given = ("page", "position", "action", "propensity", "placements", "reward")
    target = pl.DataFrame(
        {"position": at + 1, "action": a}
        | {f"target_{name}": placed(name, a)[at] for name in ("old", "new")}
        for at in (0, 1)
        for a in "abc"
    )
    estimates = pl.DataFrame({"action": list(ESTIMATES), "estimate": list(ESTIMATES.values())})
    log = [{key: slot[key] for key in given} for slot in slots(pages)]
    answer = evaluated(log, **PLAIN, target=target, estimates=estimates, click_model=model)
    assert_part(answer, Reference(pages), horizon=300)


def swapped(first, second, theta, copies=1):
    """Logging shows ab or ba at even odds, and `a` is clicked so often at each position."""
    clicks = [1] * first + [2] * second
    rows = [
        {"page": n, "position": at, "action": "a" if at == clicked else "b", "propensity": 0.5}
        | {"reward": int(at == clicked), "placements": [0.5, 0.5], "k": copies}
        | {"target_t": 0.5, "placements_t": [0.5, 0.5]}
        for n, clicked in enumerate(clicks)
        for at in (1, 2)
    ]
    return evaluated(rows, slate="page", position_weights=theta, row_weight="k")


@pytest.mark.parametrize("copies", [1, 3])
def test_fitted_position_weights_are_the_ratio_of_the_clicks(copies):
    found = swapped(80, 20, (2, 1), copies)["position_weights"]
    # The ratio of two Poisson counts, which stays as exact as it is however the log was thinned.
    assert_has(found, {"fitted": [2, 0.5], "stderr": [0, 0.5 * (1 / 80 + 1 / 20) ** 0.5]})


@pytest.mark.parametrize(("second", "is_contradicted"), [(68, False), (67, True)])
def test_position_weights_are_contradicted_at_one_in_a_thousand(second, is_contradicted):
    # χ² = (112 − second)² / (112 + second) is 10.76 and 11.31, and 10.83 is the limit.
    found = [warning["code"] for warning in swapped(112, second, (1, 1))["warnings"]]
    assert ("wrong_position_weights" in found) == is_contradicted
