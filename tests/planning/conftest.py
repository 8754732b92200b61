from dataclasses import dataclass, field

import numpy as np
import polars as pl
import pytest

from propensity.model.context import Context
from propensity.model.limits import Limits
from propensity.model.spec import Spec
from propensity.model.stored import StoredContext
from propensity.planning.options import FitOptions, PlanOptions, PlanRequest
from propensity.planning.past_log import PastLog
from propensity.planning.plan import plan
from propensity.planning.tune import tune
from propensity.tables.source import Source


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


@pytest.fixture
def on_log(tmp_path):
    """Runs `calibrate` or `tune`. Actions are given by their position in the context."""

    def on_log(function, stored, columns, options=None, outcomes=None, **asked):
        frame = pl.DataFrame(columns)
        if "action" in columns:
            frame = frame.with_columns(action="a" + pl.col("action").cast(pl.String).str.zfill(6))
        frame.write_csv(tmp_path / "log.csv")
        joined = []
        if outcomes is not None:
            pl.DataFrame(outcomes).write_csv(tmp_path / "outcomes.csv")
            joined.append(Source(tmp_path / "outcomes.csv", "outcomes.csv"))
        logs, read = [Source(tmp_path / "log.csv", "log.csv")], FitOptions(**options or {})
        log = PastLog(logs, read, tmp_path, Limits(), outcomes=joined)
        return function(log, stored, *([PlanOptions(**asked)] if function is tune else []))

    return on_log
