"""The demo's recommender. It knows the service only through its public routes."""

import time
from collections.abc import Callable
from typing import Any

import httpx

from app.demo.world import TARGETS, World
from propensity.evaluation.models import Evaluation
from propensity.model.errors import Unavailable

DESIGNS = {"uniform": "uniform", "on-policy": "on_policy", "optimal": "auto"}
WINDOW_SECONDS = 4
BATCH = 500


class Recommender:
    def __init__(self, client: httpx.Client, world: World) -> None:
        self._client = client
        self._world = world

    def set_up(self, experiment: str, window_seconds: float = WINDOW_SECONDS) -> None:
        spec = {
            "targets": TARGETS,
            "baseline": "incumbent",
            "design": {"kind": DESIGNS[experiment]},
            "reward": {"window_seconds": window_seconds},
        }
        self._call("PUT", f"/experiments/{experiment}", json=spec)
        table = self._world.contexts_table()
        self._call("POST", f"/experiments/{experiment}/contexts", content=table)

    def serve(self, experiment: str, visits: int, advance: Callable[[int], object]) -> None:
        for start in range(0, visits, BATCH):
            segments = self._world.visitors(min(BATCH, visits - start))
            requests = [{"context": self._world.segments[segment]} for segment in segments]
            decisions = self._batch("/act/batch", experiment, requests)
            clicks = [
                {"event_id": decision["event_id"], "reward": 1}
                for segment, decision in zip(segments, decisions, strict=True)
                if self._world.clicks(segment, decision["action"])
            ]
            self._batch("/reward/batch", experiment, clicks)
            advance(len(segments))

    def evaluate(self, experiment: str) -> Evaluation:
        while self._call("GET", f"/experiments/{experiment}/stats")["open"]:
            time.sleep(0.2)
        return Evaluation.model_validate(self._call("GET", f"/experiments/{experiment}/evaluation"))

    def _batch(self, path: str, experiment: str, requests: list[dict[str, Any]]) -> list[Any]:
        body = {"requests": [{"experiment": experiment, **request} for request in requests]}
        results: list[Any] = self._call("POST", path, json=body)["results"]
        if failed := next((result for result in results if "code" in result), None):
            raise Unavailable("demo_failed", f"{path} refused a request: {failed['detail']}")
        return results

    def _call(self, method: str, path: str, **body: Any) -> Any:
        response = self._client.request(method, path, **body)
        if response.is_error:
            raise Unavailable("demo_failed", f"{path} failed: {response.json()['detail']}")
        return response.json()
