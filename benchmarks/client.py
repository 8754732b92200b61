"""What the client adds to a call: processor time in the recommender's process, and delay."""

import asyncio
import http.client
import json
import statistics
import time
from functools import partial

import numpy as np

from benchmarks.harness import interleave, median_ratio, service
from propensity_client import AsyncClient, Client

CALLS, ROUNDS, CANDIDATES = 300, 5, 500
SPEC = {
    "slate": {"size": 10},
    "targets": {"old": {"kind": "ranking"}, "new": {"kind": "ranking", "scores": "v2"}},
    "baseline": "old",
    "design": {"kind": "contrast"},
}


def timed(run):
    """Microseconds a call: of this process's time, and on the clock."""
    before = time.process_time(), time.perf_counter()
    run()
    after = time.process_time(), time.perf_counter()
    return [(end - start) / CALLS * 1e6 for start, end in zip(before, after, strict=True)]


def main():
    random = np.random.default_rng(0)
    estimates = random.uniform(0, 0.1, CANDIDATES)
    inline = {
        "actions": [f"sku-{n}" for n in range(CANDIDATES)],
        "estimates": estimates.round(6).tolist(),
        "scores": {"v2": (estimates * random.lognormal(0, 0.15, CANDIDATES)).round(6).tolist()},
    }
    with service(fsync="everysec") as running, asyncio.Runner() as runner:
        running.client().put("/experiments/home", json=SPEC).raise_for_status()
        running.client().put("/experiments/home/contexts/u", json=inline).raise_for_status()
        blocking, awaited = Client(running.url, timeout=5), AsyncClient(running.url, timeout=5)
        bare = http.client.HTTPConnection("127.0.0.1", running.port)

        def by_hand(fields):
            for _ in range(CALLS):
                bare.request("POST", "/act", json.dumps({"experiment": "home", **fields}).encode())
                assert "slate" in json.load(bare.getresponse())

        def by_client(fields):
            assert all(blocking.act("home", **fields).logged for _ in range(CALLS))

        async def by_async_client(fields):
            for _ in range(CALLS):
                assert (await awaited.act("home", **fields)).logged

        def rewards():
            page = blocking.act("home", context="u")
            assert all(blocking.reward(page, 1, position=1) for _ in range(CALLS))
            assert blocking.flush()

        print("| A page of ten | Through | Caller's processor, µs | Delay, µs | Delay over bare |")
        print("|---|---|--:|--:|--:|")
        for case, fields in {"Stored": {"context": "u"}, "500 inline": inline}.items():
            ways = {
                "bare `http.client`": partial(by_hand, fields),
                "`Client`": partial(by_client, fields),
                "`AsyncClient`": lambda fields=fields: runner.run(by_async_client(fields)),
            }
            found = interleave({name: partial(timed, way) for name, way in ways.items()}, ROUNDS)
            bare_delays = [delay for _, delay in found["bare `http.client`"]]
            for name, rounds in found.items():
                processor, delays = zip(*rounds, strict=True)
                medians = " | ".join(f"{statistics.median(x):.0f}" for x in (processor, delays))
                print(f"| {case} | {name} | {medians} | {median_ratio(delays, bare_delays)} |")
        reward_us = statistics.median(timed(rewards)[0] for _ in range(ROUNDS))
        print(f"\nA reward takes {reward_us:.0f} µs of the caller's processor, sending included.")
        blocking.close()
        runner.run(awaited.close())


if __name__ == "__main__":
    main()
