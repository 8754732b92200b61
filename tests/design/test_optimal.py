import subprocess
import sys
from math import nan

import numpy as np
import pytest

from propensity.design.error import ErrorModel
from propensity.model.errors import InvalidInput

MU = [0.5, 0.2, 0.1]
PAIR = {"A": [0.6, 0.4, 0], "B": [0.6, 0, 0.4]}
SAFE = {"kind": "contrast", "min_value_ratio": 0.95}
UNCAPPED = {"kind": "neyman", "max_weight": None}


@pytest.mark.parametrize(
    ("design", "estimates", "tables", "expected"),
    [
        ("neyman", [0.9, 0.1], {"A": [0.9, 0.1]}, [0.96429, 0.03571]),
        ("neyman", [0.9, 0.1], {"A": [0.1, 0.9]}, [0.25, 0.75]),
        ("minimax", MU, PAIR, [0.55705, 0.29087, 0.15207]),
        ("neyman", [*MU, 0], {"A": [0.25] * 4}, [0.47964, 0.30335, 0.21450, 0.0025]),
        ("neyman", MU, PAIR, [0.66271, 0.19758, 0.13971]),
        ("contrast", MU, PAIR, [0.006, 0.58227, 0.41173]),
        (SAFE, MU, PAIR, [0.58873, 0.25507, 0.15620]),
        ("on_policy", MU, {"A": [0.2, 0.3, 0.5]}, [0.2, 0.3, 0.5]),
    ],
)
def test_worked_cases(run, design, estimates, tables, expected):
    assert run(design, estimates, tables, baseline="A").logging == pytest.approx(expected, abs=6e-6)


@pytest.mark.parametrize(
    ("design", "estimates", "tables", "used"),
    [
        ("auto", None, {}, "uniform"),
        ("auto", MU, {}, "minimax"),
        ("auto", None, PAIR, "on_policy"),
        ("auto", MU, PAIR, "neyman"),
        ("minimax", [0, 0, 0], {}, "uniform"),
        ("neyman", [0, 0, 0], PAIR, "on_policy"),
        ("contrast", [0.5, 0, 0], PAIR, "neyman"),
        ("contrast", [0, 0, 0], PAIR, "on_policy"),
        ("contrast", MU, {"A": [0.1, 0.2, 0.7], "B": [0.1, 0.2, 0.7 + 1e-16]}, "neyman"),
    ],
)
def test_auto_and_fallbacks_name_the_design_really_used(run, design, estimates, tables, used):
    given = {"scores": {"s": MU}, "baseline": "A" if tables else None}
    allocation = run(design, estimates, tables, **given)
    assert allocation.design == used
    assert allocation.logging == pytest.approx(run(used, estimates, tables, **given).logging)


def test_minimax_takes_reward_max_times_the_mean_for_the_second_moment(run):
    # 4·2/(c + 2²) + 4·1/(c + 1²) = 1 gives c² − 7c − 20 = 0.
    c = (7 + 129**0.5) / 2
    logging = run("minimax", [2, 1], reward={"max": 4}).logging
    assert logging == pytest.approx([8 / (c + 4), 4 / (c + 1)], rel=1e-12)


def test_target_weights_enter_under_the_root(run):
    allocation = run("on_policy", tables={"A": [1, 0], "B": [0, 1]}, weights={"B": 9})
    assert allocation.logging == pytest.approx([0.25, 0.75])


@pytest.mark.parametrize("kind", ["neyman", "minimax"])
def test_shrinkage_moves_the_design_and_not_the_targets(run, kind):
    power = {"t": {"kind": "power", "degree": 1}}
    shrunk = run({"kind": kind, "shrinkage": 0.5}, [0.9, 0.1], targets=power)
    assert shrunk.logging == pytest.approx(run(kind, [0.7, 0.3], {"t": [0.9, 0.1]}).logging)
    assert shrunk.targets["t"] == pytest.approx([0.9, 0.1])
    assert shrunk.estimates.tolist() == [0.9, 0.1]


def test_a_gap_in_the_second_moments_takes_the_default(run):
    design = {"kind": "neyman", "second_moment": "m"}
    allocation = run(
        design, [1, 0.9], {"t": [0.5, 0.5]}, scores={"m": [1, nan]}, reward={"max": 10}
    )
    assert allocation.logging == pytest.approx([0.25, 0.75])


def test_a_cap_that_does_not_bind_changes_no_digit(run):
    assert run("neyman", MU, PAIR).logging.tolist() == run(UNCAPPED, MU, PAIR).logging.tolist()


