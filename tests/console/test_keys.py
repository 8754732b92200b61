import pytest
from playwright.sync_api import expect

from app.launch import ServiceProcess
from tests.console.pages import HEADER, ROWS, card, download, evaluate, file, point, press

SERVE, ANALYST, ADMIN = (f"{role}-0123456789abcdef" for role in ("serve", "analyst", "admin"))

pytestmark = pytest.mark.slow  # these need a service of their own


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    settings = {"serve_keys": SERVE, "analyst_keys": ANALYST, "admin_keys": ADMIN}
    settings |= {"deadline_ms": 10_000, "max_upload_bytes": 8_000_000}
    with ServiceProcess(tmp_path_factory.mktemp("locked"), **settings) as running:
        yield running


@pytest.fixture
def refusals():
    return {401, 403}


def give(page, key, reason):
    dialog = page.get_by_role("dialog")
    expect(dialog).to_contain_text(reason)
    expect(dialog.locator("input")).to_be_focused()
    page.keyboard.type(key)
    page.keyboard.press("Enter")


def test_the_console_asks_until_a_key_works_and_keeps_it_in_the_tab(page):
    urls = []
    page.on("request", lambda request: urls.append(request.url))
    page.goto("/")
    give(page, "wrong", "locked")
    give(page, SERVE, "does not know that key")
    give(page, f" {ANALYST} ", "may not do this")
    expect(card(page, "No experiments yet")).to_contain_text("propensity demo --serve")
    page.reload()
    expect(page.get_by_text("No experiments yet")).to_be_visible()
    assert ANALYST not in f"{urls} {page.content()} {page.context.storage_state()}"

    press(page, "Forget the key")
    expect(page.get_by_role("dialog")).to_contain_text("locked")


def test_a_refused_upload_goes_again_with_the_key_and_so_does_a_download(page):
    page.goto("/#/evaluate")
    expect(page.get_by_role("dialog")).to_be_visible()
    page.keyboard.press("Escape")
    evaluate(page, file(HEADER + ROWS * 1000))
    give(page, ANALYST, "locked")
    expect(card(page, "Verdict")).to_contain_text("400,000 decisions")
    assert "400,000" in download(page, "Download the report").path().read_text()


def test_an_upload_past_the_limit_says_so(page, refusals):
    refusals.add(413)
    page.goto("/#/evaluate")
    give(page, ANALYST, "locked")
    evaluate(page, file(HEADER + ROWS * 3000))
    expect(page.get_by_role("alert")).to_contain_text("MAX_UPLOAD_BYTES")


def test_giving_no_key_leaves_a_way_back(page):
    page.goto("/#/plan")
    press(page.get_by_role("dialog"), "Cancel")
    expect(page.get_by_role("alert")).to_contain_text("locked")
    press(page, "Try again")
    give(page, ANALYST, "locked")
    expect(point(page, "Log with")).to_contain_text("contrast")


def test_only_an_admin_moves_the_ramp_and_the_history_names_the_key(page, service, refusals):
    refusals.add(404)  # there is no recent request to show
    with service.client(ADMIN) as admin:
        spec = {"targets": {"old": {"kind": "uniform"}}, "baseline": "old"}
        admin.put("/experiments/home", json=spec).raise_for_status()
        try:
            page.goto("/#/experiments/home/logging")
            give(page, ANALYST, "locked")
            press(page, "Switch off")
            expect(page.get_by_role("dialog")).to_contain_text("Enter an admin key")
            assert "ramp" not in admin.get("/experiments/home").json()
            give(page, ADMIN, "may not do this")
            expect(card(page, "Ramp")).to_contain_text("Every decision follows old")
            [change, _] = admin.get("/experiments/home/history").json()["changes"]
            page.get_by_role("link", name="History").click()
            expect(page.locator(".timeline li").first).to_contain_text(change["key"])
        finally:
            admin.delete("/experiments/home")


def test_the_reference_needs_no_key(page, refusals):
    refusals.clear()
    page.goto("/docs")
    expect(page.locator(".opblock").first).to_be_visible()
