"""Checks the Dockerfile with no Docker engine, by doing what it says under a temporary root.

Its install steps, variables, command and health check all run. The base image and the user do not.
The service starts in a folder that holds somebody else's `app` package, and then once more after
being installed from this repository's git URL.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from string import Template

from app.launch import ServiceProcess

CHECKOUT = Path(__file__).resolve().parent.parent
PACKAGED_PAGES = (
    *("/", "/static/js/main.js"),
    *("/docs", "/static/swagger/swagger-ui-bundle.js", "/openapi.json"),
)


def build(root):
    """Returns the image's variables, command and health check."""
    text = re.sub(r"\\\n", " ", (CHECKOUT / "Dockerfile").read_text())
    text = re.sub(r"(?<=[ =])/(src|opt|data)\b", rf"{root}/\1", text)
    env = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    image = {}
    for word, _, rest in (line.partition(" ") for line in text.splitlines()):
        image[word] = rest
        if word == "WORKDIR":
            Path(rest).mkdir()
        elif word == "COPY" and not rest.startswith("--from"):
            *sources, destination = rest.split()
            for source in sources:
                copy = shutil.copytree if (CHECKOUT / source).is_dir() else shutil.copy
                copy(CHECKOUT / source, Path(image["WORKDIR"], destination))
        elif word == "RUN" and not rest.startswith("useradd"):
            quiet = os.environ | env | {"PIP_QUIET": "1"}
            subprocess.run(rest, shell=True, check=True, cwd=image["WORKDIR"], env=quiet)
        elif word == "ENV":
            env |= dict(pair.split("=", 1) for pair in Template(rest).substitute(env).split())
    assert image["USER"] not in ("0", "root")
    shutil.rmtree(image["WORKDIR"])  # the last stage does not have it
    return env, json.loads(image["CMD"]), json.loads(image["HEALTHCHECK"].partition("CMD")[2])


def serve(root, env, command, health_check):
    class Container(ServiceProcess):
        pass

    Container.command = command
    os.environ["PATH"] = env["PATH"]
    assert shutil.which(command[0]).startswith(str(root))
    # On loopback, unlike the image: here no container's network stands in between.
    service = Container(root / "logs", data_dir=env["PROPENSITY_DATA_DIR"], workers=2)
    probe = os.environ | {"PROPENSITY_PORT": str(service.port)}
    with service, service.client() as client:
        subprocess.run(health_check, check=True, env=probe)
        log = "propensity,reward,target_t\n0.5,1,0.25\n0.5,0,0.75\n"
        evaluation = client.post("/evaluate", content=log).raise_for_status().json()
        assert evaluation["targets"]["t"]["ipw"]["estimate"] == 0.25
        for path in PACKAGED_PAGES:
            client.get(path).raise_for_status()
    assert subprocess.run(health_check, env=probe, capture_output=True).returncode != 0


def main():
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        image = build(root)
        (root / "app").mkdir()
        (root / "app" / "__init__.py").write_text("raise SystemExit('the wrong app was imported')")
        os.chdir(root)
        serve(root, *image)
        reinstall = ["install", "--quiet", "--force-reinstall", "--no-deps"]
        subprocess.run(
            [root / "opt/venv/bin/pip", *reinstall, f"git+{CHECKOUT.as_uri()}"], check=True
        )
        serve(root, *image)
        os.chdir(CHECKOUT)
    print("The Dockerfile's install, command and health check work, and so does a git install.")


if __name__ == "__main__":
    main()
