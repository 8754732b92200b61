"""A shortlist must give the very pages and records that all the candidates give."""

from types import SimpleNamespace

import numpy as np
import pytest

from app.serving.sampler import Sampler
from propensity.design.shortlist import shortlist
from propensity.model.context_body import build_context
from propensity.model.eligibility import Eligibility
from propensity.model.limits import Limits
from propensity.model.spec import Spec

LIMITS = Limits()
RANKINGS = {"old": {"kind": "ranking"}, "new": {"kind": "ranking", "scores": "s"}}
TOP = {"kind": "top_k", "k": 9, "scores": "s"}


def spec_of(design=None, targets=RANKINGS, **more):
    design = design or {"kind": "contrast"}
    return Spec(
        **{"slate": {"size": 5}, "targets": targets, "baseline": "old", "design": design} | more
    )


def request(seed=0, count=80):
    """Few different values, so that there are ties at the cut."""
    rng = np.random.default_rng(seed)
    means = rng.integers(0, 50, count) / 50
    scores = np.round(means + rng.normal(0, 0.1, count), 1)
    return [f"a{n}" for n in rng.permutation(count)], means.tolist(), {"s": scores.tolist()}


@pytest.mark.parametrize(
    "spec",
    [
        spec_of(),
        spec_of({"kind": "contrast", "min_value_ratio": 0.99}, ramp=0.5),
        spec_of({"kind": "on_policy"}, RANKINGS | {"top": TOP}),
        spec_of({"kind": "neyman"}, {"top": TOP} | RANKINGS),
        spec_of(TOP, {"old": {"kind": "ranking"}}),
    ],
)
def test_records_are_those_of_the_whole_context(spec):
    def records(context, exclude):
        eligible = Eligibility(None, exclude).indices(context.actions)
        sampler = Sampler(SimpleNamespace(spec=spec, version=str), "u", context, "", eligible)
        return [sampler.draw(unit, "u", False) for unit in (0, 0.3, 0.7, 0.99)]

    for seed in range(12):
        actions, means, scores = request(seed)
        exclude = [actions[at] for at in np.argsort(means)[::-1][: seed % 4]]
        expected = records(build_context(actions, means, scores, 1, LIMITS), exclude)
        by_action = dict(zip(actions, means, strict=True))
        other = list(zip(actions, scores["s"], strict=True))
        forms = [(None, by_action, {"s": dict(other[::step])}) for step in (1, -1)]
        for numbers in ((actions, means, scores), *forms):
            few = shortlist(spec, *numbers, LIMITS, len(exclude))
            assert len(few.actions) < 30
            assert records(few, exclude) == expected


@pytest.mark.parametrize(
    "spec",
    [
        spec_of(slate=None),
        spec_of({"kind": "contrast", "shrinkage": 0.1}),
        spec_of({"kind": "contrast", "second_moment": "s"}),
        spec_of({"kind": "softmax", "alpha": 1.0}),
        spec_of(targets=RANKINGS | {"any": {"kind": "uniform"}}),
        spec_of(targets=RANKINGS | {"other": {"kind": "ranking", "scores": "absent"}}),
        Spec(slate={"size": 5}),
    ],
)
def test_a_spec_that_reads_every_action_gets_no_shortlist(spec):
    assert shortlist(spec, *request(), LIMITS) is None


def test_gaps_and_faults_are_left_to_the_full_checks():
    actions, means, scores = request()
    by_action = dict(zip(actions, means, strict=True))
    renamed = dict(zip(["other", *actions[1:]], means, strict=True))
    unnamed = dict(zip(["", *actions[1:]], means, strict=True))
    for numbers in (
        request(count=63),
        (None, means, scores),
        (actions[1:], means, scores),
        (actions, means[1:], scores),
        ([actions[1], *actions[1:]], means, scores),
        (["x" * 513, *actions[1:]], means, scores),
        *((actions, [first, *means[1:]], scores) for first in (None, -0.1, 1.1)),
        (actions, by_action, scores),
        (["other"], by_action, {"s": by_action}),
        (None, by_action, {"s": renamed}),
        (None, unnamed, {"s": unnamed}),
    ):
        assert shortlist(spec_of(), *numbers, LIMITS) is None
    assert shortlist(spec_of(), actions, means, scores, Limits(max_actions=79)) is None
    assert shortlist(spec_of(), *request(count=64), LIMITS, excluded=100) is not None
