"""The demo's recommender. It serves pages through the client, as a real one would."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import httpx

from app.demo.world import SPEC, Visit
from propensity.evaluation.answers import Evaluation
from propensity.model.errors import Unavailable
from propensity_client import Client

EXPERIMENT = "simulated-live-run"
WINDOW_SECONDS = 3
THREADS = 4
PATIENCE_SECONDS = 30


class Served(NamedTuple):
    value_ratio: float  # the pages' true worth, over that of old's pages for the same visits
    lost_clicks: int  # those that came too late to count


def run(http: httpx.Client, visits: list[Visit], advance: Callable[[], object]) -> Served:
    spec = SPEC | {"reward": {"window_seconds": WINDOW_SECONDS}, "horizon": len(visits)}
    call(http, "PUT", f"/experiments/{EXPERIMENT}", json=spec)
    client = Client(str(http.base_url), timeout=PATIENCE_SECONDS, on_error=lambda _: None)

    def serve(visit: Visit) -> float:
        audience, user = visit.audience, visit.user
        attributes = {"device": audience.device}
        page = client.act(EXPERIMENT, user=user, attributes=attributes, **audience.scored)
        if not page.logged:
            raise Unavailable("demo_failed", f"The service gave no page: {page.failure}.")
        for position in visit.clicks(page.actions):
            client.reward(page, 1, position=position)
        advance()
        return float(audience.chances(page.actions).sum())

    with client, ThreadPoolExecutor(THREADS) as threads:
        worth = sum(threads.map(serve, visits))
    old = sum(float(v.audience.chances(v.audience.ranked_by("old")).sum()) for v in visits)
    return Served(worth / old, client.counts.refused + client.counts.dropped)


def evaluate(http: httpx.Client) -> Evaluation:
    while call(http, "GET", f"/experiments/{EXPERIMENT}/stats")["open"]:
        time.sleep(0.2)
    # The run's length was fixed beforehand, and it is read once.
    answer = call(http, "GET", f"/experiments/{EXPERIMENT}/evaluation", params={"looks": "one"})
    return Evaluation.model_validate(answer)


def call(http: httpx.Client, method: str, path: str, **request: Any) -> Any:
    response = http.request(method, path, **request)
    if response.is_error:
        raise Unavailable("demo_failed", f"{path} failed: {response.json()['detail']}")
    return response.json()
