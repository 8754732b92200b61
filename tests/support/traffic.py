"""Steady clients that remember what the service acknowledged."""

import itertools
import threading
from collections import Counter

import httpx

from tests.support.api import Slot
from tests.support.servers import eventually

WINDOW_SECONDS = 1
BATCH = 20


class Traffic:
    """Half of the threads send single requests and half batches. Every decision is rewarded."""

    def __init__(self, services, experiment, contexts=("u1",), first_number=0):
        self.experiment = experiment
        self.decisions = {}
        self.rewards = {}
        self.failures = Counter()  # by status and code, or "no answer"
        self._contexts = contexts
        self._numbers = itertools.count(first_number)
        self._stopping = threading.Event()
        self._crashes = []
        self._threads = [
            threading.Thread(target=self._run, args=(services[n // 2 % len(services)], n % 2))
            for n in range(4)
        ]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        for thread in self._threads:
            thread.join()
        assert not self._crashes

    def flows(self, rewards=200):
        """Waits for so many more acknowledged rewards."""
        goal = len(self.rewards) + rewards
        eventually(lambda: len(self.rewards) >= goal, seconds=60)

    def check_log(self, slot):
        """Every acknowledged decision and reward is there, once. Gives the log."""
        slot.wait_until_closed()
        log = slot.log()
        assert log["event_id"].is_unique().all()
        rows = log.rows_by_key("event_id", named=True, unique=True)
        assert not self.decisions.keys() - rows.keys()
        for id_, decision in self.decisions.items():
            for field in ("action", "propensity", "version"):
                assert rows[id_][field] == decision[field]
        assert {id_: rows[id_]["reward"] for id_ in self.rewards} == self.rewards
        assert not [failure for failure in self.failures if failure[0] == 500]
        return log

    def _run(self, service, batched):
        with service.client() as client:
            while not self._stopping.is_set():
                try:
                    self._round(Slot(client, self.experiment), BATCH if batched else 1)
                except httpx.TransportError:
                    self.failures["no answer"] += 1
                    self._stopping.wait(0.05)
                except Exception as error:
                    self._crashes.append(error)
                    return

    def _round(self, slot, size):
        numbers = [next(self._numbers) for _ in range(size)]
        asks = [
            {"event_id": str(n), "context": self._contexts[n % len(self._contexts)]}
            for n in numbers
        ]
        decided = self._send(slot, "/act", asks)
        self.decisions.update({decision["event_id"]: decision for decision in decided})
        # Each reward is different, so one that lands on the wrong event shows.
        asks = [
            {"event_id": d["event_id"], "reward": 1 / (int(d["event_id"]) + 2)} for d in decided
        ]
        self.rewards.update({r["event_id"]: r["reward"] for r in self._send(slot, "/reward", asks)})
        self._stopping.wait(0.005 if decided else 0.05)

    def _send(self, slot, path, asks):
        bodies = [{"experiment": slot.name, **ask} for ask in asks]
        if len(bodies) > 1:
            answer = slot.client.post(f"{path}/batch", json={"requests": bodies}).json()
            results = answer.get("results", [answer])
        else:
            results = [slot.client.post(path, json=body).json() for body in bodies]
        self.failures.update((r["status"], r["code"]) for r in results if "code" in r)
        return [result for result in results if "code" not in result]
