"""Every `sh` and `python` block of the README and the docs runs, and every link leads somewhere.

A page's blocks run in order in one shell, against a fresh service. `console` blocks do not run.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from app.launch import ServiceProcess

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NEEDS_AN_ARCHIVE = ROOT / "docs/archive.md"  # tests/archive/test_recipes.py runs it on one
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def script_of(page):
    return "".join(
        code if language == "sh" else f"python - <<'END_OF_BLOCK'\n{code}END_OF_BLOCK\n"
        for language, code in BLOCK.findall(page.read_text())
    )


def output_of(page, tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    (folder := tmp_path / "reader").mkdir()
    with ServiceProcess(tmp_path, deadline_ms=10_000) as service:
        script = script_of(page).replace("http://127.0.0.1:8000", service.url)
        done = subprocess.run(
            ["bash", "-euo", "pipefail", "-c", script],
            cwd=folder,
            env=os.environ | {"PATH": path, "NO_PROXY": "127.0.0.1"},
            capture_output=True,
            text=True,
            timeout=240,
        )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES[1:] if script_of(page) and page != NEEDS_AN_ARCHIVE],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, tmp_path):
    output = output_of(page, tmp_path)
    assert '"type":"about:blank"' not in output or "about:blank" in page.read_text()


def test_the_readme_shows_what_its_example_prints(tmp_path):
    printed = output_of(PAGES[0], tmp_path)
    shown = re.search(r"^```text\n(.*?)^```$", PAGES[0].read_text(), re.DOTALL | re.MULTILINE)[1]
    assert "Logged: True" in printed
    assert printed.endswith(shown)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
        name, _, anchor = link.partition("#")
        linked = page.parent / name if name else page
        assert linked.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)$", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    assert [
        page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text()
    ] == []
