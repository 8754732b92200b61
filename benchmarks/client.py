"""What the client adds to a call: python -m benchmarks.client [--calls 300] [--rounds 5]

One call follows another. The yardstick is `http.client` with `json`, with no deadline or retry.
"""

import argparse
import asyncio
import http.client
import json
import statistics
import time
from functools import partial

import numpy as np

from benchmarks import workload
from benchmarks.harness import interleave, median_ratio, service
from propensity_client import AsyncClient, Client


def timed(run, calls):
    """Microseconds a call: of this process's time, in all its threads, and on the clock."""
    before = time.process_time(), time.perf_counter()
    run()
    after = time.process_time(), time.perf_counter()
    return [(end - start) / calls * 1e6 for start, end in zip(before, after, strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=300)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    calls, inline = options.calls, workload.candidates(np.random.default_rng(0), "arrays")
    with service(fsync="everysec", deadline_ms=5000) as running, asyncio.Runner() as runner:
        running.client().put("/experiments/home", json=workload.PAGE).raise_for_status()
        running.client().put("/experiments/home/contexts/u", json=inline).raise_for_status()
        blocking, awaited = Client(running.url, timeout=5), AsyncClient(running.url, timeout=5)
        bare = http.client.HTTPConnection("127.0.0.1", running.port)

        def by_hand(fields):
            for _ in range(calls):
                bare.request("POST", "/act", json.dumps({"experiment": "home", **fields}).encode())
                assert "slate" in json.load(bare.getresponse())

        def by_client(fields):
            assert all(blocking.act("home", **fields).logged for _ in range(calls))

        async def by_async_client(fields):
            for _ in range(calls):
                assert (await awaited.act("home", **fields)).logged

        def rewards(pages):
            assert all(blocking.reward(page, 1, position=1) for page in pages)
            assert blocking.flush()

        def one_round_of_rewards():
            pages = [blocking.act("home", context="u") for _ in range(calls)]
            return timed(partial(rewards, pages), calls)[0]

        print("| A page of ten | Through | Caller's processor, µs | Delay, µs | Delay over bare |")
        print("|---|---|--:|--:|--:|")
        for case, fields in {"Stored": {"context": "u"}, "500 inline": inline}.items():
            ways = {
                "bare `http.client`": partial(by_hand, fields),
                "`Client`": partial(by_client, fields),
                "`AsyncClient`": lambda fields=fields: runner.run(by_async_client(fields)),
            }
            for way in ways.values():
                way()  # warm up
            found = interleave(
                {name: partial(timed, way, calls) for name, way in ways.items()}, options.rounds
            )
            bare_delays = [delay for _, delay in found["bare `http.client`"]]
            for name, runs in found.items():
                processor, delays = zip(*runs, strict=True)
                medians = " | ".join(f"{statistics.median(x):.0f}" for x in (processor, delays))
                print(f"| {case} | {name} | {medians} | {median_ratio(delays, bare_delays)} |")
        reward_us = statistics.median(one_round_of_rewards() for _ in range(options.rounds))
        print(f"\nA reward takes {reward_us:.0f} µs of the caller's processor, sending included.")
        blocking.close()
        runner.run(awaited.close())


if __name__ == "__main__":
    main()
