"""Shorthand for the calls that most tests of the service make."""

import io
from urllib.parse import quote

import polars as pl

from tests.support.servers import eventually


def ok(response):
    assert response.is_success, f"{response.status_code}: {response.text}"
    is_json = response.headers.get("content-type") == "application/json"
    return response.json() if is_json else response.content


def problem(response, status, code=None):
    """Checks that this is the problem document expected, and gives its detail."""
    assert response.status_code == status, f"{response.status_code}: {response.text}"
    assert response.headers["content-type"] == "application/problem+json"
    document = response.json()
    assert document["status"] == status
    assert code in (None, document["code"]), document
    return document["detail"]


class Slot:
    """One experiment, through one client."""

    def __init__(self, client, name):
        self.client = client
        self.name = name
        self.path = f"/experiments/{name}"

    def via(self, client):
        return Slot(client, self.name)

    def put(self, window=600, **spec):
        spec["reward"] = {"window_seconds": window, **spec.get("reward", {})}
        ok(self.client.put(self.path, json=spec))
        return self

    def context_path(self, id_):
        return f"{self.path}/contexts/{quote(id_, safe='')}"

    def put_context(self, id_, estimates=None, **fields):
        body = {"estimates": estimates, **fields}
        return ok(self.client.put(self.context_path(id_), json=body))

    def act(self, context="u1", **fields):
        return self.client.post(
            "/act", json={"experiment": self.name, "context": context, **fields}
        )

    def act_batch(self, requests):
        return self.batch("/act", ({"context": "u1", **request} for request in requests))

    def reward(self, event_id, reward, **fields):
        body = {"experiment": self.name, "event_id": event_id, "reward": reward, **fields}
        return self.client.post("/reward", json=body)

    def activate(self, event_id):
        return self.client.post("/activate", json={"experiment": self.name, "event_id": event_id})

    def batch(self, path, requests):
        body = {"requests": [{"experiment": self.name, **request} for request in requests]}
        return ok(self.client.post(f"{path}/batch", json=body))["results"]

    def reward_batch(self, rewards):
        return self.batch("/reward", ({"event_id": e, "reward": r} for e, r in rewards))

    def distribution(self, context="u1"):
        return ok(self.client.get(f"{self.path}/distribution", params={"context": context}))

    def stats(self):
        return ok(self.client.get(f"{self.path}/stats"))

    def wait_until_closed(self):
        eventually(lambda: self.stats()["open"] == 0)

    def export(self, format_="csv", **query):
        return ok(self.client.get(f"{self.path}/log", params={"format": format_, **query}))

    def log(self, **query):
        return pl.read_parquet(io.BytesIO(self.export("parquet", **query)))
