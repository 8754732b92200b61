"""The experiment that the benchmarks serve: two targets, the optimal design, the default cap."""

import io

import numpy as np
import polars as pl

TARGETS = {
    "incumbent": {"kind": "top_k", "k": 30},
    "candidate": {"kind": "softmax", "alpha": 50, "scores": "ranker"},
}
# For inline requests, which bring estimates only.
TARGETS_ON_ESTIMATES = {**TARGETS, "candidate": {"kind": "softmax", "alpha": 50}}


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


def create(client, name, table=None, window_seconds=600, targets=TARGETS):
    spec = {"targets": targets, "reward": {"window_seconds": window_seconds}}
    client.put(f"/experiments/{name}", json=spec).raise_for_status()
    if table is not None:
        table.write_parquet(file := io.BytesIO())
        client.post(f"/experiments/{name}/contexts", content=file.getvalue()).raise_for_status()
