from math import nan

import numpy as np
import pytest

TUNED = [{"kind": "top_k"}, {"kind": "softmax"}, {"kind": "power"}]
FIXED = [{"kind": "neyman"}, {"kind": "on_policy"}, {"kind": "uniform"}]


@pytest.mark.parametrize(
    ("actions", "alpha", "errors"),
    [
        (1_000, 33.0, [3.769e-5, 9.056e-5, 4.766e-5, 3.775e-5, 4.103e-5, 2.125e-4]),
        (100_000, 80.4, [3.769e-5, 1.517e-3, 4.766e-5, 3.775e-5, 4.103e-5, 2.143e-2]),
    ],
)
def test_the_papers_setting_with_exact_estimates(experiment, ask, actions, alpha, errors):
    mu = 0.1 * 0.99 ** np.arange(1, actions + 1)
    stored = experiment({"x": mu}, targets={"t": {"kind": "top_k", "k": 200}})
    plan = ask(stored, n=1_000, designs=TUNED + FIXED)
    assert [entry.mse for entry in plan.designs] == pytest.approx(errors, rel=3e-4)
    top_k, softmax, power = (entry.design for entry in plan.designs[:3])
    assert top_k.k == 178
    assert softmax.alpha == pytest.approx(alpha, abs=0.06)
    assert power.degree == pytest.approx(0.996, abs=6e-4)
    assert plan.recommended.kind == "neyman"


@pytest.fixture
def awkward(experiment):
    """Contexts of unlike sizes, with ties, zeros, and actions that a score set leaves out."""
    rng = np.random.default_rng(3)
    contexts = {}
    for size in (1, 3, 5, 6, 7, 14):
        mu = rng.integers(0, 6, size) ** 2 / 40
        contexts[f"u{size}"] = {
            "estimates": mu,
            "s": np.where(rng.random(size) < 0.2, nan, (mu * 6 + rng.random(size)).round()),
            "share": rng.uniform(0.5, 3),
        }
    contexts["unscored"] = {"estimates": [0.2, 0.1], "s": [nan, nan]}
    contexts["zeros"] = {"estimates": [0, 0, 0], "s": [0, nan, 0]}
    targets = {"a": {"kind": "top_k", "k": 3}, "b": {"kind": "softmax", "alpha": 3, "weight": 2}}
    return experiment(contexts, targets=targets)


@pytest.mark.parametrize("scores", [None, "s"])
@pytest.mark.parametrize(
    "design",
    [
        *TUNED,
        {"kind": "epsilon_greedy"},
        {"kind": "softmax", "k": 4},
        {"kind": "softmax", "k": "auto"},
        {"kind": "softmax", "k": "auto", "alpha": 2},
        {"kind": "power", "k": 2},
        {"kind": "power", "k": "auto"},
        {"kind": "power", "k": "auto", "degree": 0},
    ],
    ids=str,
)
def test_each_point_of_a_curve_is_what_the_served_design_gives(awkward, ask, design, scores):
    (tuned,) = ask(awkward, n=200, designs=[design | {"scores": scores}]).designs
    name, points = tuned.curve_parameter, tuned.curve[:: 1 + len(tuned.curve) // 20]
    fixed = [
        tuned.design.model_dump() | {name: int(point.value) if name == "k" else point.value}
        for point in points
    ]
    for point, served in zip(points, ask(awkward, n=200, designs=fixed).designs, strict=True):
        assert served.curve is None
        assert point.logging_value == pytest.approx(served.logging_value)
        assert point.mse == pytest.approx(served.mse)
    assert min(point.mse for point in tuned.curve) == pytest.approx(tuned.mse)


def test_tuning_two_parameters_beats_a_grid_over_both(awkward, ask):
    (tuned,) = ask(awkward, n=200, designs=[{"kind": "softmax", "k": "auto"}]).designs
    assert tuned.tuned == ["k", "alpha"]
    for k in range(1, 15):
        grid = [{"kind": "softmax", "k": k, "alpha": alpha / 2} for alpha in range(20)]
        least = min(entry.mse for entry in ask(awkward, n=200, designs=grid).designs)
        assert tuned.mse <= least * (1 + 1e-6)


def test_greed_never_wins_by_underflow(experiment, ask):
    # With one row, never taking a rewarded action would have less error than any real softmax.
    contexts = {"x": {"estimates": [0.01] * 50, "s": np.arange(50)}}
    stored = experiment(contexts, targets={"t": {"kind": "uniform"}})
    (tuned,) = ask(stored, n=1, designs=[{"kind": "softmax", "scores": "s"}]).designs
    assert (tuned.design.alpha, tuned.biased) == (0, False)
