from math import e, nan

import numpy as np
import pytest

from propensity.design.policies import policy_distribution
from propensity.model.context import Context
from propensity.model.errors import InvalidInput
from propensity.model.spec import TopK

TOP_2 = {"kind": "top_k", "k": 2}
SOFTMAX = {"kind": "softmax", "alpha": 1}
POWER = {"kind": "power", "degree": 1}
GREEDY = {"kind": "epsilon_greedy", "epsilon": 0.3}
TABLE = {"kind": "table"}


@pytest.mark.parametrize(
    ("policy", "scores", "proportions"),
    [
        (TOP_2, [0.1, 0.5, 0.2], [0, 1, 1]),
        (TOP_2, [0.5, 0.2, 0.2], [2, 1, 1]),
        (TOP_2, [3, 3, 3], [1, 1, 1]),
        (TOP_2 | {"k": 9}, [1, 2, 3], [1, 1, 1]),
        (TOP_2 | {"k": 3}, [1, nan, 3], [1, 0, 1]),
        (SOFTMAX, [0, 1, 2], [1, e, e * e]),
        (SOFTMAX | {"k": 2}, [1, 0, 0, -1], [e, 0.5, 0.5, 0]),
        (SOFTMAX | {"alpha": 1e6}, [1000, 0], [1, 0]),
        (SOFTMAX | {"alpha": 1e308}, [1e308, -1e308, 1e308], [1, 0, 1]),
        (SOFTMAX | {"alpha": 0}, [1e308, -1e308, nan], [1, 1, 0]),
        (POWER | {"degree": 2}, [1, 2, 0], [1, 4, 0]),
        (POWER | {"k": 2}, [4, 2, 2, 1], [4, 1, 1, 0]),
        (POWER | {"degree": 500}, [1000, 0, 1], [1, 0, 0]),
        (POWER | {"degree": 2}, [1e-200, 2e-200], [1, 4]),
        (POWER, [1e308, 1e308], [1, 1]),
        (POWER | {"degree": 0}, [1, 0], [1, 1]),
        (POWER, [0, 0], [1, 1]),
        (GREEDY, [1, 3, 2], [0.1, 0.8, 0.1]),
        (GREEDY, [3, 3, 2, nan], [0.45, 0.45, 0.1, 0]),
        (TABLE, [0.333, 0.333, 0.333], [1, 1, 1]),
        (TABLE, [0.25, nan, 0.75], [1, 0, 3]),
    ],
)
def test_a_policy_is_the_same_as_target_and_as_design(run, policy, scores, proportions):
    policy = policy | {"scores": "s"}
    allocation = run(policy, scores={"s": scores}, targets={"t": policy})
    expected = np.array(proportions) / sum(proportions)
    assert allocation.design == policy["kind"]
    assert allocation.logging == pytest.approx(expected)
    assert allocation.targets["t"] == pytest.approx(expected)


def test_eligibility_comes_before_the_policy():
    context = Context(["a", "b", "c", "d"], np.array([0.9, 0.1, 0.5, 0.3]))
    policy = TopK(kind="top_k", k=2)
    assert policy_distribution(policy, context).tolist() == [0.5, 0, 0.5, 0]
    assert policy_distribution(policy, context, np.array([1, 2, 3])).tolist() == [0, 0.5, 0.5]


def test_a_table_is_renormalised_over_the_eligible_actions(run):
    allocation = run("uniform", tables={"t": [0.6, 0.1, 0.3]}, eligible=[1, 2])
    assert allocation.targets["t"] == pytest.approx([0.25, 0.75])


@pytest.mark.parametrize("policy", [TOP_2, SOFTMAX, POWER, GREEDY, TABLE])
def test_with_no_scored_action_eligible_a_policy_is_uniform(run, policy):
    allocation = run(policy | {"scores": "s"}, scores={"s": [1, nan, nan]}, eligible=[1, 2])
    assert allocation.logging.tolist() == [0.5, 0.5]


def test_a_missing_estimate_is_the_whole_contexts_mean(run):
    allocation = run(POWER, [0.5, nan, 0.1], eligible=[1, 2])
    assert allocation.estimates == pytest.approx([0.3, 0.1])
    assert allocation.logging == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize(
    ("policy", "scores", "eligible", "code", "named"),
    [
        (TOP_2, [1, 2], None, "missing_estimates", "top_k"),
        (TOP_2 | {"scores": "other"}, [1, 2], None, "missing_score_set", "'other'"),
        (TOP_2 | {"scores": "s"}, [1, 2], [], "no_eligible_action", "exclude"),
        (POWER | {"scores": "s"}, [1, nan, -2], [1, 2], "negative_score", "'a000002' the value -2"),
        (TABLE | {"scores": "s"}, [1, 0.5], [0], "bad_probabilities", "1.5"),
        (TABLE | {"scores": "s"}, [1, 0.5, -0.5], None, "bad_probabilities", "-0.5"),
        (TABLE | {"scores": "s"}, [1e308, 1e308], None, "bad_probabilities", "1e+308"),
    ],
)
def test_bad_input_is_named(run, policy, scores, eligible, code, named):
    with pytest.raises(InvalidInput) as refusal:
        run(policy, scores={"s": scores}, eligible=eligible)
    assert refusal.value.code == code
    assert named in refusal.value.detail
