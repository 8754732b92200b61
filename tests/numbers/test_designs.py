"""Each field of a spec that moves a distribution, against its formula."""

from math import exp, hypot, log2, sqrt

import pytest
from scipy.optimize import brentq

import propensity

ACTIONS = list("abcd")
MEANS = [0.5, 0.2, 0.1, 0.05]
TABLES = {"A": [0.6, 0.3, 0.1, 0], "B": [0.1, 0.3, 0.2, 0.4], "C": [0.2, 0.2, 0.5, 0.1]}
SQUARES = [0.3, 0.9, 0.02, 0.01]
IMPORTANCE = {"A": 1, "B": 4, "C": 0.25}


def scaled(values, total=1):
    return [total * value / sum(values) for value in values]


def shrunk(values, weight):
    return [(1 - weight) * value + weight * sum(values) / len(values) for value in values]


def filled(formula, floors, total=1):
    """max(floor, formula(x)) for the x at which they have this total. They fall as x rises."""

    def at(x):
        return list(map(max, floors, formula(x)))

    return at(brentq(lambda x: sum(at(x)) - total, 1e-9, 1e3, xtol=1e-14))


def distribution(design, targets=(), **body):
    answer = propensity.distribution(
        actions=ACTIONS,
        estimates=body.pop("estimates", MEANS),
        scores=TABLES | {"squares": SQUARES},
        targets={n: {"kind": "table", "scores": n, "weight": IMPORTANCE[n]} for n in targets},
        design=design,
        **body,
    )
    return [answer["distribution"][action] for action in ACTIONS]


@pytest.mark.parametrize("largest", [1, 5])
@pytest.mark.parametrize("shrinkage", [0, 0.3])
@pytest.mark.parametrize(("cap", "second_moment"), [(None, None), (1.5, None), (2, "squares")])
def test_minimax(largest, shrinkage, cap, second_moment):
    means = shrunk(MEANS, shrinkage)
    squares = shrunk(SQUARES, shrinkage) if second_moment else [largest * m for m in means]
    expected = filled(
        lambda c: [max(s, m * m) / (c + m * m) for s, m in zip(squares, means, strict=True)],
        [1 / 4 / cap if cap else 0] * 4,
    )
    design = {"shrinkage": shrinkage, "max_weight": cap, "second_moment": second_moment}
    found = distribution({"kind": "minimax", **design}, reward={"max": largest})
    assert found == pytest.approx(expected)


def roots(kind, columns, moments):
    base = columns["A"] if kind == "contrast" else [0] * 4
    return [
        hypot(*(sqrt(IMPORTANCE[name]) * (t[at] - base[at]) for name, t in columns.items()))
        * (1 if kind == "on_policy" else sqrt(moments[at]))
        for at in range(4)
    ]


OPTIONS = [
    {},
    {"shrinkage": 0.4},
    {"max_weight": 2},
    {"second_moment": "squares", "shrinkage": 0.2, "max_weight": None},
]


def costs_and_floors(kind, columns, options):
    moments = shrunk(SQUARES if "second_moment" in options else MEANS, options.get("shrinkage", 0))
    cap = options.get("max_weight", 100) or float("inf")
    return roots(kind, columns, moments), [most / cap for most in map(max, *columns.values())]


@pytest.mark.parametrize("kind", ["on_policy", "neyman", "contrast"])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_the_designs_for_targets_and_their_ramp(kind, options):
    formula, floors = costs_and_floors(kind, TABLES, options)
    expected = filled(lambda x: [root / x for root in formula], floors)
    design = {"kind": kind, **options}
    assert distribution(design, TABLES, baseline="A") == pytest.approx(expected)
    for ramp in (0, 0.3):
        mixed = [ramp * p + (1 - ramp) * t for p, t in zip(expected, TABLES["A"], strict=True)]
        assert distribution(design, TABLES, baseline="A", ramp=ramp) == pytest.approx(mixed)


def earned(chances, means):
    return sum(p * mean for p, mean in zip(chances, means, strict=True))


def safely(formula, floors, means, wanted, total=1):
    def at(tau):
        tilted = [f / sqrt(tau + max(means) - m) for f, m in zip(formula, means, strict=True)]
        return filled(lambda x: [root / x for root in scaled(tilted)], floors, total)

    return at(brentq(lambda tau: earned(at(tau), means) - wanted, 1e-9, 1e3, xtol=1e-14))


@pytest.mark.parametrize(
    ("kind", "options"),
    [("neyman", {}), ("neyman", OPTIONS[3]), ("contrast", OPTIONS[1]), ("contrast", OPTIONS[3])],
    ids=str,
)
def test_the_safety_bound_is_met_exactly(kind, options):
    means = shrunk(MEANS, options.get("shrinkage", 0))
    expected = safely(
        *costs_and_floors(kind, TABLES, options), means, 0.97 * earned(TABLES["A"], means)
    )
    design = {"kind": kind, "min_value_ratio": 0.97, **options}
    assert distribution(design, TABLES, baseline="A") == pytest.approx(expected)


ORDERS = {"A": "abc", "B": "dcb", "C": "cad"}


def page(design, theta, **body):
    slate = {"size": 3, "position_weights": theta} if theta else {"size": 3}
    return propensity.distribution(
        actions=ACTIONS,
        estimates=MEANS,
        scores={name: [-(o + "abcd").index(a) for a in ACTIONS] for name, o in ORDERS.items()}
        | {"squares": SQUARES},
        targets={n: {"kind": "ranking", "scores": n, "weight": IMPORTANCE[n]} for n in ORDERS},
        baseline="A",
        design=design,
        slate=slate,
        **body,
    )


