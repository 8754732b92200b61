from math import sqrt

import pytest
from playwright.sync_api import expect

from tests.console.pages import card, centre, choose, figure, press, rows


def test_a_plan_compares_the_designs(page, slot):
    slot.put(targets={"all": {"kind": "uniform"}}).put_context("u1", {"a": 0.9, "b": 0.1})
    page.goto(f"/#{slot.path}")
    page.get_by_role("link", name="Plan for these targets").click()
    expect(figure(page, "Samples needed")).to_contain_text("±0.05")  # a tenth of the value
    page.get_by_role("spinbutton", name="Decisions to log").fill("100")
    page.get_by_role("spinbutton", name="Margin of error").fill("0.1")
    press(page, "Plan")
    expect(figure(page, "Samples needed")).to_contain_text("±0.1")

    # A row's variance is Σ π²μ/p − 0.25: 0.25 for p = (½, ½), and 0.15 for p = (¾, ¼).
    designs = {label: numbers for label, *numbers in rows(page, "Designs")}
    assert designs["uniform"] == [f"{sqrt(0.25 / 100):.4f}", "97", "0.500"]
    assert designs["neyman" + "recommended"] == [f"{sqrt(0.15 / 100):.4f}", "58", "0.700"]
    expect(page.locator("pre")).to_have_text('"design": {"kind":"neyman"}')


def test_each_class_has_a_curve_between_the_reference_lines(page, slot):
    slot.put(targets={"best": {"kind": "top_k", "k": 1}}).put_context("u1", {"a": 0.9, "b": 0.1})
    page.goto(f"/#/plan?experiment={slot.name}")
    choose(page, "Experiment", label := "An example with 1,000 actions")
    curves = card(page, "Error against greediness")
    expect(curves.locator(".curve").first).to_contain_text("1,000")
    classes = {"Top-k", "Softmax", "Power", "Top-k softmax", "Top-k power", "Epsilon-greedy"}
    assert set(curves.locator("h3").all_inner_texts()) == classes
    for curve in curves.locator(".curve").all():
        assert centre(curve.locator(".on-policy"))[1] < centre(curve.locator(".optimum"))[1]
    page.reload()
    expect(page.locator("option:checked")).to_have_text(label)


def test_a_wild_error_does_not_flatten_the_curves(page):
    page.goto("/")
    places = page.evaluate(
        """async () => {
            const { errorScale } = await import("./static/js/plots/curve.js");
            return [0.01, 0.02].map(errorScale([0.01, 0.02], [0.01, 1e80]).at);
        }"""
    )
    assert 0 < places[0] < places[1] - 15 < 100


def test_a_baseline_adds_the_comparison_with_an_ab_test(page, logged, client):
    page.goto(f"/#/plan?experiment={logged.name}")
    [(name, difference, with_contrast, with_ab_test)] = rows(page, "Against an A/B test")
    assert (name, float(difference)) == ("best", pytest.approx(0.9 - 1.4 / 3, abs=1e-3))
    plan = client.post("/plan", json={"experiment": logged.name, "n": 1, "margin": 0.09}).json()
    contrast = next(each for each in plan["designs"] if each["label"] == "contrast")
    assert int(with_contrast) == contrast["differences"]["best"]["samples_needed"]
    assert int(with_ab_test) == plan["ab_test"]["best"]["samples_needed"]


def test_an_experiment_without_targets_has_no_plan(page, slot, refusals):
    refusals.add(422)
    page.goto(f"/#/plan?experiment={slot.put().name}")
    expect(page.get_by_role("alert")).to_contain_text("no target")
