"""Steady clients that remember what the service acknowledged."""

import itertools
import threading
import time
from collections import Counter, deque
from contextlib import suppress

import httpx

from tests.support.api import Slot
from tests.support.servers import eventually

WINDOW_SECONDS = 1
BATCH = 20
METRIC_SECONDS = 6
PAGES = {
    "slate": {"size": 2},
    "targets": {"best": {"kind": "ranking"}, "all": {"kind": "uniform"}},
    "metrics": {"revenue": {"window_seconds": METRIC_SECONDS, "max": 4, "combine": "sum"}},
}


class Traffic:
    """Half of the threads send single requests and half batches. Every decision is rewarded."""

    def __init__(self, services, experiment, contexts=("u1",), first_number=0, pause_seconds=0.005):
        self.experiment = experiment
        self.sending = threading.Event()  # set as each request leaves
        self.decisions = {}
        self.rewards = {}
        self.failures = Counter()  # by status and code, or "no answer"
        self._contexts = contexts
        self._pause_seconds = pause_seconds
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

    def flows(self, rewards=200, seconds=60):
        """Waits for so many more acknowledged rewards."""
        goal = len(self.rewards) + rewards
        eventually(lambda: len(self.rewards) >= goal, seconds)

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
                    self._stopping.wait(max(self._pause_seconds, 0.05))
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
        self._stopping.wait(max(self._pause_seconds, 0 if decided else 0.05))

    def _send(self, slot, path, asks):
        bodies = [{"experiment": slot.name, **ask} for ask in asks]
        if bodies:
            self.sending.set()
        if len(bodies) > 1:
            answer = slot.client.post(f"{path}/batch", json={"requests": bodies}).json()
            results = answer.get("results", [answer])
        else:
            results = [slot.client.post(path, json=body).json() for body in bodies]
        self.failures.update((r["status"], r["code"]) for r in results if "code" in r)
        return [result for result in results if "code" not in result]


class PageTraffic(Traffic):
    """For an experiment with the spec PAGES. A third of the pages are deferred, and half of those
    are activated. Each gets a reward on one slot, and there two outcomes: 1 at once, and 4 when its
    reward window has closed. Both are sent twice, and the 1 once more with the 4, when the archive
    may have it. One that is doubled makes the sum other than 0, 1, 4 or 5."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.activated = set()
        self.outcomes = set()  # (event id, value), acknowledged surely within the window
        self.stored_again = 0  # retries of such outcomes that came after the archiver took them
        self._asked_at = {}
        self._awaiting_outcome = deque()

    def check_log(self, slot):
        slot.wait_until_closed()
        time.sleep(max(max(self._asked_at.values()) + METRIC_SECONDS - time.monotonic(), 0))
        log = eventually(lambda: _if_complete(slot.log()), interval=1)[0]
        assert not log.select("event_id", "position").is_duplicated().any()
        columns = ("action", "propensity", "exposure", "reward", "metric_revenue", "user")
        pages = log.select("event_id", *columns).rows_by_key("event_id")
        for id_, rows in pages.items():
            number = int(id_)
            assert number % 6, f"page {id_} was never activated"
            (*_, reward, revenue, user), other = rows[number % 2], rows[1 - number % 2]
            assert (user, other[3:5]) == (f"user-{number % 50}", (0, 0))
            assert reward in (0, 1 / (number + 2))
            assert revenue in (0, 1, 4, 5), f"page {id_} has an outcome twice"
        for id_, decision in self.decisions.items():
            number = int(id_)
            if number % 3 == 0 and id_ not in self.activated and id_ not in pages:
                continue
            slate = [(it["action"], it["propensity"], it["exposure"]) for it in decision["slate"]]
            assert [row[:3] for row in pages[id_]] == slate
            reward, revenue = pages[id_][number % 2][3:5]
            assert reward == self.rewards.get(id_, reward), f"page {id_} has lost its reward"
            for value in (1, 4):
                assert int(revenue) & value or (id_, value) not in self.outcomes, (id_, value)
        assert {status for status, _ in self._refusals()} <= {404, 503}
        return log

    def _refusals(self):
        return [failure for failure in self.failures if failure != "no answer"]

    def _round(self, slot, size):
        numbers = [next(self._numbers) for _ in range(size)]
        self._asked_at.update(dict.fromkeys(map(str, numbers), time.monotonic()))
        asks = [
            {
                "event_id": str(n),
                "context": self._contexts[n % len(self._contexts)],
                "user": f"user-{n % 50}",
                "deferred": n % 3 == 0,
            }
            for n in numbers
        ]
        decided = {page["event_id"]: page for page in self._send(slot, "/act", asks)}
        self.decisions.update(decided)
        self._awaiting_outcome.extend(decided)
        asks = [{"event_id": id_} for id_ in decided if int(id_) % 6 == 3]
        self.activated.update(it["event_id"] for it in self._send(slot, "/activate", asks))
        asks = [self._on_its_slot(id_, reward=1 / (int(id_) + 2)) for id_ in decided]
        self.rewards.update({r["event_id"]: r["reward"] for r in self._send(slot, "/reward", asks)})
        self._send_outcomes(slot, decided, 1, 1)
        closed = self._take_closed(2 * size)
        self._send_outcomes(slot, closed, 4, 1, 4)
        self._stopping.wait(max(self._pause_seconds, 0 if decided else 0.05))

    def _on_its_slot(self, id_, **fields):
        """Every other page is named by position, and the rest by action."""
        slot = self.decisions[id_]["slate"][int(id_) % 2]
        name = "position" if int(id_) % 4 < 2 else "action"
        return {"event_id": id_, name: slot[name], **fields}

    def _take_closed(self, most):
        ids = []
        with suppress(IndexError):
            while len(ids) < most:
                if time.monotonic() - self._asked_at[self._awaiting_outcome[0]] < 2:
                    break
                ids.append(self._awaiting_outcome.popleft())
        return ids

    def _send_outcomes(self, slot, ids, *values):
        for value in values:
            fields = {"metric": "revenue", "reward": value, "reward_id": value}
            asks = [self._on_its_slot(id_, **fields) for id_ in ids]
            for receipt in self._send(slot, "/reward", asks):
                id_ = receipt["event_id"]
                if time.monotonic() - self._asked_at[id_] < METRIC_SECONDS:
                    is_retry = (id_, value) in self.outcomes
                    self.stored_again += is_retry and receipt["status"] == "recorded"
                    self.outcomes.add((id_, value))


def _if_complete(log):
    return None if log["metric_revenue"].has_nulls() else (log,)
