from dataclasses import dataclass, field

import numpy as np
import pytest

from propensity.model.context import Context
from propensity.model.limits import Limits
from propensity.model.spec import Spec
from propensity.model.stored import StoredContext
from propensity.planning.options import PlanRequest
from propensity.planning.plan import plan


@dataclass
class InMemoryExperiment:
    spec: Spec
    stored: dict[str, Context]
    name: str = "home"
    loaded: list[str] = field(default_factory=list)
    recent: list = field(default_factory=list)

    def recent_requests(self):
        return self.recent

    def past_spec(self, digest):
        return None

    def contexts(self, ids):
        for id_ in filter(self.stored.__contains__, ids):
            self.loaded.append(id_)
            yield StoredContext(id_, "digest", self.stored[id_])

    def shares(self):
        return {id_: (context.share, len(context.actions)) for id_, context in self.stored.items()}


@pytest.fixture
def experiment():
    """Each context is its estimates, or a dict of `estimates`, `share` and score sets."""

    def context(numbers):
        arrays = dict(numbers) if isinstance(numbers, dict) else {"estimates": numbers}
        share = arrays.pop("share", 1.0)
        arrays = {name: np.array(values, float) for name, values in arrays.items()}
        actions = [f"a{i:06}" for i in range(len(next(iter(arrays.values()))))]
        return Context(actions, arrays.pop("estimates", None), arrays, share)

    def experiment(contexts, **spec):
        stored = {id_: context(numbers) for id_, numbers in contexts.items()}
        return InMemoryExperiment(Spec.model_validate(spec), stored)

    return experiment


@pytest.fixture
def ask():
    def ask(stored=None, **request):
        named = {} if stored is None else {"experiment": stored.name}
        with np.errstate(divide="raise", over="raise", invalid="raise"):
            return plan(PlanRequest.model_validate(named | request), stored, Limits())

    return ask
