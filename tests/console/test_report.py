"""The saved report and a notebook's fragment in a browser, beside the console."""

import pytest
from playwright.sync_api import expect

from propensity.evaluation.answers import Evaluation
from propensity.report.page import fragment
from tests.console.pages import (
    LOG,
    MARKUP,
    PHONE,
    assert_fits,
    assert_no_markup,
    card,
    choose_above,
    download,
    evaluate,
    expect_values,
    file,
    headline,
)


@pytest.fixture
def open_report(page, tmp_path):
    def open_report():
        download(page, "Download the report").save_as(path := tmp_path / "report.html")
        page.goto(path.as_uri())

    page.goto("/#/evaluate")
    return open_report


@pytest.mark.slow
def test_a_saved_report_needs_nothing_else(page, open_report):
    evaluate(page, file(LOG, f"{MARKUP}{'w' * 150}.csv"))
    expect_values(page, 0.5, 0.8)
    open_report()
    urls = []
    page.on("request", lambda request: urls.append(request.url))
    page.set_viewport_size(PHONE)
    page.reload(wait_until="networkidle")
    assert urls == [page.url]
    expect_values(page, 0.5, 0.8)
    expect(page.locator(".card").first).to_have_css("display", "grid")  # its policy lets it style
    expect(page.get_by_role("heading", level=1)).to_contain_text(f"Evaluation of {MARKUP}")
    assert_no_markup(page)
    assert_fits(page)


def test_the_console_builds_the_very_elements_of_the_report(page, open_report):
    def content():
        expect(card(page, "Value of each target")).to_contain_text("Self-normalised")
        return page.locator(".result, .result *").evaluate_all(
            """all => all.map(each => [each.namespaceURI, each.localName, each.textContent,
                Object.fromEntries([...each.attributes].map(a => [a.name, a.value]))])"""
        )

    evaluate(page, file(LOG))
    choose_above(page, "Baseline", "old")
    expect(headline(page)).to_contain_text("better")
    choose_above(page, "Estimator", "snipw")
    in_console = content()
    open_report()
    assert len(in_console) > 200
    assert content() == in_console


# A page with a notebook's habits: its own rules for tables, and classes with common names.
NOTEBOOK = """<!doctype html>
<style>.output td, .output th { text-align: center; } .output tr:nth-child(odd) { background: red; }
.output .card { border: 9px solid; }</style>
<h1>a</h1><h2>b</h2><p class="page stack">c <a href="#">d</a> <small>e</small> <code>f</code></p>
<div class="card row tag notice"><table><tr><th>g</th><td class="number">h</td></tr></table></div>
<details><summary>i</summary></details><div class="output"></div>"""


@pytest.mark.slow
def test_a_fragment_and_its_notebook_leave_each_other_alone(page, client):
    def notebook_styles():
        return page.locator("html, body, body *:not(.output, .output *)").evaluate_all(
            """all => all.map(each => {
                const style = getComputedStyle(each);
                return [...style].filter(name => !/height|block-size|origin/.test(name))
                    .map(name => `${name}: ${style.getPropertyValue(name)}`);
            })"""
        )

    evaluation = Evaluation.model_validate(
        client.post("/evaluate?baseline=old", content=LOG).json()
    )
    page.set_content(NOTEBOOK)
    before = notebook_styles()
    page.locator(".output").evaluate("(cell, html) => cell.innerHTML = html", fragment(evaluation))
    expect(headline(page)).to_contain_text("new is better than old: +60")
    assert notebook_styles() == before
    weights = card(page, "Spread of the weights")
    expect(weights).to_have_css("border-top-width", "1px")
    expect(weights.locator("td").first).to_have_css("text-align", "right")
    expect(weights.locator("tr").first).to_have_css("background-color", "rgba(0, 0, 0, 0)")
    assert weights.locator(".histogram rect").first.bounding_box()["height"] > 20
