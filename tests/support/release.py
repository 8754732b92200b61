"""Version 0.1.0, from git history."""

import subprocess
from pathlib import Path

RELEASE = "34d2628"


def unpack_release(folder):
    """Puts its package `app` in the folder."""
    repository = Path(__file__).parents[2]
    export = subprocess.run(["git", "archive", RELEASE, "app"], cwd=repository, capture_output=True)
    assert not export.returncode, f"this test needs the whole git history: {export.stderr}"
    subprocess.run(["tar", "-x", "-C", folder], input=export.stdout, check=True)
