"""An experiment's results page, on a simulated carousel."""

import re
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from tests.console.pages import (
    assert_fits,
    card,
    centre,
    choose_above,
    download,
    evaluate,
    file,
    headline,
    point,
    press,
    rows,
)

SMALL_PHONE = {"width": 375, "height": 667}


def expect_lift(page, answer, field="versus_baseline"):
    """The plot's label gives the lift whatever the verdict is."""
    expect(card(page, "Verdict")).to_contain_text(f"{answer['decisions']:,} pages")
    lift = 100 * answer["targets"]["new"][field]["lift"]["estimate"]
    shown = page.locator(".gauge .note").text_content().replace("−", "-").rstrip("%")
    decimals = len(shown.partition(".")[2])
    assert float(shown) == pytest.approx(lift, abs=0.51 * 10**-decimals)


def test_a_phones_first_screen_decides_and_the_rest_follows_in_order(page, carousel):
    page.set_viewport_size(SMALL_PHONE)
    page.goto(f"/#{carousel}")
    expect(headline(page)).to_contain_text(re.compile("new is better than old|Too early to say"))
    first = (headline(page), point(page, "Safe to stop now?"), point(page, "Logging earned"))
    for part in (*first, page.get_by_text("simulated data")):
        expect(part).to_be_in_viewport(ratio=1)
    titles = page.locator(".result > section").evaluate_all("all => all.map(s => s.ariaLabel)")
    assert [title for title in titles if title != "Warnings"] == [
        *("Verdict", "Metrics", "Day by day", "Segments", "Position weights"),
        *("Value of each target", "Spread of the weights"),
    ]
    expect(card(page, "Metrics")).to_contain_text("purchases")
    assert len(rows(page, "Positions")) == len(rows(page, "Days")) == 10
    assert_fits(page)


def test_every_other_view_opens(page, carousel):
    views = {
        "/": "ul.experiments",
        f"/#{carousel}/logging": ".heat",
        f"/#{carousel}/history": ".timeline",
        "/#/plan?experiment=example:carousel": '[aria-label="Designs"]',
    }
    for address, content in views.items():
        page.goto(address)
        expect(page.locator(content)).to_be_visible()


def test_the_difference_follows_each_choice_and_the_address_keeps_it(page, carousel, client):
    def answer(**query):
        return client.get(f"{carousel}/evaluation", params=query).raise_for_status().json()

    page.goto(f"/#{carousel}")
    expect_lift(page, answer())
    press(card(page, "Segments"), "tablet")
    expect_lift(page, answer(by="device", segment="tablet"))
    choose_above(page, "Segment", label="mobile")
    choose_above(page, "Period", "dates")
    today = datetime.now(UTC).date()
    since, last, until = (str(today - timedelta(days)) for days in (6, 3, 2))
    page.get_by_label("From", exact=True).fill(since)
    page.get_by_label("To", exact=True).fill(last)
    press(page, "Apply")
    chosen = answer(by="device", segment="mobile", since=since, until=until)
    expect_lift(page, chosen)
    choose_above(page, "Estimator", "dr")
    expect_lift(page, chosen, "versus_baseline_dr")
    assert page.url.endswith(f"?since={since}&until={until}&by=device&segment=mobile&estimator=dr")

    page.reload()
    expect_lift(page, chosen, "versus_baseline_dr")
    expect(page.get_by_label("To", exact=True)).to_have_value(last)
    report = download(page, "Download the report").path().read_text()
    assert headline(page).inner_text() in report
    assert "DR, 95% confidence" in report
    page.go_back()
    expect(card(page, "Verdict")).to_contain_text("IPW, 95% confidence")


def test_the_band_of_the_last_day_stands_where_the_axis_says(page, carousel, client):
    page.goto(f"/#{carousel}")
    chart = card(page, "Day by day").locator(".chart")
    expect(chart).to_be_visible()
    lines, labels = chart.locator(".gridline").all(), chart.locator("[text-anchor=end]:not(.note)")
    ticks = [float(text.replace("−", "-").rstrip("%")) for text in labels.all_text_contents()]
    (_, first), (_, last) = centre(lines[0]), centre(lines[-1])

    def read(y):
        value = ticks[0] + (ticks[-1] - ticks[0]) * (y - first) / (last - first)
        return pytest.approx(value / 100, abs=0.002)

    lift = client.get(f"{carousel}/evaluation").json()["targets"]["new"]["versus_baseline"]["lift"]
    assert lift["estimate"] == read(centre(chart.locator("circle"))[1])
    box, band = chart.bounding_box(), chart.locator(".area").get_attribute("d")
    ends = [box["y"] + box["height"] * float(y) / 100 for y in re.findall(r"100.00,([\d.]+)", band)]
    assert lift["verdict_interval"] == [read(y) for y in reversed(ends)]


@pytest.mark.slow
def test_a_bad_address_says_why_and_leads_back(page, logged, refusals):
    refusals.add(422)
    page.goto(f"/#{logged.path}?baseline=gone")
    expect(page.get_by_role("alert")).to_contain_text("'gone'")
    page.get_by_role("link", name="Show the whole result").click()
    choose_above(page, "Baseline", "best")
    expect(card(page, "Verdict")).to_contain_text("of all over best")


def test_a_warning_that_voids_the_verdict_stands_beside_it(page):
    page.set_viewport_size(SMALL_PHONE)
    page.goto("/#/evaluate")
    page.get_by_text("Options", exact=True).click()
    page.get_by_role("textbox", name="Baseline").fill("old")
    # Each action has half of the rows, yet claims a propensity of a tenth.
    lines = "a,0.1,1,0.5,0.8\nb,0.1,0,0.5,0.2\n" * 500
    evaluate(page, file(f"action,propensity,reward,target_old,target_new\n{lines}"))
    expect(headline(page)).to_contain_text("No verdict on new against old")
    expect(card(page, "Verdict").locator(".notice")).to_contain_text("propensit")
    expect(card(page, "Verdict").locator(".notice")).to_be_in_viewport()
    expect(point(page, "Safe to stop now?").locator("strong")).to_have_text("No")
    expect(point(page, "Safe to stop now?")).to_be_in_viewport()
    page.get_by_role("button", name="warnings below").click()
    expect(
        card(page, "Warnings").get_by_text("Check that each propensity").first
    ).to_be_in_viewport()


@pytest.mark.slow
def test_wrong_position_weights_can_be_replaced_by_the_fitted_ones(page, carousel):
    page.goto(f"/#{carousel}?position_weights=1,2,1,2,1,2,1,2,1,2")
    expect(headline(page)).to_contain_text("No verdict")
    press(page, "Evaluate with the fitted weights")
    expect(headline(page)).not_to_contain_text("No verdict")
    first, second, *_ = (float(used) for _, used, *_ in rows(page, "Positions"))
    assert second / first == pytest.approx(0.63, abs=0.2)
    assert "position_weights=" in page.url
    press(page, "Undo")
    expect(page.get_by_role("button", name="Undo")).to_have_count(0)
    assert rows(page, "Positions")[1][1] == "0.631"
