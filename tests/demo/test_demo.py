import os
import re
import signal
import subprocess
import sys
from contextlib import suppress

import httpx
import numpy as np
import pytest

from app.demo.world import ITEMS, SLOTS, World
from app.launch import free_port
from tests.support.servers import eventually


def test_the_stated_truth_is_what_the_simulated_users_do():
    world = World(seed=3)
    visits = world.visits(20_000)
    for target, scores in (("old", "v1"), ("new", "v2")):
        pages = {}
        for each in world.audiences:
            ranked = sorted(zip(each.context.scores[scores], ITEMS, strict=True), reverse=True)
            pages[each.name] = [item for _, item in ranked[:SLOTS]]
        clicks = np.array([len(visit.clicks(pages[visit.audience.name])) for visit in visits])
        mean, variance = world.clicks_per_page(target)
        assert clicks.mean() == pytest.approx(mean, abs=4 * (variance / len(visits)) ** 0.5)
        assert clicks.var() == pytest.approx(variance, rel=0.05)


def heed_ctrl_c():
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # tests run in the background would ignore it


@pytest.mark.slow
def test_the_demo_estimates_the_truth_and_leaves_a_filled_service(tmp_path):
    command = [sys.executable, "-u", "-m", "app", "demo", "--visits", "2000", "--serve"]
    # A throwaway service must ignore the settings of the user's real one.
    env = os.environ | {"TMPDIR": str(tmp_path), "PROPENSITY_REDIS_URL": "not a URL"}
    with subprocess.Popen(
        command, env=env, stdout=subprocess.PIPE, text=True, preexec_fn=heed_ctrl_c
    ) as demo:
        try:
            output = ""
            while not (url := re.search(r"(http://127\.0\.0\.1:\d+)/#(\S+)", output)):
                output += demo.stdout.readline() or pytest.fail(f"the demo ended: {output}")
            address = f"{url[1]}{url[2]}/evaluation?by=device&days=true"
            history = httpx.get(address, trust_env=False, timeout=120).json()
            demo.send_signal(signal.SIGINT)
            demo.wait(60)
        finally:
            demo.terminate()
    assert not list(tmp_path.iterdir())

    def figures(label):
        [line] = (line for line in output.splitlines() if line.strip().startswith(label))
        return [float(text) for text in re.findall(r"-?\d+\.\d+", line.replace("−", "-"))]

    [truth, old, new], [estimate, low, high] = figures("True lift"), figures("Our estimate")
    assert truth == pytest.approx(100 * (new / old - 1), abs=0.2)
    assert abs(estimate - truth) < 1.5 * (high - low) < 10  # about six standard errors
    assert 10 < figures("An A/B test needs")[0] < 22  # 14.9 by the design's variance
    earned, ab_earned = figures("Logging earned")
    assert 97 < earned < ab_earned == pytest.approx(100 + truth / 2, abs=0.1)
    given_up = float(re.search(r"Reward given up +(\d+) clicks", output)[1])
    assert given_up == pytest.approx(2000 * (new - old * earned / 100), rel=0.1)

    assert len(history["cumulative"]) == 21
    assert history["units"] > 5000
    assert history["targets"]["new"]["versus_baseline"]["verdict"] == "better"
    assert history["segments"]["tablet"]["targets"]["new"]["versus_baseline"]["estimate"] < 0
    purchases = history["metrics"]["purchases"]
    assert purchases["decisions"] < history["decisions"]  # the last days' windows are open
    assert purchases["logging_value"] == pytest.approx(0.2 * history["logging_value"], rel=0.1)


@pytest.mark.slow
def test_a_demo_that_is_ended_midway_leaves_nothing(tmp_path):
    command = [sys.executable, "-m", "app", "demo", "--port", str(port := free_port())]

    def is_serving():
        with suppress(httpx.TransportError):
            return httpx.get(f"http://127.0.0.1:{port}/experiments", trust_env=False).json()[
                "experiments"
            ]

    with subprocess.Popen(command, env=os.environ | {"TMPDIR": str(tmp_path)}) as demo:
        try:
            eventually(is_serving, 60)
        finally:
            demo.terminate()
    assert not list(tmp_path.iterdir())
    assert not is_serving()


def test_the_demo_leaves_a_service_on_its_port_alone(service, client):
    command = [sys.executable, "-m", "app", "demo", "--visits", "2000", "--port", str(service.port)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 1
    assert str(service.port) in done.stderr
    assert "simulated-live-run" not in client.get("/experiments").json()["experiments"]
