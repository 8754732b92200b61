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
    press,
    rows,
    values,
)


def show_context(page, id_):
    page.get_by_role("textbox", name="Context id").fill(id_)
    press(page, "Show")


def test_the_list_finds_an_experiment_among_many_and_leads_to_it(page, logged, client):
    for n in range(21):
        client.put(f"{logged.path}-{n}", json={}).raise_for_status()
    page.goto("/#/experiments")
    page.get_by_role("searchbox").fill(logged.name.upper())
    expect(page.get_by_text("1–20 of 22")).to_be_visible()
    cells = page.locator("tbody tr").first.locator("th, td")
    expect(cells).to_have_text([logged.name, "auto", "60", "3", "1", "2", "1"])
    page.get_by_role("link", name=logged.name, exact=True).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(logged.name)


def test_an_experiment_shows_its_counts_spec_and_evaluation(page, logged, client):
    page.goto(f"/#{logged.path}")
    for label, count in {"Closed events": 60, "Open events": 3, "Late rewards": 1}.items():
        assert figure(page, label).inner_text().split()[0] == str(count)
    expect(card(page, "Design")).to_contain_text("10 minutes")
    assert [row[1] for row in rows(page, "Targets")] == ["uniform", "top_k (k 1)"]

    expect(values(page)).to_have_count(2)
    targets = client.get(f"{logged.path}/evaluation").json()["targets"].values()
    for text, target in zip(values(page).all_inner_texts(), targets, strict=True):
        assert text == f"{target['ipw']['estimate']:.{len(text.partition('.')[2])}f}"
    choose(page, "Baseline", "best")
    expect(card(page, "Difference from the baseline")).to_contain_text("minus that of best")
    assert "minus that of best" in download(page, "Download the report").path().read_text()

    logged.act()
    press(page, "Refresh")
    expect(figure(page, "Open events")).to_contain_text("4")


def test_the_log_downloads_in_each_format(page, logged):
    page.goto(f"/#{logged.path}")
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
    page.goto(f"/#{slot.path}")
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
    page.goto(f"/#{slot.path}")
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
    page.goto(f"/#{slot.path}")
    expect(card(page, "Context *")).not_to_contain_text("not stored")
    show_context(page, "mistyped")
    expect(card(page, "Context mistyped")).to_contain_text("not stored")


def test_a_context_of_100_000_actions_makes_a_small_page(page, slot):
    slot.put(targets={"best": {"kind": "top_k", "k": 500}})
    slot.put_context("u1", {f"item-{n}": n / 100_000 for n in range(100_000)})
    page.goto(f"/#{slot.path}")
    assert rows(page, "Actions")[0][0] == "item-99999"
    page.get_by_role("searchbox", name="Find an action").fill("item-50000")
    assert rows(page, "Actions") == [["item-50000", "0", "0", "0.500"]]
    assert len(page.content()) < 100_000


@pytest.mark.parametrize("context", [None, {"actions": ["a"]}])
def test_a_new_experiment_says_what_it_lacks(page, slot, context):
    slot.put()
    if context:
        slot.put_context("u1", **context)
    page.goto(f"/#{slot.path}")
    expect(page.get_by_text("The log has no rows to evaluate")).to_be_visible()
    expect(card(page, "Targets")).to_contain_text("None yet")
    expect(page.get_by_text("1 action," if context else "No contexts are stored")).to_be_visible()


def test_an_unknown_experiment_says_so(page, slot, refusals):
    refusals.add(404)
    page.goto(f"/#{slot.path}")
    expect(page.get_by_role("alert")).to_contain_text(slot.name)
