"""The users that the demo makes up: true click rates, and three models' noisy views of them."""

import io

import numpy as np
import polars as pl

from propensity.design.policies import policy_distribution
from propensity.model.context import Context
from propensity.model.spec import Spec

SEGMENTS, ITEMS = 20, 1000
TARGETS = {
    "incumbent": {"kind": "top_k", "k": 200, "scores": "ranker_v1"},
    "candidate": {"kind": "top_k", "k": 150, "scores": "ranker_v2"},
}
# The standard deviation of each model's error, on a log scale.
NOISE = {"estimate": 0.2, "ranker_v1": 1.0, "ranker_v2": 0.6}


class World:
    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self.segments = [f"segment-{n:02}" for n in range(SEGMENTS)]
        self.items = [f"item-{n:03}" for n in range(ITEMS)]
        # Each segment likes a few items a lot, and most hardly at all.
        by_rank = 0.3 * 0.98 ** np.arange(ITEMS)
        self._rates = self.random.permuted(np.tile(by_rank, (SEGMENTS, 1)), axis=1)
        self._models = {
            name: np.minimum(self._rates * self.random.lognormal(0, sigma, self._rates.shape), 1)
            for name, sigma in NOISE.items()
        }
        self._item_numbers = {item: n for n, item in enumerate(self.items)}

    def contexts_table(self) -> bytes:
        columns = {
            "context": np.repeat(self.segments, ITEMS),
            "action": np.tile(self.items, SEGMENTS),
            **{name: values.ravel() for name, values in self._models.items()},
        }
        pl.DataFrame(columns).write_parquet(file := io.BytesIO())
        return file.getvalue()

    def visitors(self, count: int) -> list[int]:
        return list(map(int, self.random.integers(SEGMENTS, size=count)))

    def clicks(self, segment: int, item: str) -> bool:
        return bool(self.random.random() < self._rates[segment, self._item_numbers[item]])

    def true_values(self) -> dict[str, float]:
        contexts = [
            Context(self.items, None, {name: rows[n] for name, rows in self._models.items()})
            for n in range(SEGMENTS)
        ]
        return {
            name: float(
                np.mean([policy_distribution(target, c) for c in contexts] * self._rates) * ITEMS
            )
            for name, target in Spec.model_validate({"targets": TARGETS}).targets.items()
        }
