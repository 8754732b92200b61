"""The quick way from a request's numbers to a context, against sorting them by name."""

import random

import numpy as np
import pytest

from propensity.model.context_body import build_context
from propensity.model.errors import InvalidInput
from propensity.model.limits import Limits

SPELLINGS = [
    lambda rng: f"item-{rng.randrange(100_000)}",
    lambda rng: str(rng.randrange(1000)),
    lambda rng: rng.randbytes(16).hex(),
    lambda rng: f"shop/{rng.choice('ab')}/a-long-shared-part/{rng.randrange(1000)}",
    lambda rng: "".join(rng.choices("a\0 é\uffff😀", k=rng.randrange(1, 12))),
    lambda rng: "é" * (1 if rng.random() < 0.02 else 40) + str(rng.randrange(1000)),
]


@pytest.mark.parametrize("spell", SPELLINGS)
def test_arrays_and_maps_in_any_order_give_the_sorted_context(spell):
    for seed in range(20):
        rng = random.Random(seed)
        ids = list(dict.fromkeys(spell(rng) for _ in range(rng.choice([1, 2, 130, 400]))))
        means, other = ({id_: rng.random() for id_ in ids} for _ in range(2))
        arrays = list(means.values()), {"s": list(other.values())}
        for given in (
            (ids, *arrays),
            (None, means, {"s": other}),
            (None, means, {"s": dict(reversed(other.items()))}),
        ):
            context = build_context(*given, 1, Limits())
            assert list(context.actions) == sorted(ids)
            assert context.estimates.tolist() == [means[id_] for id_ in sorted(ids)]
            assert context.scores["s"].tolist() == [other[id_] for id_ in sorted(ids)]
        with pytest.raises(InvalidInput, match="2 times"):
            build_context([*ids, rng.choice(ids)], [*arrays[0], 0], None, 1, Limits())


def test_maps_of_equal_length_may_name_different_actions():
    context = build_context(None, {"b": 0.5, "a": 0.25}, {"s": {"c": 1, "a": 2}}, 1, Limits())
    assert list(context.actions) == ["a", "b", "c"]
    np.testing.assert_equal(context.estimates, [0.25, 0.5, np.nan])
    np.testing.assert_equal(context.scores["s"], [2, np.nan, 1])
