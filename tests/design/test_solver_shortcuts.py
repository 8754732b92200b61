"""Each shortcut of a page's design against the plain way, on seeded random problems."""

from collections import Counter

import numpy as np
import pytest

from propensity.design import exposure, page_safety
from propensity.design.exposure import decompose, solve
from propensity.design.page_policies import ranked
from propensity.design.page_safety import solve_safely
from propensity.design.pages import Fixed, Pages, Ranked


def problem(seed):
    """Two rankings under `contrast`. Some have tied means, tiny costs, or floors that bind."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 13))
    falling, steps = 1 / np.log2(np.arange(size) + 2), np.sort(rng.integers(1, 4, size))[::-1]
    weights = [falling, np.ones(size), steps / 3][seed % 3]
    means = rng.integers(0, 9, 30) / 8 if seed % 4 == 0 else rng.random(30)
    old, new = np.zeros((2, 30))
    for own, noise in ((old, seed % 2 * 0.1), (new, rng.choice([0.02, 0.1, 0.5]))):
        own[np.argsort(-means + rng.normal(0, noise, 30))[:size]] = weights
    roots = abs(new - old) * np.sqrt(means) * (1e-9 ** rng.random(30) if seed % 7 == 0 else 1)
    floors = np.maximum(old, new) / rng.choice([2, 5, 100, 100, np.inf])
    rows = zip(means.tolist(), roots.tolist(), floors.tolist(), range(30), strict=True)
    claims = sorted((row for row in rows if old[row[3]] + new[row[3]]), reverse=True)
    return claims, weights.tolist(), float(old @ means)


def measured(blocks, claims, weights):
    """The variance and the value of exposures, which must be possible."""
    by_action = {c[3]: e for b in blocks for c, e in zip(b.claims, b.exposures, strict=True)}
    means, roots, _, actions = np.array(claims).T
    found = np.array([by_action[action] for action in actions])
    assert found.sum() == pytest.approx(sum(weights), rel=1e-11)
    assert (np.sort(found)[::-1].cumsum()[: len(weights)] <= np.cumsum(weights) + 1e-10).all()
    return found, (roots[roots > 0] ** 2 / found[roots > 0]).sum(), found @ means


def test_starting_from_a_guess_gives_the_exposures_of_the_plain_decomposition(monkeypatch):
    dropped = Counter()
    monkeypatch.setattr(exposure, "decompose", lambda *a: dropped.update("d") or decompose(*a))
    for seed in range(400):
        claims, weights, _ = problem(seed)
        for price in (0.0, 0.3, 30.0):
            ours, plain = (
                measured(way(claims, weights, price), claims, weights) for way in (solve, decompose)
            )
            assert (ours[0] >= np.array(claims)[:, 2] - 1e-11).all(), seed
            assert ours[1:] == pytest.approx(plain[1:], rel=1e-6), seed
            if len({claim[0] for claim in claims}) == len(claims):  # or there are many optima
                assert ours[0] == pytest.approx(plain[0], abs=1e-6), seed
    assert 0 < dropped["d"] < 400  # of 1,200: both ways were taken


def test_a_last_step_along_the_tangent_is_safe_and_as_good_as_a_full_search(monkeypatch):
    moved = 0
    for seed in range(300):
        claims, weights, earned = problem(seed)
        if not any(claim[1] for claim in claims):
            continue
        goal = earned * [0.9, 0.98, 0.995, 0.9999, 1][seed % 5]
        ours = measured(solve_safely(claims, weights, goal), claims, weights)
        with monkeypatch.context() as plainly:
            plainly.setattr(page_safety, "_SHORT_STEP", 0)
            plainly.setattr(page_safety, "solve", lambda *a: decompose(*a[:3]))
            plain = measured(solve_safely(claims, weights, goal), claims, weights)
        assert ours[2] >= goal - 1e-11, seed
        assert (ours[0] >= np.minimum(plain[0], np.array(claims)[:, 2]) * (1 - 1e-6)).all(), seed
        assert ours[1] == pytest.approx(plain[1], rel=1e-4 if seed % 5 > 2 else 1e-6), seed
        moved += abs(ours[0] - plain[0]).max() > 1e-8
    assert moved > 30


def test_a_ranking_with_no_ties_is_the_general_ranking_with_tiers_of_one():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        count, weights = int(rng.integers(4, 40)), rng.random(4).tolist()
        scores = rng.random(count)
        fixed = ranked(scores, weights)
        plain = Ranked(count, weights, [[a] for a in np.argsort(-scores).tolist()])
        other = ranked(np.round(scores + rng.normal(0, 0.1, count), 1), weights)
        assert type(fixed) is Fixed
        assert (fixed.rows, fixed.draw(0.3)) == (plain.rows, plain.draw(0.3))
        assert fixed.sparse_exposure() == plain.sparse_exposure()
        for estimates in (scores, None):
            expected = Pages.by_position(plain, other.rows, estimates)
            assert fixed.by_position(other.rows, estimates) == expected
        for pages in (plain, other):
            assert fixed.covers(pages) == plain.covers(pages)
            assert fixed.log_probability(pages.draw(0.3)) == plain.log_probability(pages.draw(0.3))
