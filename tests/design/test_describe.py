from types import MappingProxyType

import numpy as np
import pandas as pd
import pytest

from propensity.design.describe import distribution
from propensity.model.errors import Problem
from propensity.model.limits import Limits

RANKED = {"targets": {"A": {"kind": "ranking"}}, "estimates": {"a": 0.1, "b": 0.3, "c": 0.2}}


def test_one_action_from_python_values():
    body = {"actions": ("b", 7), "estimates": np.array([0.25, 1]), "design": {"kind": "ranking"}}
    assert distribution(body) == {"design": "ranking", "distribution": {"7": 1, "b": 0}}
    details = distribution(MappingProxyType(RANKED), details=True)
    assert details["targets"] == {"A": {"a": 0, "b": 1, "c": 0}}
    assert details["estimates"] == RANKED["estimates"]


def test_a_page():
    body = RANKED | {"slate": {"size": 2, "position_weights": [1, 0.25]}}
    assert distribution(body) == {
        "design": "neyman",
        "distribution": {"a": 0, "b": 1, "c": 0},
        "exposure": {"a": 0, "b": 1, "c": 0.25},
        "placements": {"a": [0, 0], "b": [1, 0], "c": [0, 1]},
        "position_weights": [1, 0.25],
    }
    assert distribution(body, details=True)["target_placements"] == {
        "A": {"b": [1, 0], "c": [0, 1]}
    }


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"estimates": {"a": float("nan")}}, "`estimates.a` is nan"),
        ({"estimates": pd.Series([0.1]), "actions": ["a"]}, "a Series is not"),
        ({"actions": ["a", "a"], "slate": {"size": 1}}, "'a' 2 times"),
        ({"actions": ["a"], "design": {"kind": "ranking"}}, "The context: design: 'ranking' reads"),
        ({"actions": list("abc")}, "names 3 actions"),
    ],
)
def test_bad_input_names_its_cause(body, cause):
    with pytest.raises(Problem, match=cause):
        distribution(body, Limits(max_actions=2))
