"""The experiments that the benchmarks serve: two targets, an optimal design, the default cap."""

import io

import numpy as np
import polars as pl

TARGETS = {
    "incumbent": {"kind": "top_k", "k": 30},
    "candidate": {"kind": "softmax", "alpha": 50, "scores": "ranker"},
}
PAGE = {
    "slate": {"size": 10},
    "targets": {
        "incumbent": {"kind": "ranking"},
        "candidate": {"kind": "ranking", "scores": "ranker"},
    },
    "baseline": "incumbent",
    "design": {"kind": "contrast"},
}
SAFE_PAGE = PAGE | {"design": {"kind": "contrast", "min_value_ratio": 0.98}}


def candidates(random: np.random.Generator, form: str, count: int = 500) -> dict:
    """One request's own actions out of 100,000, in no order, as `maps` or as `arrays`.

    The second ranker sees the estimates through noise, and shares about 8 of the best 10.
    """
    actions = [f"item-{n}" for n in random.choice(100_000, count, replace=False)]
    means = random.beta(1, 30, count)
    estimates, ranker = np.round([means, means * random.lognormal(0, 0.15, count)], 6).tolist()
    if form == "arrays":
        return {"actions": actions, "estimates": estimates, "scores": {"ranker": ranker}}
    estimates, ranker = (dict(zip(actions, values, strict=True)) for values in (estimates, ranker))
    return {"estimates": estimates, "scores": {"ranker": ranker}}


def contexts_table(contexts: int, actions: int, seed: int = 0) -> pl.DataFrame:
    """Contexts u0, u1, … with actions item-0, item-1, …, each with an estimate and a score."""
    random, rows = np.random.default_rng(seed), contexts * actions
    row = pl.int_range(rows)
    return pl.select(
        context=pl.format("u{}", row // actions),
        action=pl.format("item-{}", row % actions),
        estimate=pl.Series(random.beta(1, 30, rows)),
        ranker=pl.Series(random.beta(1, 30, rows)),
    )


def create(client, name, table=None, window_seconds=600, **spec):
    spec = {"targets": TARGETS, "reward": {"window_seconds": window_seconds}, **spec}
    client.put(f"/experiments/{name}", json=spec).raise_for_status()
    if table is not None:
        table.write_parquet(file := io.BytesIO())
        client.post(f"/experiments/{name}/contexts", content=file.getvalue()).raise_for_status()
