import io

import polars as pl
import pytest
from playwright.sync_api import expect

from tests.console.pages import (
    MARKUP,
    assert_no_markup,
    card,
    choose,
    download,
    figure,
    headline,
    press,
    rows,
)

pytestmark = pytest.mark.slow


def show_context(page, id_):
    page.get_by_role("textbox", name="Context id").fill(id_)
    press(page, "Show")


def test_the_list_gives_the_verdict_and_leads_to_the_result(page, logged, client):
    logged.put(targets=client.get(logged.path).json()["targets"], baseline="all", ramp=0.25)
    others = [f"/experiments/zz-{logged.name}-{n}" for n in range(21)]
    for path in others:
        client.put(path, json={}).raise_for_status()
    page.goto("/#/experiments")
    page.get_by_role("searchbox").fill(logged.name.upper())
    expect(page.get_by_text("1–20 of 22")).to_be_visible()
    item = page.get_by_role("listitem").first
    sentence = client.get(f"{logged.path}/evaluation?format=summary").json()["headline"]
    for text in (sentence, "auto · 2 targets · 60 decisions, and 3 open", "on at 25%"):
        expect(item).to_contain_text(text)
    page.get_by_role("link", name=logged.name, exact=True).click()
    expect(headline(page)).to_have_text(sentence)
    for path in others:
        client.delete(path).raise_for_status()


def test_an_experiment_shows_its_counts_and_spec(page, logged):
    page.goto(f"/#{logged.path}/logging")
    for label, count in {"Closed events": 60, "Open events": 3, "Late rewards": 1}.items():
        assert figure(page, label).inner_text().split()[0] == str(count)
    expect(card(page, "Design")).to_contain_text("10 minutes")
    assert [row[1] for row in rows(page, "Targets")] == ["uniform", "top_k (k 1)"]
    logged.act()
    press(page, "Refresh")
    expect(figure(page, "Open events")).to_contain_text("4")


def test_the_ramp_moves_and_switches_off_without_undoing_anothers_change(
    page, slot, client, refusals
):
    def set_ramp(share):
        page.get_by_role("spinbutton", name="Ramp").fill(share)
        press(page, "Set the ramp")

    refusals.update({404, 412})  # 404: there is no recent request to show
    slot.put(targets={"old": {"kind": "uniform"}}, baseline="old")
    page.goto(f"/#{slot.path}/logging")
    set_ramp("7")
    expect(card(page, "Ramp")).to_contain_text("7% of decisions follow the design")
    spec = client.get(slot.path).json()
    assert spec["ramp"] == 0.07

    theirs = client.put(slot.path, json=spec | {"horizon": 5000}).json()
    set_ramp("50")
    expect(page.get_by_role("alert")).to_contain_text("Somebody changed this experiment")
    assert client.get(slot.path).json() == theirs
    press(page, "Switch off")
    expect(card(page, "Ramp")).to_contain_text("Every decision follows old")
    assert client.get(slot.path).json() == theirs | {"ramp": 0}

    page.get_by_role("link", name="History").click()
    expect(page.locator(".timeline li p")).to_have_text(
        [
            "ramp from 7% to 0%",
            "horizon set to 5000",
            "ramp from 100% to 7%",
            "The earliest spec on record.",
        ]
    )


def test_a_pages_placements_are_a_heat_map_with_its_numbers(page, slot):
    targets = {name: {"kind": "ranking", "scores": name} for name in "AB"}
    slot.put(targets=targets, slate={"size": 2, "position_weights": [1, 0.5]})
    scores = {"A": {MARKUP: 3, "b": 2, "c": 1}, "B": {MARKUP: 3, "c": 2, "b": 1}}
    slot.put_context("u1", {MARKUP: 0.5, "b": 0.2, "c": 0.1}, scores=scores)
    page.goto(f"/#{slot.path}/logging")
    # The second slot is shared as √0.2 to √0.1.
    assert sorted(rows(page, "Placements")) == [
        [MARKUP, "100", "", "100%"],
        ["b", "", "59", "59%"],
        ["c", "", "41", "41%"],
    ]
    shades = page.locator(".heat td[class^=shade]").evaluate_all(
        "all => all.map(cell => getComputedStyle(cell).backgroundColor)"
    )
    assert len(set(shades)) == 3
    page.get_by_role("combobox", name="Policy").select_option(label="B")
    assert rows(page, "Placements")[1] == ["c", "", "100", "100%"]
    assert_no_markup(page)


