"""Seeded requests, valid and not, made from the OpenAPI document: no 500, nothing off its schema.

FUZZ_SEED and FUZZ_EXAMPLES search further.
"""

import os
import subprocess
import sys

from tests.support.api import ok
from tests.support.processes import ESTIMATES, Service

SEED = os.environ.get("FUZZ_SEED", "1")
EXAMPLES = os.environ.get("FUZZ_EXAMPLES", "25")
CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_headers_conformance,response_schema_conformance"
)
# A random name is never an experiment's, and the search would end at every route's 404.
CONFIG = """
[parameters]
"path.name" = "home"

[[operations]]
include-operation-id = "put_experiment"
parameters = { "path.name" = "rewritten" }

[[operations]]
include-operation-id = "delete_experiment"
parameters = { "path.name" = "deleted" }
"""


def test_no_request_gets_a_500_or_an_answer_off_its_schema(tmp_path):
    (tmp_path / "schemathesis.toml").write_text(CONFIG)
    with Service(tmp_path) as service:
        for name in ("deleted", "rewritten", "home"):
            slot = service.slot(name, window=0.01, targets={"all": {"kind": "uniform"}})
            slot.put_context("*", ESTIMATES)
            slot.act_batch([{}] * 100)
        options = {
            "checks": CHECKS,
            "seed": SEED,
            "max-examples": EXAMPLES,
            "phases": "examples,coverage,fuzzing",
            "suppress-health-check": "all",
            "generation-database": "none",
            "request-timeout": 120,
        }
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{service.url}/openapi.json"]
        done = subprocess.run(
            [*command, "--no-shrink", *(f"--{name}={value}" for name, value in options.items())],
            cwd=tmp_path,
            env=os.environ | {"NO_PROXY": "127.0.0.1"},
            capture_output=True,
            text=True,
        )
        print(done.stdout, done.stderr)
        assert done.returncode == 0
        paths = ok(service.http.get("/openapi.json"))["paths"]
        assert f"Tested: {sum(map(len, paths.values()))}" in done.stdout
        assert not service.messages("error")
