"""/docs, and the policies that keep every page to the service's own files."""

import pytest
from playwright.sync_api import Error, expect

from tests.console.pages import PHONE, assert_fits, press

pytestmark = pytest.mark.slow


def test_the_reference_renders_every_route_and_can_call_one(page, client):
    document = client.get("/openapi.json").json()
    page.goto("/docs")
    expect(page.get_by_text("OAS 3.1")).to_be_visible()
    expect(page.locator(".opblock")).to_have_count(sum(map(len, document["paths"].values())))

    page.locator('[data-path="/act"]').click()
    expect(page.locator(".opblock.is-open .responses-table")).to_contain_text("propensity")
    page.get_by_role("tab", name="Schema").first.click()
    expect(page.locator(".opblock.is-open .json-schema-2020-12").first).to_be_visible()
    page.locator('[data-path="/act"]').click()

    page.locator('[data-path="/healthz"]').click()
    press(page, "Try it out")
    press(page, "Execute")
    expect(page.locator(".live-responses-table .response .response-col_status")).to_have_text("200")
    expect(page.get_by_text("Could not")).to_have_count(0)


def test_the_reference_fits_a_phone(page):
    page.set_viewport_size(PHONE)
    page.goto("/docs")
    expect(page.locator(".opblock").first).to_be_visible()
    assert_fits(page)


def test_the_browser_itself_refuses_to_make_markup_of_text(browser, service):
    with browser.new_page() as page:
        page.goto(f"{service.url}/#/evaluate")
        with pytest.raises(Error, match="TrustedHTML"):
            page.evaluate("document.body.innerHTML = '<b>bold</b>'")
