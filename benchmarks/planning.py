"""How long designs and plans take: `python -m benchmarks.planning`.

Each time is also given as a ratio to a yardstick from the same run: for one allocation, a bare
NumPy softmax over the same actions; for a plan, one allocation of each of its contexts; for a log,
a bare Polars scan and mean.
"""

import resource
import timeit
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from propensity.design.allocation import allocate
from propensity.design.slates import allocate_page
from propensity.model.context import Context
from propensity.model.limits import Limits
from propensity.model.spec import Spec
from propensity.model.stored import SampledRequest, StoredContext
from propensity.planning.calibrate import calibrate
from propensity.planning.options import FitOptions, PlanOptions, PlanRequest
from propensity.planning.past_log import PastLog
from propensity.planning.plan import plan
from propensity.planning.tune import tune
from propensity.tables.source import Source

LOG_SHAPE = (10_000, 100)  # contexts and actions
TARGETS = {
    "incumbent": {"kind": "top_k", "k": 30},
    "candidate": {"kind": "softmax", "alpha": 50, "scores": "v2", "weight": 2},
}
DESIGNS = {
    "neyman": {"kind": "neyman"},
    "minimax": {"kind": "minimax"},
    "contrast": {"kind": "contrast"},
    "contrast, safe": {"kind": "contrast", "min_value_ratio": 1},
}


@dataclass
class Experiment:
    spec: Spec
    stored: dict[str, Context]
    name: str = "benchmark"

    def past_spec(self, digest: str) -> None:
        return None

    def contexts(self, ids: Sequence[str]) -> Iterator[StoredContext]:
        return (StoredContext(id_, "", self.stored[id_]) for id_ in ids)

    def recent_requests(self) -> list[SampledRequest]:
        return []

    def shares(self) -> dict[str, tuple[float, int]]:
        return {id_: (1.0, len(context.actions)) for id_, context in self.stored.items()}


def spec_for(design: str) -> Spec:
    fields = {"targets": TARGETS, "baseline": "incumbent", "design": DESIGNS[design]}
    return Spec.model_validate(fields)


def random_contexts(count: int, actions: int) -> dict[str, Context]:
    rng = np.random.default_rng(0)
    ids = [f"{at:07}" for at in range(actions)]
    rates = 0.1 * rng.random((count, actions)) ** 3
    scores = rates * rng.normal(1, 0.25, rates.shape)
    return {f"u{at}": Context(ids, rates[at], {"v2": scores[at]}) for at in range(count)}


def seconds(work: Callable[[], object], number: int, repeat: int) -> float:
    return min(timeit.repeat(work, number=number, repeat=repeat)) / number


def time_allocations(actions: int) -> None:
    context = random_contexts(1, actions)["u0"]
    scores, number = context.scores["v2"], max(100_000 // actions, 5)

    def softmax() -> object:
        weights = np.exp(50 * (scores - scores.max()))
        return weights / weights.sum()

    yardstick = seconds(softmax, number, 5)
    for design in DESIGNS:
        spec = spec_for(design)
        taken = seconds(lambda spec=spec: allocate(spec, context), number, 5)
        case = f"allocate, {design}, {actions:,} actions"
        print(f"{case:<50}{taken * 1e6:>9,.0f} µs{taken / yardstick:>7.1f} × a softmax")


def report(case: str, taken: float, yardstick: float, against: str) -> None:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{case:<50}{taken:>9.2f} s {taken / yardstick:>7.1f} × {against}, peak {peak:,.0f} MiB")


def time_plan(count: int, actions: int) -> None:
    stored = Experiment(spec_for("neyman"), random_contexts(count, actions))
    request = PlanRequest(experiment=stored.name, n=100_000, margin=0.001)
    yardstick = seconds(lambda: [allocate(stored.spec, c) for c in stored.stored.values()], 1, 3)
    taken = seconds(lambda: plan(request, stored, Limits()), 1, 2)
    report(f"plan, all designs, {count:,} × {actions:,} actions", taken, yardstick, "allocating")


def time_page_plan(count: int, actions: int) -> None:
    rankers = {"incumbent": {"kind": "ranking"}, "candidate": {"kind": "ranking", "scores": "v2"}}
    fields = {"targets": rankers, "baseline": "incumbent", "slate": {"size": 10}}
    stored = Experiment(Spec.model_validate(fields), random_contexts(count, actions))
    request = PlanRequest(experiment=stored.name, min_lift=0.02)
    contexts = stored.stored.values()
    yardstick = seconds(lambda: [allocate_page(stored.spec, c) for c in contexts], 1, 3)
    taken = seconds(lambda: plan(request, stored, Limits()), 1, 2)
    report(f"plan, ten slots, {count:,} × {actions:,} actions", taken, yardstick, "allocating")


def write_log(path: Path, rows: int) -> None:
    rng = np.random.default_rng(1)
    rates = np.array([context.estimates for context in random_contexts(*LOG_SHAPE).values()])
    contexts, actions = rng.integers(LOG_SHAPE, size=(rows, 2)).T
    clicks = rng.binomial(1, rates[contexts, actions])
    pl.DataFrame({"context": contexts, "action": actions, "reward": clicks}).with_columns(
        context="u" + pl.col("context").cast(pl.String),
        action=pl.col("action").cast(pl.String).str.zfill(7),
        propensity=1 / LOG_SHAPE[1],
    ).write_csv(path)


def time_log(work: Callable[..., object], path: Path, rows: int) -> None:
    stored = Experiment(spec_for("neyman"), random_contexts(*LOG_SHAPE))
    log = PastLog([Source(path, path.name)], FitOptions(), path.parent, Limits())
    if work is tune:
        taken = seconds(lambda: tune(log, stored, PlanOptions()), 1, 1)
    else:
        taken = seconds(lambda: calibrate(log, stored), 1, 1)
    scan = pl.scan_csv(path).select(pl.col("reward").mean())
    yardstick = seconds(lambda: scan.collect(engine="streaming"), 1, 2)
    report(f"{work.__name__}, {rows:,} rows", taken, yardstick, "a bare scan")


def alone(work: Callable[..., None], *arguments: object) -> None:
    """In a process of its own, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        process.submit(work, *arguments).result()


def main() -> None:
    for actions in (100, 1_000, 100_000):
        alone(time_allocations, actions)
    for count, actions in ((1, 100_000), (1_000, 1_000), (2_000, 1_000)):
        alone(time_plan, count, actions)
    alone(time_page_plan, 500, 500)
    with TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for rows in (2_000_000, 8_000_000):
            alone(write_log, path, rows)
            for work in (tune, calibrate):
                alone(time_log, work, path, rows)


if __name__ == "__main__":
    main()
