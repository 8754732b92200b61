"""By keyboard, on a phone, and in light and dark."""

import re

import pytest
from playwright.sync_api import expect

from tests.console.pages import (
    LOG,
    PHONE,
    assert_fits,
    card,
    choose_above,
    evaluate,
    file,
    headline,
    picker,
    rows,
    tab_to,
    values,
)

LONG = "w" * 64

pytestmark = pytest.mark.slow


def test_a_log_is_evaluated_by_keyboard_alone(page):
    page.on("filechooser", lambda _: None)  # early: Playwright takes a moment to start listening
    page.goto("/#/evaluate")
    page.keyboard.press("Tab")
    expect(page.get_by_role("button", name="Skip to the content")).to_be_focused()
    page.keyboard.press("Enter")
    page.keyboard.press("Tab")
    expect(picker(page, "Log")).to_be_focused()
    expect(page.locator(".drop").first).to_have_css("outline-style", "solid")
    with page.expect_file_chooser() as chooser:
        page.keyboard.press("Space")
    chooser.value.set_files(file(LOG))
    tab_to(page, page.get_by_role("button", name="Evaluate"))
    page.keyboard.press("Enter")
    expect(page.get_by_role("status")).to_contain_text("new would earn 0.8")

    tab_to(page, page.get_by_role("combobox", name="Estimator"))
    page.keyboard.press("ArrowDown")
    expect(card(page, "Value of each target")).to_contain_text("Self-normalised")
    tab_to(page, baseline := page.get_by_role("combobox", name="Baseline"))
    page.keyboard.press("ArrowDown")
    assert rows(page, "Differences")[0][0] == "new"
    expect(baseline).to_be_focused()
    expect(page.get_by_role("combobox", name="Estimator")).to_have_value("snipw")


def test_an_experiment_is_explored_by_keyboard_alone(page, slot):
    slot.put()
    for n in range(11):
        slot.put_context(f"u{n:02}", {"a": 0.5})
    page.goto(f"/#{slot.path}/logging")
    tab_to(page, turn := page.get_by_role("button", name="Next"))
    page.keyboard.press("Enter")
    expect(page.get_by_text("11–11 of 11")).to_be_visible()
    expect(turn).to_be_focused()
    tab_to(page, page.get_by_role("button", name="u10"))
    page.keyboard.press("Enter")
    expect(card(page, "Context u10")).to_be_visible()
    tab_to(page, page.get_by_role("link", name="Evaluate"))
    page.keyboard.press("Enter")
    expect(page.locator("main")).to_be_focused()


def test_evaluate_fits_a_phone_with_long_names_and_64_targets(page, refusals):
    refusals.add(422)
    page.set_viewport_size(PHONE)
    page.goto("/#/evaluate")
    assert_fits(page)
    for broken in (f"{LONG},b\n1,2\n", f"propensity,reward,target_{LONG}\n{LONG},1,1\n"):
        evaluate(page, file(broken, LONG * 3))
        expect(page.get_by_role("alert")).to_be_in_viewport()
        assert_fits(page)
    header = ",".join(f"target_{LONG[2:]}{n:02}" for n in range(64))
    lines = "".join(f"0.5,{reward}{',0.5' * 64}\n" for reward in (0, 123_456_789))
    evaluate(page, file(f"propensity,reward,{header}\n{lines}"))
    expect(values(page)).to_have_count(64)
    choose_above(page, "Baseline", f"{LONG[2:]}00")
    assert len(rows(page, "Differences")) == 63
    assert_fits(page)


def test_experiments_and_plans_fit_a_phone_with_long_names(page, slot):
    slot = type(slot)(slot.client, (slot.name + LONG)[:64])
    slot.put(targets={LONG: {"kind": "uniform"}, "b": {"kind": "top_k", "k": 1}}, baseline=LONG)
    slot.put_context(LONG * 8, {LONG * 8: 0.5, "b": 0.1})
    page.set_viewport_size(PHONE)
    views = {
        "/experiments": "ul.experiments",
        slot.path: ".answer",
        f"{slot.path}/logging": '[aria-label="Actions"]',
        f"{slot.path}/history": ".timeline",
        f"/plan?experiment={slot.name}": '[aria-label="Designs"]',
    }
    for path, content in views.items():
        page.goto(f"/#{path}")
        expect(page.locator(content)).to_be_visible()
        assert_fits(page)


def luminance(colour):
    channels = [int(part) / 255 for part in re.findall(r"\d+", colour)[:3]]
    linear = [c / 12.92 if c <= 0.04045 else ((c + 0.055) / 1.055) ** 2.4 for c in channels]
    return 0.2126 * linear[0] + 0.7152 * linear[1] + 0.0722 * linear[2]


def assert_contrast(page):
    pairs = page.locator("body *").evaluate_all(
        """all => all.filter(each => [...each.childNodes].some(node => node.data?.trim()))
            .map(each => {
                let behind = each;
                const ground = () => getComputedStyle(behind).backgroundColor;
                while (ground() === "rgba(0, 0, 0, 0)") behind = behind.parentElement;
                const { color, fill } = getComputedStyle(each);
                return [each.tagName === "text" ? fill : color, ground()];
            })"""
    )
    assert len(pairs) > 100
    for pair in set(map(tuple, pairs)):
        darker, lighter = sorted(map(luminance, pair))
        assert (lighter + 0.05) / (darker + 0.05) >= 4.5, pair


def test_all_text_has_the_contrast_that_wcag_asks_for_in_light_and_dark(page, carousel):
    for tab, content in (("", headline(page)), ("/logging", page.locator(".heat"))):
        page.goto(f"/#{carousel}{tab}")
        expect(content).to_be_visible()
        for scheme in ("light", "dark"):
            page.emulate_media(color_scheme=scheme)
            assert_contrast(page)
            ground = page.evaluate("getComputedStyle(document.body).backgroundColor")
            assert (luminance(ground) < 0.5) == (scheme == "dark")
