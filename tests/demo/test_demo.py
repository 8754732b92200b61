import re
import signal
import subprocess
import sys

import httpx
import pytest


def heed_ctrl_c():
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # tests run in the background would ignore it


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGINT])
def test_the_demo_estimates_the_truth_and_leaves_a_filled_service(tmp_path, ending):
    command = [sys.executable, "-u", "-m", "app", "demo", "--visits", "5000", "--serve"]
    # A throwaway service must ignore the settings of the user's real one.
    env = {"TMPDIR": str(tmp_path), "COLUMNS": "120", "PROPENSITY_REDIS_URL": "not a URL"}
    with subprocess.Popen(
        command, env=env, stdout=subprocess.PIPE, text=True, preexec_fn=heed_ctrl_c
    ) as demo:
        try:
            output = ""
            while not (url := re.search(r"http://127\.0\.0\.1:\d+", output)):
                output += demo.stdout.readline() or pytest.fail(f"the demo ended: {output}")
            stats = httpx.get(f"{url[0]}/experiments/optimal/stats", trust_env=False).json()
            demo.send_signal(ending)
            demo.wait(60)
        finally:
            demo.terminate()
    assert stats.items() >= {"contexts": 20, "closed": 5000, "open": 500}.items()
    assert not list(tmp_path.iterdir())

    rows = re.findall(r"(0\.\d{4}) +(0\.\d{4}) +\[(0\.\d{4}), (0\.\d{4})\]", output)
    numbers = [tuple(map(float, row)) for row in rows]
    assert len(numbers) == 6
    for truth, estimate, low, high in numbers:
        assert abs(estimate - truth) < 1.5 * (high - low)  # about six standard errors
    uniform, *_, optimal, _ = (high - low for _, _, low, high in numbers)
    assert optimal < 0.7 * uniform


def test_the_demo_leaves_a_service_on_its_port_alone(service, client):
    command = [sys.executable, "-m", "app", "demo", "--visits", "2000", "--port", str(service.port)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 1
    assert str(service.port) in done.stderr
    assert "uniform" not in client.get("/experiments").json()["experiments"]
