"""Logs that others wrote give the values that `vw-estimators` gives, by HTTP and by command."""

import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from app.cli import cli
from tests.support.api import ok

DATA = Path(__file__).parents[3] / "shared" / "data"

pytestmark = pytest.mark.skipif(not DATA.exists(), reason="../shared/data is absent")


@pytest.fixture(params=["http", "command"])
def uniform_on(request, tmp_path):
    def evaluate(name, actions):
        rows = "".join(f"{action},{1 / len(actions)}\n" for action in actions)
        (target := tmp_path / "target.csv").write_text("action,probability\n" + rows)
        if request.param == "http":
            files = {"log": (DATA / name).read_bytes(), "target": target.read_bytes()}
            answer = ok(request.getfixturevalue("client").post("/evaluate", files=files))
        else:
            arguments = ["evaluate", str(DATA / name), "--target", str(target), "--json"]
            answer = json.loads(CliRunner().invoke(cli, arguments).stdout)
        return answer["targets"]["target"]

    return evaluate


def figures(found, *names):
    estimates = {name: found[name]["estimate"] for name in ("ipw", "snipw")}
    return [(found | found["diagnostics"] | estimates)[name] for name in names]


def test_the_open_bandit_logs(uniform_on):
    off, on = (uniform_on(f"obd-men-{name}.csv.gz", range(34)) for name in ("bts", "random"))
    expected = [10_000, 0.00300862633, 0.00318942316]
    assert figures(off, "rows", "ipw", "snipw") == pytest.approx(expected, rel=1e-8)
    expected = [655.71, 0.94331, 178.253]
    assert figures(off, "ess", "mean_weight", "max_weight") == pytest.approx(expected, rel=1e-5)
    assert figures(on, "ipw", "mean_weight", "max_weight") == pytest.approx([0.0046, 1, 1])
    assert off["ipw"]["interval"][0] < 0.0046 < off["ipw"]["interval"][1]


def test_vowpal_wabbits_logs(uniform_on):
    found = uniform_on("vw-decisions.dsjson", [1, 2, 3, 4])
    assert figures(found, "rows", "ipw", "snipw") == pytest.approx([23, 0.15345269, 0.16901408])
    assert figures(uniform_on("vw-dropped.dsjson", [2]), "rows", "ipw") == pytest.approx([1, 2])
