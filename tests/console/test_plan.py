from math import ceil, sqrt

import pytest
from playwright.sync_api import expect

from tests.console.pages import card, centre, choose, point, press, rows, unfold

pytestmark = pytest.mark.slow


def fill(page, **amounts):
    for name, amount in amounts.items():
        page.locator(f'input[name="{name}"]').fill(str(amount))
    press(page, "Plan")


def test_a_plan_for_each_value_is_in_days(page, slot):
    slot.put(targets={"all": {"kind": "uniform"}}).put_context("u1", {"a": 0.9, "b": 0.1})
    page.goto(f"/#{slot.path}/logging")
    page.get_by_role("link", name="Plan for these targets").click()
    expect(page.get_by_role("radio", name="A winner")).to_be_disabled()
    unfold(page)
    fill(page, lift=20, traffic=10, n=100)
    # A fifth of the value is 0.1. A row's variance is Σ π²μ/p − 0.25: 0.25 for p = (½, ½), and
    # 0.15 for p = (¾, ¼).
    expect(card(page, "The plan")).to_contain_text("About 6 days to know each value within ±0.1")
    designs = {label: numbers for label, *numbers in rows(page, "Designs")}
    assert designs["uniform"] == ["10 days", "97", "0.500", f"{sqrt(0.25 / 100):.4f}"]
    assert designs["neyman" + "recommended"] == ["6 days", "58", "0.700", f"{sqrt(0.0015):.4f}"]
    expect(page.locator("pre")).to_have_text('"design": {"kind":"neyman"}')


def test_each_class_has_a_curve_between_the_reference_lines(page, slot):
    slot.put(targets={"best": {"kind": "top_k", "k": 1}}).put_context("u1", {"a": 0.9, "b": 0.1})
    page.goto(f"/#/plan?experiment={slot.name}")
    choose(page, "Experiment", "example:actions")
    curves = card(page, "Error against greediness")
    expect(curves.locator(".curve").first).to_contain_text("1,000")
    classes = {"Top-k", "Softmax", "Power", "Top-k softmax", "Top-k power", "Epsilon-greedy"}
    assert set(curves.locator("h3").all_inner_texts()) == classes
    for curve in curves.locator(".curve").all():
        assert centre(curve.locator(".on-policy"))[1] < centre(curve.locator(".optimum"))[1]
    page.reload()
    expect(page.get_by_role("combobox", name="Experiment")).to_have_value("example:actions")


def test_a_wild_error_does_not_flatten_the_curves(page):
    page.goto("/#/evaluate")
    places = page.evaluate(
        """async () => {
            const { errorScale } = await import("./static/js/plots/curve.js");
            return [0.01, 0.02].map(errorScale([0.01, 0.02], [0.01, 1e80]).at);
        }"""
    )
    assert 0 < places[0] < places[1] - 15 < 100


def test_a_plan_for_a_winner_stands_beside_an_ab_test(page, logged, client):
    page.goto(f"/#/plan?experiment={logged.name}&lift=5&traffic=100")
    expect(page.get_by_role("radio", name="A winner")).to_be_checked()
    asked = {"goal": "compare", "min_lift": 0.05, "decisions_per_day": 100}
    plan = client.post("/plan", json={"experiment": logged.name, **asked}).json()
    best = next(each for each in plan["designs"] if each["design"] == plan["recommended"])
    days, ab_days = (ceil(each["days_needed"]) for each in (best, plan["ab_test_of_all"]))
    expect(card(page, "The plan")).to_contain_text(f"About {days} days to find a lift of 5%")
    expect(point(page, "An A/B test takes")).to_contain_text(f"{ab_days} days")
    # The baseline earns 1.4/3 and the other target 0.9, so half of each earns 146.4% of the first.
    designs = {label: numbers for label, *numbers in rows(page, "Designs")}
    assert designs["A/B test"][2] == "146.4%"
    assert rows(page, "Target by target") == [["best", "+93%", f"{days} days", f"{ab_days} days"]]


def test_an_experiment_without_targets_has_no_plan(page, slot, refusals):
    refusals.add(422)
    page.goto(f"/#/plan?experiment={slot.put().name}")
    expect(page.get_by_role("alert")).to_contain_text("no target")
    press(page, "Plan an example")
    expect(card(page, "The plan")).to_contain_text("to find a lift of 2% over old")
