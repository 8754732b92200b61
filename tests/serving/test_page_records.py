"""What the log keeps of a page, against numbers worked out on paper and with dense arrays."""

from types import SimpleNamespace

import numpy as np
import pytest

from app.serving import sampler as sampler_module
from app.serving.sampler import Sampler
from app.store.codec import unpack
from propensity.design.slates import allocate_page
from propensity.model.context import Context
from propensity.model.spec import Spec

MU = np.array([0.5, 0.2, 0.1, 0.05, 0.3])
CONTEXT = Context(list("abcde"), MU, {"s": np.array([1.0, 3, 3, 2, 0])})
TARGETS = {
    "old": {"kind": "ranking"},
    "new": {"kind": "epsilon_greedy", "epsilon": 0.25, "scores": "s"},
}


def drawn(spec, unit, eligible=None):
    sampler = Sampler(SimpleNamespace(spec=spec, version=str), "u", CONTEXT, "digest", eligible)
    page = sampler.draw(unit, "u", False).page
    size = len(page.actions)
    return (
        page,
        unpack([page.placements], (size, size))[0],
        unpack([page.targets], (2, size, size + 4))[0],
    )


def test_a_fixed_ranking_leaves_much_of_another_target_uncovered():
    slate = {"size": 2, "position_weights": [1.0, 0.5]}
    page, _, (old, new) = drawn(Spec(slate=slate, targets=TARGETS, design={"kind": "ranking"}), 0.3)
    assert (page.actions, page.estimates, page.page_weights) == (["a", "e"], [0.5, 0.3], [1, None])
    assert old.tolist() == [[1, 0, 1, 0.5, 0, 0], [0, 1, 0.5, 0.3, 0, 0]]
    direct = 0.75 * 0.15 + 0.25 * 0.23
    assert new == pytest.approx(np.array([[0.05, 0.05, 0.075, direct, 0.9, 0.95]] * 2))


@pytest.mark.parametrize("design", ["contrast", "on_policy", "uniform"])
@pytest.mark.parametrize("eligible", [None, np.array([1, 2, 3, 4])])
def test_a_record_holds_the_rows_of_the_actions_shown(design, eligible):
    spec = Spec(
        slate={"size": 3}, targets=TARGETS, baseline="old", design={"kind": design}, ramp=0.7
    )
    allocation = allocate_page(spec, CONTEXT, eligible)
    logging, theta = allocation.logging.placements(), np.array(spec.slate.weights)
    names = np.array(CONTEXT.actions)[slice(None) if eligible is None else eligible]
    for unit in np.linspace(0, 0.99, 12).tolist():
        page, placements, targets = drawn(spec, unit, eligible)
        at = allocation.draw(unit)
        assert page.actions == names[at].tolist()
        assert placements == pytest.approx(logging[at])
        assert page.propensities == placements.diagonal().tolist()
        assert page.exposures == pytest.approx(logging[at] @ theta)
        for kept, target in zip(targets, allocation.targets.values(), strict=True):
            own = target.placements()
            uncovered, unplaced = ~logging.any(axis=1) @ own, (own * (logging == 0)).sum(axis=0)
            columns = own[at], own[at] @ theta, allocation.estimates @ own, uncovered, unplaced
            assert kept == pytest.approx(np.column_stack(columns))
        assert (None in page.page_weights) == (design == "contrast")


@pytest.mark.parametrize("design", ["contrast", "on_policy"])
def test_a_remembered_page_is_the_one_that_a_new_sampler_draws(design, monkeypatch):
    monkeypatch.setattr(sampler_module, "RECENT_PAGES_BYTES", 20_000)
    spec = Spec(slate={"size": 3}, targets=TARGETS, baseline="old", design={"kind": design})
    experiment, rng = SimpleNamespace(spec=spec, version=str), np.random.default_rng(0)
    contexts = [CONTEXT, Context(list("vwxyz"), MU / 2, CONTEXT.scores)]  # the same draws
    shared = [Sampler(experiment, "u", context, "", shared=True) for context in contexts]
    pages = []
    for unit in rng.random(100).tolist():
        for context, sampler in zip(contexts, shared, strict=True):
            pages.append((record := sampler.draw(unit, "u", False)).page)
            assert record == Sampler(experiment, "u", context, "").draw(unit, "u", False)
        assert sampler_module._recent_pages.size_bytes < 25_000
    assert len(set(map(id, pages))) < 0.8 * len(pages)