def test_without_a_cap_a_zero_estimate_leaves_its_action_uncovered(run):
    table = {"t": [0.7, 0.3]}
    assert run(UNCAPPED, [0.5, 0], table).uncovered_mass("t") == pytest.approx(0.3)
    assert run(UNCAPPED, [0.5, 1e-40], table).uncovered_mass("t") == pytest.approx(0.3)
    assert run("neyman", [0.5, 0], table).uncovered_mass("t") == 0


def test_an_infeasible_cap_is_refused_with_the_least_that_works(run):
    with pytest.raises(InvalidInput, match=r"above 1\.4,") as refusal:
        run({"kind": "neyman", "max_weight": 1.2}, MU, PAIR)
    assert refusal.value.code == "infeasible_cap"
    tight = run({"kind": "neyman", "max_weight": 1.4}, MU, PAIR)
    assert tight.logging == pytest.approx([3 / 7, 2 / 7, 2 / 7])


def test_a_cap_that_only_exclusions_make_infeasible_gives_the_smallest_weights(run):
    allocation = run({"kind": "neyman", "max_weight": 1.5}, MU, PAIR, eligible=[1, 2])
    assert allocation.logging == pytest.approx([0.5, 0.5])


def test_safety_wins_over_the_cap_and_keeps_what_coverage_it_can(run):
    design = {"kind": "neyman", "max_weight": 2, "min_value_ratio": 0.9}
    allocation = run(design, [0.5, 0], {"A": [1, 0], "B": [0, 1]}, baseline="A")
    assert allocation.logging == pytest.approx([0.9, 0.1])


@pytest.mark.parametrize("seed", range(25))
def test_the_papers_corollaries(run, seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 40)
    mu, target = rng.random(size), rng.dirichlet(np.full(size, 0.5))

    def model(logging):
        return ErrorModel(logging, mu, mu)

    assert run("minimax", mu).logging.argsort().tolist() == mu.argsort().tolist()
    certain = np.eye(size)[0]
    assert run("neyman", mu, {"t": certain}).logging.tolist() == certain.tolist()

    best = run(UNCAPPED, mu, {"t": target}).logging
    least = model(best).error(target).mse(1)
    assert least <= model(target).error(target).mse(1)
    assert model(best).logging_value >= target @ mu
    for other in rng.dirichlet(np.ones(size), 20):
        assert least <= model(0.99 * best + 0.01 * other).error(target).mse(1)


def test_hostile_numbers_always_give_a_distribution(run):
    rng = np.random.default_rng(0)
    small = [0, 5e-324, 1e-310, 1e-200, 1e-17, 0.3, 0.3, 1 - 1e-16, 1]
    for _ in range(1500):
        size = int(rng.integers(1, 7))
        design = {
            "kind": str(rng.choice(["auto", "minimax", "on_policy", "neyman", "contrast"])),
            "shrinkage": float(rng.choice([0, 0, 1e-300, 0.5, 1])),
            "max_weight": [None, 2, 100, 1e308][rng.integers(4)],
            "second_moment": [None, None, "m"][rng.integers(3)],
        }
        if design["kind"] in ("neyman", "contrast") and rng.random() < 0.7:
            design["min_value_ratio"] = float(rng.choice([1e-300, 0.5, 0.99, 1]))
        softmax = {"kind": "softmax", "scores": "s", "alpha": float(rng.choice([1, 700, 1e300]))}
        power = {"kind": "power", "degree": 1, "weight": float(rng.choice([1e-320, 1, 1e30]))}
        top = float(rng.choice([1, 1e30]))
        allocation = run(
            design,
            rng.choice(small, size) * top,
            scores={
                "s": rng.choice([-1e308, 1e308, nan, 0, 0.5, 1], size),
                "m": rng.choice([*small, 1e308, nan], size),
            },
            targets={"A": softmax, "B": power},
            baseline=str(rng.choice(["A", "B"])),
            reward={"max": top},
            eligible=np.unique(rng.integers(size, size=size)),
        )
        assert allocation.logging.min() >= 0
        assert allocation.logging.sum() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("design", ["neyman", "minimax", "contrast", SAFE])
def test_the_cap_holds_over_100_000_actions(run, design):
    rng = np.random.default_rng(0)
    targets = {"A": {"kind": "top_k", "k": 200}, "B": {"kind": "uniform"}}
    allocation = run(design, rng.random(100_000) ** 40, targets=targets, baseline="A")
    assert allocation.logging.sum() == pytest.approx(1, abs=1e-12)
    assert (allocation.targets["B"] / allocation.logging).max() == pytest.approx(100)


def test_serving_needs_no_scipy():
    check = "import sys, propensity.design.allocation; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
