import numpy as np
import pytest

from propensity.design.allocation import allocate
from propensity.design.slates import allocate_page
from propensity.model.context import Context
from propensity.model.spec import Spec


@pytest.fixture(autouse=True)
def _numpy_warnings_are_errors():
    with np.errstate(divide="raise", over="raise", invalid="raise"):
        yield


@pytest.fixture
def run():
    """Allocate for one context. Each of `tables` is a target, given by its probabilities."""

    def run(design, estimates=None, tables=None, *, scores=None, eligible=None, **spec):
        tables = tables or {}
        weights = spec.pop("weights", {})
        sets = {name: np.array(v, float) for name, v in (tables | (scores or {})).items()}
        size = len(next(iter(sets.values())) if estimates is None else estimates)
        context = Context(
            [f"a{i:06}" for i in range(size)],
            None if estimates is None else np.array(estimates, float),
            sets,
        )
        for values in (context.estimates, *sets.values()):
            if values is not None:
                values.flags.writeable = False
        targets = {
            name: {"kind": "table", "scores": name, "weight": weights.get(name, 1)}
            for name in tables
        }
        design = {"kind": design} if isinstance(design, str) else design
        full = Spec.model_validate({"targets": targets, "design": design} | spec)
        return allocate(full, context, None if eligible is None else np.array(eligible, np.intp))

    return run


@pytest.fixture
def page():
    """Allocate a page. `targets` are policies, or lists: a ranking's actions, best first."""

    def page(design, weights, estimates=None, targets=None, *, scores=None, **more):
        sets = {name: np.array(values, float) for name, values in (scores or {}).items()}
        count = len(next(iter(sets.values())) if estimates is None else estimates)
        policies = dict(targets or {})
        for name, order in policies.items():
            if isinstance(order, list):
                sets[name] = np.zeros(count)
                sets[name][order] = np.arange(len(order), 0, -1)
                policies[name] = {"kind": "ranking", "scores": name}
        for name, weight in more.pop("importance", {}).items():
            policies[name] = policies[name] | {"weight": weight}
        means = None if estimates is None else np.array(estimates, float)
        context = Context([f"a{i:06}" for i in range(count)], means, sets)
        eligible, size = more.pop("eligible", None), more.pop("size", None)
        spec = {
            "slate": {"size": len(weights), "position_weights": list(map(float, weights))},
            "design": {"kind": design} if isinstance(design, str) else design,
            "targets": policies,
            "baseline": next(iter(policies), None),
        }
        eligible = None if eligible is None else np.array(eligible, np.intp)
        return allocate_page(Spec.model_validate(spec | more), context, eligible, size)

    return page
