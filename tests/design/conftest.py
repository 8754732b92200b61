import numpy as np
import pytest

from propensity.design.allocation import allocate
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