def test_the_log_downloads_in_each_format(page, logged):
    page.goto(f"/#{logged.path}/logging")
    readers = {"csv": pl.read_csv, "jsonl": pl.read_ndjson, "parquet": pl.read_parquet}
    events = set(logged.log()["event_id"])
    for format_, read in readers.items():
        choose(page, "Format of the log", format_)
        saved = download(page, "Download the log")
        assert saved.suggested_filename == f"log-{logged.name}.{format_}"
        assert set(read(io.BytesIO(saved.path().read_bytes()))["event_id"]) == events


def test_a_context_shows_logging_beside_targets_and_estimates(page, slot):
    slot.put(targets={"all": {"kind": "uniform"}})
    slot.put_context("u1", {"b": 0.1, "a": 0.9})
    page.goto(f"/#{slot.path}/logging")
    # In proportion to the roots of the estimates, which are as 3 to 1.
    assert rows(page, "Actions") == [
        ["a", "0.750", "0.500", "0.900"],
        ["b", "0.250", "0.500", "0.100"],
    ]
    expect(card(page, "Context u1").locator(".strip .mark")).to_have_count(3)


def test_contexts_are_paged_and_their_ids_stay_text(page, slot, refusals):
    refusals.add(404)
    slot.put()
    odd = f"z/{MARKUP}?#%20"
    for id_ in [*(f"u{n}" for n in range(10)), odd]:
        slot.put_context(id_, {MARKUP: 0.3, "__proto__": 0.2, "007": 0.1})
    page.goto(f"/#{slot.path}/logging")
    press(page, "Next")
    press(page, odd)
    expect(page.get_by_role("heading", name=f"Context {odd}")).to_be_visible()
    listed = [(row[0], row[-1]) for row in rows(page, "Actions")]
    assert listed == [(MARKUP, "0.300"), ("__proto__", "0.200"), ("007", "0.100")]
    show_context(page, MARKUP[:8])
    expect(page.get_by_role("alert")).to_contain_text(MARKUP[:8])
    assert_no_markup(page)


def test_an_id_that_is_not_stored_says_who_answers(page, slot):
    slot.put().put_context("*", {"a": 0.5})
    page.goto(f"/#{slot.path}/logging")
    expect(card(page, "Context *")).not_to_contain_text("not stored")
    show_context(page, "mistyped")
    expect(card(page, "Context mistyped")).to_contain_text("not stored")


def test_a_context_of_100_000_actions_makes_a_small_page(page, slot):
    slot.put(targets={"best": {"kind": "top_k", "k": 500}})
    slot.put_context("u1", {f"item-{n}": n / 100_000 for n in range(100_000)})
    page.goto(f"/#{slot.path}/logging")
    assert rows(page, "Actions")[0][0] == "item-99999"
    page.get_by_role("searchbox", name="Find an action").fill("item-50000")
    assert rows(page, "Actions") == [["item-50000", "0", "0", "0.500"]]
    assert len(page.content()) < 100_000


@pytest.mark.parametrize("context", [None, {"actions": ["a"]}])
def test_a_new_experiment_says_what_it_lacks(page, slot, context, refusals):
    refusals.add(404)  # there is no recent request to show
    slot.put()
    if context:
        slot.put_context("u1", **context)
    page.goto(f"/#{slot.path}")
    expect(page.get_by_text("The log has no rows to evaluate")).to_be_visible()
    page.get_by_role("link", name="Logging").click()
    expect(card(page, "Targets")).to_contain_text("None yet")
    expect(page.get_by_text("1 action," if context else "No contexts are stored")).to_be_visible()


def test_an_unknown_experiment_says_so(page, slot, refusals):
    refusals.add(404)
    page.goto(f"/#{slot.path}")
    expect(page.get_by_role("alert")).to_contain_text(slot.name)
