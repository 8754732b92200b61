"""The design for pages against general solvers that know only the problem, over placements."""

from collections import Counter

import numpy as np
import pytest
from scipy.optimize import linprog, minimize

WEIGHTS = {
    "falling": lambda rng, size: 1 / np.log2(np.arange(size) + 2),
    "equal": lambda rng, size: np.ones(size),
    "unordered": lambda rng, size: rng.integers(1, 6, size) / 4,
}


def random_problem(seed):
    """Estimates are often 0 or tied, and so are scores, so zero costs and ties are common."""
    rng = np.random.default_rng(seed)
    count, size = int(rng.integers(3, 8)), int(rng.integers(2, 5))
    mu = rng.integers(0, 6, count) / 10 if seed % 2 else rng.random(count)
    mu[0] = max(mu[0], 0.1)
    scores = {name: np.round(mu * 5 + rng.normal(0, 0.8, count)) for name in "xyz"}
    targets = {name: {"kind": "ranking", "scores": name} for name in "xyz"[: 2 + seed % 2]}
    if seed % 7 == 0:
        targets["y"] = {"kind": "epsilon_greedy", "scores": "y", "epsilon": 0.3}
    importance = {name: float(rng.uniform(0.5, 3)) for name in targets}
    return mu, list(WEIGHTS.values())[seed % 3](rng, size), scores, targets, importance


class Polytope:
    """Over placements: each position is filled, and no action is in two at once."""

    def __init__(self, count, theta):
        self.exposure = np.kron(np.eye(count), theta)
        self.filled = np.kron(np.ones(count), np.eye(len(theta)))
        self.once = np.kron(np.eye(count), np.ones(len(theta)))

    def most(self, gain, floor):
        """The largest gain · exposure that the floors allow."""
        rows, limits = np.r_[self.once, -self.exposure], np.r_[np.ones(len(floor)), -floor]
        ones = np.ones(len(self.filled))
        return -linprog(-gain @ self.exposure, rows, limits, self.filled, ones).fun

    def least_variance(self, cost, floor, mu, needed):
        rows = np.r_[-self.once, self.exposure, [mu @ self.exposure]]
        limits = np.r_[-np.ones(len(mu)), np.maximum(floor, 1e-7 * (cost > 0)), needed]
        if len(mu) == len(self.filled):  # every action is shown, and equal rows upset SLSQP
            limits[: len(mu)] -= 1e-9

        def variance(p):
            exposure = np.maximum(self.exposure @ p, 1e-9)
            return (cost / exposure).sum(), -(cost / exposure**2) @ self.exposure

        constraints = [
            {"type": "eq", "fun": lambda p: self.filled @ p - 1, "jac": lambda p: self.filled},
            {"type": "ineq", "fun": lambda p: rows @ p - limits, "jac": lambda p: rows},
        ]
        start = np.full(self.once.shape[1], 1 / len(mu))
        settings = {"bounds": [(0, 1)] * len(start), "options": {"ftol": 1e-12, "maxiter": 500}}
        with np.errstate(all="ignore"):
            return minimize(variance, start, jac=True, constraints=constraints, **settings).fun


@pytest.mark.parametrize("kind", ["neyman", "contrast"])
def test_no_possible_pages_have_less_variance(page, kind):
    seen = Counter()
    for seed in range(140):
        mu, theta, scores, targets, importance = random_problem(seed)
        cap, ratio = [None, 3, 10, 100][seed // 3 % 4], [None, 0.9, 0.97, 0.99, 0.8][seed % 5]
        design = {"kind": kind, "max_weight": cap, "min_value_ratio": ratio}
        ours = page(design, theta, mu, targets, scores=scores, importance=importance)
        if ours.design != kind:
            continue
        seen["short"] += len(mu) < len(theta)
        theta = theta[: len(mu)]
        wanted = {name: target.placements() @ theta for name, target in ours.targets.items()}
        shown = sum(wanted.values()) > 0
        placements = ours.logging.placements()
        assert (placements.sum(axis=0) == 1).all()
        assert (placements.sum(axis=1) <= 1).all()
        assert not placements[~shown].any()

        exposure, mu = (placements @ theta)[shown], mu[shown]
        wanted = {name: e[shown] for name, e in wanted.items()}
        reference = wanted["x"] if kind == "contrast" else 0
        cost = sum(importance[name] * (e - reference) ** 2 for name, e in wanted.items()) * mu
        cost = np.where(cost > 1e-20, cost / np.sqrt(cost).sum() ** 2, 0)
        floor = np.max(list(wanted.values()), axis=0) / (cap or np.inf)
        needed = (ratio or 0) * wanted["x"] @ mu
        assert exposure @ mu >= needed - 1e-10
        polytope = Polytope(len(mu), theta)
        if polytope.most(mu, floor) < needed:
            seen["cap gives way"] += 1
            share = (exposure / floor).min()
            assert polytope.most(mu, floor * share) == pytest.approx(needed, rel=1e-6), seed
            continue
        assert (exposure >= floor * (1 - 1e-9)).all()
        variance = (cost[cost > 0] / exposure[cost > 0]).sum()
        theirs = polytope.least_variance(cost, floor, mu, needed)
        assert theirs * (1 - 1e-4) <= variance <= theirs * (1 + 1e-6), seed

        binds = np.isclose(exposure @ mu, needed)
        if not binds and (cost == 0).any():  # the slack earns all that it can
            most = polytope.most(mu, np.where(cost > 0, exposure - 1e-12, floor))
            assert exposure @ mu == pytest.approx(most, rel=1e-6), seed
        seen["safety binds"] += bool(binds)
        seen["cap binds"] += bool(cap and np.isclose(exposure, floor).any())
        seen["a position binds"] += bool(np.isclose(exposure.max(), theta.max()))
        seen["zero cost takes slack"] += bool((exposure > floor + 1e-6)[cost == 0].any())
    assert len(seen) == 6
    assert min(seen.values()) >= 2, seen


@pytest.mark.parametrize("seed", range(12))
def test_a_one_action_policy_as_a_design_has_the_cost_t_squared(page, seed):
    mu, theta, *_ = random_problem(seed)
    ours = page({"kind": "softmax", "alpha": 4.0}, theta, mu).logging.exposure()
    cost = (np.exp(4 * mu) / np.exp(4 * mu).sum()) ** 2
    theirs = Polytope(len(mu), theta[: len(mu)]).least_variance(cost, 0 * mu, mu, 0)
    assert (cost / ours).sum() == pytest.approx(theirs, rel=1e-6)


@pytest.mark.parametrize("kind", ["neyman", "contrast"])
def test_one_slot_is_the_design_for_one_action(page, run, kind):
    for seed in range(40):
        mu, _, scores, _, importance = random_problem(seed)
        explore = {"kind": "epsilon_greedy", "epsilon": 0.2}
        targets = {name: explore | {"scores": name} for name in importance}
        design = {"kind": kind, "shrinkage": seed % 3 / 4, "max_weight": [None, 4][seed % 2]}
        design["min_value_ratio"] = [None, 0.9, 0.99][seed // 2 % 3]
        if seed % 5 == 0:
            design["second_moment"], scores["m"] = "m", mu**2
        ours = page(design, [1], mu, targets, scores=scores, importance=importance)
        tables = {name: target.exposure() for name, target in ours.targets.items()}
        single = run(design, mu, tables, scores={"m": mu**2}, weights=importance, baseline="x")
        assert ours.design == single.design
        assert ours.logging.exposure() == pytest.approx(single.logging, abs=1e-6), seed