def exposures(theta):
    return {
        name: [theta[order.index(a)] if a in order else 0 for a in ACTIONS]
        for name, order in ORDERS.items()
    }


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("neyman", {}),
        ("neyman", {"shrinkage": 0.4}),
        ("neyman", {"max_weight": 2.5}),
        ("neyman", {"second_moment": "squares", "shrinkage": 0.9}),
        ("contrast", {}),
        ("contrast", {"shrinkage": 0.4, "max_weight": 2.9}),
        ("contrast", {"shrinkage": 0.4, "min_value_ratio": 0.97}),
    ],
    ids=str,
)
def test_the_designs_for_pages_where_no_action_fills_a_position(kind, options):
    theta = [0.3, 1, 0.1]
    formula, floors = costs_and_floors(kind, exposures(theta), options)
    if "min_value_ratio" in options:
        means = shrunk(MEANS, options["shrinkage"])
        wanted = options["min_value_ratio"] * earned(exposures(theta)["A"], means)
        expected = safely(formula, floors, means, wanted, sum(theta))
    else:
        expected = filled(lambda x: [root / x for root in formula], floors, sum(theta))
    best = sorted(expected)[::-1]
    assert (best[0] < 1, best[0] + best[1] < 1.3) == (True, True)
    found = page({"kind": kind, **options}, theta)
    assert list(found["exposure"].values()) == pytest.approx(expected)


@pytest.mark.parametrize("ramp", [1, 0.25])
@pytest.mark.parametrize(
    ("cap", "picks"), [(None, scaled([1, 4, 0.25])), (10, [0.18, 0.72, 0.1])], ids=str
)
def test_on_policy_shows_each_targets_page_by_its_weight(cap, picks, ramp):
    found = page({"kind": "on_policy", "max_weight": cap}, None, ramp=ramp)
    picks = dict(zip(ORDERS, (ramp * pick for pick in picks), strict=True))
    picks["A"] += 1 - ramp
    for action in ACTIONS:
        placed = [sum(p for n, p in picks.items() if ORDERS[n][at] == action) for at in range(3)]
        assert found["placements"][action] == pytest.approx(placed)
        assert found["distribution"][action] == pytest.approx(placed[0])
        assert found["exposure"][action] == pytest.approx(earned(placed, [1, 1 / log2(3), 0.5]))


@pytest.mark.parametrize(
    ("design", "proportions"),
    [
        ({"kind": "softmax", "alpha": 2.5}, [exp(2.5 * mean) for mean in MEANS]),
        ({"kind": "softmax", "alpha": 2.5, "k": 3}, [exp(2.5 * m) * (m > 0.05) for m in MEANS]),
        ({"kind": "power", "degree": 0.5}, [sqrt(mean) for mean in MEANS]),
        (
            {"kind": "power", "degree": 0.5, "k": 3, "scores": "C"},
            [0.2**0.5, 0.2**0.5, 0.5**0.5, 0],
        ),
        ({"kind": "table", "scores": "B"}, TABLES["B"]),
        ({"kind": "top_k", "k": 3, "scores": "B"}, [0, 1, 1, 1]),
    ],
    ids=str,
)
def test_a_policy_gives_a_page_the_exposures_that_it_gives_one_action(design, proportions):
    assert distribution(design) == pytest.approx(scaled(proportions))
    found = propensity.distribution(
        actions=ACTIONS,
        estimates=MEANS,
        scores=TABLES,
        design=design,
        slate={"size": 2, "position_weights": [1, 0.25]},
    )
    assert list(found["exposure"].values()) == pytest.approx(scaled(proportions, 1.25))


@pytest.mark.parametrize(
    ("policy", "first", "second"),
    [
        # The scores are .2, .2, .5 and .1.
        ({"kind": "ranking"}, [0, 0, 1, 0], [0.5, 0.5, 0, 0]),
        ({"kind": "top_k", "k": 2}, [0.25, 0.25, 0.5, 0], [0.25, 0.25, 0.5, 0]),
        ({"kind": "epsilon_greedy", "epsilon": 0.4}, [0.1, 0.1, 0.7, 0.1], [0.4, 0.4, 0.1, 0.1]),
    ],
    ids=str,
)
def test_a_targets_placements_share_ties(policy, first, second):
    body = {"actions": ACTIONS, "scores": TABLES, "targets": {"t": policy | {"scores": "C"}}}
    assert propensity.distribution(**body, details=True)["targets"]["t"] == pytest.approx(
        dict(zip(ACTIONS, first, strict=True))
    )
    found = propensity.distribution(**body, slate={"size": 2}, details=True)["target_placements"]
    assert found["t"] == {
        action: pytest.approx(row)
        for action, *row in zip(ACTIONS, first, second, strict=True)
        if any(row)
    }


def test_a_gap_in_the_estimates_is_their_mean():
    found = distribution({"kind": "power", "degree": 1}, estimates=[0.5, None, 0.1, 0.3])
    assert found == pytest.approx(scaled([0.5, 0.3, 0.1, 0.3]))


def test_second_moments_are_enough_for_a_page():
    found = propensity.distribution(
        actions=ACTIONS,
        scores={"squares": SQUARES},
        targets={"t": {"kind": "uniform"}},
        design={"kind": "neyman", "second_moment": "squares"},
        slate={"size": 2, "position_weights": [1, 0.5]},
    )
    assert list(found["exposure"].values()) == pytest.approx(scaled([*map(sqrt, SQUARES)], 1.5))
