"""Builds both wheels and uses them as their users would, away from the checkout."""

import os
import site
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
OPEN_BANDIT = CHECKOUT.parent / "shared" / "data" / "obd-men-bts.csv.gz"

ANALYST = """
import os, sys
from importlib.resources import files
import pandas as pd
before = dict(os.environ)
import propensity
from propensity import evaluate

assert dict(os.environ) == before, dict(os.environ).items() ^ before.items()
assert propensity.__file__.startswith(sys.prefix), propensity.__file__
assert files("propensity").joinpath("py.typed").is_file()
log = pd.DataFrame({"propensity": [0.5, 0.5], "reward": [1, 0], "target_t": [0.25, 0.75]})
result = evaluate(log)
assert result.to_dict()["targets"]["t"]["ipw"]["estimate"] == 0.25
assert "<style" in result._repr_html_()
if os.path.exists(sys.argv[1]):
    uniform = pd.DataFrame({"item_id": range(34), "probability": 1 / 34})
    answer = propensity.evaluate(pd.read_csv(sys.argv[1]), target=uniform).to_dict()
    print("The Open Bandit log gives IPW", ipw := answer["targets"]["target"]["ipw"]["estimate"])
    assert abs(ipw - 0.00300862633) < 1e-11
assert not {"app", "fastapi", "redis", "uvicorn"} & set(sys.modules)
"""
RECOMMENDER = """
from importlib.metadata import requires
from importlib.resources import files
import propensity_client

assert [name.split(">")[0] for name in requires("propensity-client")] == ["httpx"]
assert files("propensity_client").joinpath("py.typed").is_file()
"""


def environment(folder, project, *pip_options):
    """Its Python, with a wheel of the project installed."""
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "wheel", "--no-deps", "-w", folder / "dist", project], check=True)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    python = folder / "bin" / "python"
    wheels = (folder / "dist").glob("*.whl")
    subprocess.run([*pip, "--python", python, "install", *pip_options, *wheels], check=True)
    return python


def main():
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        os.chdir(root)
        (root / "app").mkdir()
        (root / "app" / "__init__.py").write_text("raise SystemExit('the wrong app was imported')")
        python = environment(root / "analyst", CHECKOUT, "--no-deps")
        # Our own dependencies serve, but not our editable install: a .pth file's paths are plain.
        (packages,) = (root / "analyst").glob("lib/*/site-packages")
        (packages / "dependencies.pth").write_text(site.getsitepackages()[0])
        subprocess.run([python, "-c", ANALYST, OPEN_BANDIT], check=True)
        python = environment(root / "recommender", CHECKOUT / "client")
        subprocess.run([python, "-c", RECOMMENDER], check=True)
        os.chdir(CHECKOUT)
    print("Both wheels install and work.")


if __name__ == "__main__":
    main()
