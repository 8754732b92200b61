from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import kstest

from app.serving.sampler import Sampler, unit_draw
from propensity.model.context import Context
from propensity.model.spec import Spec

LAST_DRAW = 1 - 2**-53


def sampler_of(probabilities):
    spec = Spec.model_validate({"design": {"kind": "table", "scores": "p"}})
    actions = [f"{n:05}" for n in range(len(probabilities))]
    context = Context(actions, None, {"p": np.array(probabilities, dtype=float)})
    return Sampler(SimpleNamespace(spec=spec, version=str), "u", context, "digest")


def test_the_draw_is_part_of_the_format():
    # printf req-81 | openssl mac -macopt key:k -macopt size:8 BLAKE2BMAC
    assert unit_draw(b"k", b"req-81") == (0xCA628CB38008839D >> 11) / 2**53


def test_sequential_ids_are_uniform_and_keys_are_independent():
    ours, theirs = ([unit_draw(key, b"%d" % n) for n in range(20_000)] for key in (b"a", b"b"))
    assert kstest(ours, "uniform").pvalue > 0.01
    assert abs(np.corrcoef(ours, theirs)[0, 1]) < 0.02
    assert abs(np.corrcoef(ours[1:], ours[:-1])[0, 1]) < 0.02


@pytest.mark.parametrize(
    ("unit", "action"), [(0, 1), (0.25 - 2**-53, 1), (0.25, 3), (LAST_DRAW, 3)]
)
def test_an_action_of_probability_zero_is_never_drawn(unit, action):
    assert int(sampler_of([0, 0.25, 0, 0.75, 0]).draw(unit, "u", False).action) == action


@pytest.mark.parametrize("seed", range(20))
def test_the_share_of_all_draws_that_give_an_action_is_its_propensity(seed):
    random = np.random.default_rng(seed)
    weights = random.random(30) ** 8 * (random.random(30) < 0.8)
    sampler = sampler_of(weights / weights.sum())

    def first_draw_beyond(action):  # by bisection over the 2**53 draws
        low, high = 0, 2**53
        while low < high:
            middle = (low + high) // 2
            if int(sampler.draw(middle / 2**53, "u", False).action) > action:
                high = middle
            else:
                low = middle + 1
        return low

    start = 0
    for action, end in enumerate(map(first_draw_beyond, range(30))):
        stated = sampler.draw(start / 2**53, "u", False).propensity if end > start else 0
        assert (end - start) / 2**53 == pytest.approx(stated, abs=1e-15)
        assert stated == pytest.approx(weights[action] / weights.sum(), abs=1e-15)
        start = end
