"""The saved report in a browser, and its agreement with the console, which other code draws."""

import random

import pytest
from playwright.sync_api import expect

from propensity.evaluation.models import Estimate
from propensity.report import numbers
from tests.console.pages import (
    LOG,
    MARKUP,
    PHONE,
    assert_fits,
    assert_no_markup,
    card,
    download,
    evaluate,
    expect_values,
    file,
    press,
    rows,
)


@pytest.fixture
def open_report(page, tmp_path):
    def open_report():
        download(page, "Download the report").save_as(path := tmp_path / "report.html")
        page.goto(path.as_uri())

    page.goto("/")
    return open_report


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


def test_the_report_says_and_draws_what_the_console_does(page, open_report):
    def content():
        expect(card(page, "Warnings")).to_be_visible()
        tables = [rows(page, t) for t in ("Estimates", "Differences", "Diagnostics", "Weights")]
        texts = page.locator(".figures, figure, .card p, .card > small").all_text_contents()
        marks = page.locator(".canvas svg *").evaluate_all(
            "all => all.map(each => Object.fromEntries([...each.attributes]"
            ".map(({ name, value }) => [name, value.split(' ').sort()])))"
        )
        return tables, texts, marks

    press(page, "Try a sample")
    in_console = content()
    open_report()
    for in_report, expected in zip(content(), in_console, strict=True):
        assert in_report == expected


def test_both_write_numbers_alike(page):
    draw = random.Random(7)
    estimates = []
    for _ in range(2000):
        size = 10.0 ** draw.randint(-12, 14)
        centre = round(draw.uniform(-1, 1), draw.randint(0, 6)) * size
        below, above = (draw.choice([0, 1, 0.1, 1e-4]) * draw.random() * size for _ in range(2))
        interval = (centre - below, centre + above)
        estimates.append(Estimate(estimate=centre, stderr=None, interval=interval))
    page.goto("/")
    in_console = page.evaluate(
        """async text => {
            const { reading, number, brief, count } = await import("./static/js/format.js");
            return JSON.parse(text).map(each => [
                ...Object.values(reading(each, { signed: true })),
                number(each.estimate), brief(each.estimate), count(Math.abs(each.estimate))]);
        }""",
        f"[{','.join(each.model_dump_json() for each in estimates)}]",
    )
    for each, texts in zip(estimates, in_console, strict=True):
        value = each.estimate
        plain = numbers.number(value), numbers.brief(value), numbers.count(abs(value))
        assert [*numbers.reading(each, signed=True), *plain] == texts, each
