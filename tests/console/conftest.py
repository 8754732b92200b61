"""A real Chromium. Any test fails whose page reports an error or asks another host for anything."""

import asyncio
import os
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from app.demo import history
from app.demo.world import WORSE_ON_TABLETS
from tests.console.pages import DESKTOP

PATIENCE_MS = 60_000
BUSY = 429  # a closed page's job may still hold its place; the console then tries again
NAMES = ("chromium", "chromium-browser", "google-chrome")
FLAGS = ["--disable-gpu", "--disable-background-networking"]


def chromium_path():
    if chosen := os.environ.get("TEST_CHROMIUM"):
        return shutil.which(chosen) or pytest.fail(f"TEST_CHROMIUM={chosen} is not a program")
    found = next(filter(None, map(shutil.which, NAMES)), None)
    return found or pytest.skip("no Chromium on PATH; install it, or name one in TEST_CHROMIUM")


@pytest.fixture(scope="session")
def _chromium():
    path = chromium_path()
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        loop = asyncio.get_running_loop()
        browser = playwright.chromium.launch(executable_path=path, args=FLAGS)
        asyncio._set_running_loop(None)  # see `browser`; `carousel` may be set up next
        yield browser, loop
        asyncio._set_running_loop(loop)


@pytest.fixture
def browser(_chromium):
    """One for the session. Playwright leaves its event loop marked as running, which would keep
    async tests from starting theirs, so it is marked only during a test that uses it."""
    browser, loop = _chromium
    asyncio._set_running_loop(loop)
    yield browser
    asyncio._set_running_loop(None)


@pytest.fixture(scope="session")
def carousel(service):
    """The path of an experiment with ten days of pages, users, devices and purchases."""
    story = history.Story("simulated-for-tests", WORSE_ON_TABLETS, days=10, pages_a_day=300)
    history.write(service, story, seed=2)
    return f"/experiments/{story.name}"


@pytest.fixture
def refusals():
    """The statuses that a test provokes. Chromium logs each as an error."""
    return set()


@pytest.fixture
def page(browser, service, refusals):
    errors, urls = [], []
    with browser.new_context(base_url=service.url, viewport=DESKTOP) as context:
        context.set_default_timeout(PATIENCE_MS)
        context.on("console", lambda line: line.type == "error" and errors.append(line.text))
        context.on("weberror", lambda event: errors.append(str(event.error)))
        context.on("request", lambda request: urls.append(request.url))
        yield context.new_page()

    def is_provoked(error):
        match = re.match(r"Failed to load resource: (?:.* status of )?(\d+|net::\w+)", error)
        return match and match[1] in map(str, {*refusals, BUSY})

    assert [error for error in errors if not is_provoked(error)] == []
    own = (f"{service.url}/", f"blob:{service.url}/", "data:", "file:")
    assert [url for url in urls if not url.startswith(own)] == []


@pytest.fixture
def logged(slot):
    """An experiment with two targets, 60 closed events, 3 open ones and a late reward."""
    targets = {"all": {"kind": "uniform"}, "best": {"kind": "top_k", "k": 1}}
    slot.put(window=0.05, targets=targets, baseline="all", reward={"default": 1})
    slot.put_context("u1", {"a": 0.9, "b": 0.1, "c": 0.4})
    first, *_ = slot.act_batch([{}] * 60)
    slot.wait_until_closed()
    assert slot.reward(first["event_id"], 0).status_code == 404
    slot.put(targets=targets, baseline="all")
    slot.act_batch([{}] * 3)
    return slot
