"""Each closed form against a general constrained solver that knows only the problem."""

import numpy as np
import pytest
from scipy.optimize import minimize

from propensity.design.cap import normalise_above

SUMS_TO_ONE = {"type": "eq", "fun": lambda p: p.sum() - 1}


def solve(objective, start, bounds, constraints):
    with np.errstate(all="ignore"):
        options = {"ftol": 1e-13, "maxiter": 500}
        return minimize(
            objective,
            start,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options=options,
        ).x


def random_problem(seed):
    """Targets agree on some actions and some estimates are 0 or tied, so zero costs are common."""
    rng = np.random.default_rng(seed)
    size = rng.integers(4, 8)
    mu = rng.integers(0, 10, size) / 10
    mu[rng.integers(2)] = 0.1 + 0.8 * rng.random()
    baseline = rng.dirichlet(np.ones(size)) * (0.1 + mu) ** 2
    baseline /= baseline.sum()
    tables = {"base": baseline}
    for name in ("x", "y"):
        moved = np.r_[True, True, rng.random(size - 2) < 0.4]
        tables[name] = baseline.copy()
        tables[name][moved] = rng.dirichlet(np.ones(moved.sum())) * baseline[moved].sum()
    weights = dict(zip(tables, rng.uniform(0.5, 3, 3).tolist(), strict=True))
    return mu, mu * rng.uniform(mu, 1), tables, weights


@pytest.mark.parametrize("kind", ["neyman", "contrast"])
def test_no_feasible_distribution_has_less_variance(run, kind):
    seen = {"cap binds": 0, "safety binds": 0, "zero cost takes slack": 0}
    for seed in range(80):
        mu, moments, tables, weights = random_problem(seed)
        cap = [None, 3, 10][seed % 3]
        ratio = [None, 0.9, 0.97, 1][seed % 4]
        design = {"kind": kind, "max_weight": cap, "min_value_ratio": ratio, "second_moment": "m"}
        ours = run(design, mu, tables, scores={"m": moments}, baseline="base", weights=weights)

        reference = tables["base"] if kind == "contrast" else 0
        cost = sum(weights[name] * (t - reference) ** 2 for name, t in tables.items()) * moments
        cost /= np.sqrt(cost).sum() ** 2
        floor = np.max(list(tables.values()), axis=0) / (cap or np.inf)
        needed = (ratio or 0) * tables["base"] @ mu
        assert ours.logging.sum() == pytest.approx(1)
        assert ours.logging @ mu >= needed - 1e-10
        if floor @ mu + (1 - floor.sum()) * mu.max() < needed:
            continue  # the cap gives way
        assert (ours.logging >= floor - 1e-12).all()

        def variance(p, cost=cost):
            return (cost[cost > 0] / p[cost > 0]).sum()

        safe = {"type": "ineq", "fun": lambda p, mu=mu, needed=needed: p @ mu - needed}
        bounds = [(max(least, 1e-9), 1) for least in floor]
        theirs = solve(variance, np.full(len(mu), 1 / len(mu)), bounds, [SUMS_TO_ONE, safe])
        assert variance(ours.logging) == pytest.approx(variance(theirs), rel=1e-5), seed

        seen["cap binds"] += bool(cap and np.isclose(ours.logging, floor).any())
        seen["safety binds"] += bool(np.isclose(ours.logging @ mu, needed))
        seen["zero cost takes slack"] += bool((ours.logging > floor + 1e-6)[cost == 0].any())
    assert seen["cap binds"] >= 10
    assert seen["safety binds"] >= 5
    assert kind == "neyman" or seen["zero cost takes slack"] >= 10


@pytest.mark.parametrize("seed", range(20))
def test_minimax_has_the_least_worst_variance(run, seed):
    mu, moments, _, _ = random_problem(seed)
    size, cap = len(mu), [1.5, 4, 100][seed % 3]
    design = {"kind": "minimax", "max_weight": cap, "second_moment": "m"}
    ours = run(design, mu, scores={"m": moments}).logging

    constraints = [  # the last variable is the worst variance
        {"type": "eq", "fun": lambda v: v[:-1].sum() - 1},
        {"type": "ineq", "fun": lambda v: v[-1] - (moments / v[:-1] - mu**2)},
    ]
    bounds = [(1 / size / cap, 1)] * size + [(0, None)]
    theirs = solve(lambda v: v[-1], np.r_[np.full(size, 1 / size), size], bounds, constraints)
    assert ours == pytest.approx(theirs[:-1], abs=1e-5)


def test_the_cap_follows_a_chain_of_actions_falling_to_their_floor():
    # Holding the last action at 0.3 pushes the third below 0.19, and that the second below 0.255.
    capped = normalise_above(np.array([0.4, 0.37, 0.23, 0]), np.array([0, 0.255, 0.19, 0.3]))
    assert capped == pytest.approx([0.255, 0.255, 0.19, 0.3])
