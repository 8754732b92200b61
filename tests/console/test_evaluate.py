import gzip
import io
import re

import openpyxl
import pytest
from playwright.sync_api import expect

from tests.console.pages import (
    HEADER,
    LOG,
    MARKUP,
    ROWS,
    assert_no_markup,
    card,
    centre,
    choose,
    choose_above,
    evaluate,
    expect_values,
    file,
    headline,
    picker,
    point,
    press,
    rows,
    values,
)

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _opened(page):
    page.goto("/#/evaluate")


def test_the_sample_shows_every_part_of_a_result(page):
    press(page, "Try a sample")
    expect(headline(page)).to_contain_text("greedy is better than incumbent")
    expect(card(page, "Verdict")).to_contain_text("20,000 decisions")
    expect(card(page, "Segments")).to_contain_text("tablet")
    expect(card(page, "Day by day").locator(".chart")).to_have_count(4)
    verdicts = {name: verdict for name, verdict, *_ in rows(page, "Differences")}
    assert verdicts.items() >= {"candidate": "better", "random": "worse"}.items()
    assert verdicts["retrained"] == "undecided"
    expect(card(page, "Spread of the weights").locator(".histogram")).to_have_count(5)
    for estimator in ("SNIPW", "DR", "IPW"):
        choose_above(page, "Estimator", label=estimator)
        listed = [value for _, name, value, *_ in rows(page, "Estimates") if name == estimator]
        expect(values(page)).to_have_text(listed)


def test_marks_stand_where_the_axis_says(page, client):
    evaluate(page, file(LOG))
    expect_values(page, 0.5, 0.8)
    plot = card(page, "Value of each target")
    first, *_, last = plot.locator(".axis text").all()
    (left, _), (right, _) = centre(first), centre(last)
    low, high = float(first.text_content()), float(last.text_content())

    def read(x):
        return pytest.approx(low + (high - low) * (x - left) / (right - left), abs=0.003)

    targets = client.post("/evaluate", content=LOG).json()["targets"].values()
    for mark, target in zip(plot.locator(".mark").all(), targets, strict=True):
        assert target["ipw"]["estimate"] == read(centre(mark.locator("circle"))[0])
        ends = [read(centre(end)[0]) for end in mark.locator("path").all()]
        assert target["ipw"]["interval"] == ends
    assert read(centre(plot.locator(".reference").first)[0]) == 0.5


def test_a_dropped_log_is_evaluated(page):
    files = page.evaluate_handle(
        """text => {
            const transfer = new DataTransfer();
            transfer.items.add(new File([text], "dropped.csv"));
            return transfer;
        }""",
        LOG,
    )
    picker(page, "Log").dispatch_event("drop", {"dataTransfer": files})
    press(page, "Evaluate")
    expect_values(page, 0.5, 0.8)
    choose_above(page, "Baseline", "old")
    assert rows(page, "Differences")[0][:3] == ["new", "better", "+0.300"]


def test_a_log_without_targets_asks_for_a_table_and_takes_it(page, refusals):
    refusals.add(422)
    log = gzip.compress(b"item_id,pscore,click\n" + b"a,0.5,1\nb,0.5,0\n" * 100)
    evaluate(page, [file(log, "monday.csv.gz"), file(log, "tuesday.csv.gz")])
    expect(page.get_by_role("alert")).to_contain_text("no target")
    picker(page, "Target table").set_input_files(file("item_id,probability\na,0.7\nb,0.3", "t.csv"))
    press(page, "Evaluate")
    expect_values(page, 0.7)
    expect(card(page, "Verdict")).to_contain_text("400 decisions")
    expect(page.get_by_text("click as the reward")).to_be_visible()


def test_unknown_columns_are_mapped_for_that_log_alone(page, refusals):
    refusals.add(422)
    page.get_by_text("Options", exact=True).click()
    page.get_by_role("textbox", name="Baseline").fill("old")
    evaluate(page, file(f"chance,{MARKUP},target_old,target_new\n{ROWS}"))
    expect(page.get_by_role("alert")).to_contain_text("Which column is the")
    choose(page, "Propensity column", "chance")
    choose(page, "Reward column", MARKUP)
    press(page, "Use these columns")
    expect_values(page, 0.5, 0.8)
    expect(page.get_by_text(f"{MARKUP} as the reward")).to_be_visible()
    assert_no_markup(page)

    picker(page, "Log").set_input_files(file(LOG))
    expect(values(page)).to_have_count(0)
    expect(page.get_by_role("button", name="Download the report")).to_have_count(0)
    press(page, "Evaluate")
    assert rows(page, "Differences")[0][0] == "new"  # the baseline was typed, so it stays


def test_bad_rows_are_listed_by_line_and_can_be_cured_or_skipped(page, refusals):
    refusals.add(422)
    evaluate(page, file(f"{HEADER}0.5,,0.5,0.2\n{MARKUP},1,0.5,0.8\n{ROWS}", f"{MARKUP}.csv"))
    expect(page.get_by_role("alert")).to_contain_text("2 rows cannot be used")
    expect(page.get_by_role("alert")).to_contain_text(f"{MARKUP}.csv")
    expect(page.locator(".drop").first).to_contain_text(f"{MARKUP}.csv")
    listed = [row[:3] for row in rows(page, "Bad rows")]
    assert listed == [["2", "reward", "empty"], ["3", "propensity", MARKUP]]
    assert_no_markup(page)
    press(page, "Count an empty reward as 0")
    press(page, "Skip it and evaluate")
    expect(card(page, "Verdict")).to_contain_text("401 decisions · 1 row skipped")
    assert_no_markup(page)


def test_an_unclear_decimal_mark_is_asked_for(page, refusals):
    refusals.add(422)
    evaluate(page, file("propensity\treward\ttarget_t\n" + "1\t1,500\t1\n" * 5))
    press(page, "The decimal mark is a comma")
    expect(point(page, "Logging earned")).to_contain_text("1.50 reward")


def test_a_workbook_with_two_logs_asks_which(page, refusals):
    refusals.add(422)
    book = openpyxl.Workbook()
    for sheet, reward in ((book.active, 0.25), (book.create_sheet("March"), 0.75)):
        sheet.append(["propensity", "reward", "target_t"])
        sheet.append([0.5, reward, 0.5])
    book.save(content := io.BytesIO())
    evaluate(page, file(content.getvalue(), "logs.xlsx"))
    choose(page, "Sheet", "March")
    press(page, "Evaluate again")
    expect(point(page, "Logging earned")).to_contain_text("0.750 reward")


def test_an_unknown_encoding_is_asked_for(page, refusals):
    refusals.add(422)
    log = "action,propensity,reward\n" + "книга,0.5,1\nфильм,0.5,0\n" * 100
    target = file("action,probability\nкнига,0.7\nфильм,0.3\n", "t.csv")
    evaluate(page, file(log.encode("cp1251")), target)
    page.get_by_role("textbox", name="Encoding").fill("cp1251")
    press(page, "Evaluate again")
    expect_values(page, 0.7)


def test_a_baseline_that_is_no_target_can_be_dropped(page, refusals):
    refusals.add(422)
    page.get_by_text("Options", exact=True).click()
    page.get_by_role("textbox", name="Baseline").fill("older")
    evaluate(page, file(LOG))
    expect(page.get_by_role("alert")).to_contain_text("'older'")
    press(page, "Evaluate again")
    expect_values(page, 0.5, 0.8)


def test_an_experiment_lends_its_targets(page, slot):
    slot.put(targets={"best": {"kind": "top_k", "k": 1}}).put_context("u1", {"a": 0.9, "b": 0.1})
    page.reload()
    page.get_by_text("Options", exact=True).click()
    choose(page, "Experiment", slot.name)
    evaluate(page, file("context,action,propensity,reward\n" + "u1,a,0.5,0.6\nu1,b,0.5,0\n" * 99))
    expect_values(page, 0.6)


def test_outcomes_are_joined_and_an_error_offers_the_option_that_it_names(page, refusals):
    refusals.add(422)
    log = "event_id,propensity,target_t\n" + "".join(f"e{n},0.5,0.5\n" for n in range(200))
    outcomes = "event_id,reward\n" + "".join(f"e{n},0.25\n" for n in range(100)) * 2
    picker(page, "Outcomes").set_input_files(file(outcomes, "clicks.csv"))
    evaluate(page, file(log))
    problem = page.locator(".problem")
    choose(problem, "Several outcomes of an event", "sum")
    press(page, "Evaluate again")
    expect_values(page, 0.25)  # half of the decisions earn 0.25 twice


def test_a_warning_offers_the_option_that_it_names(page):
    lines = (f"c{n % 20},0.5,{n % 2},0.5\n" for n in range(2000))  # a context decides the reward
    evaluate(page, file("context,propensity,reward,target_t\n" + "".join(lines)))
    remedies = card(page, "Act on the warnings")
    remedies.get_by_role("textbox", name="What is independent").fill("context")
    press(remedies, "Evaluate again")
    expect(card(page, "Verdict")).to_contain_text("20 context values")


def test_no_log_and_an_empty_log_say_so(page, refusals):
    refusals.add(422)
    press(page, "Evaluate")
    expect(page.get_by_role("alert")).to_contain_text("Choose a log first")
    evaluate(page, file("", "nothing.csv"))
    expect(page.get_by_role("alert")).to_contain_text("nothing.csv is empty")


def test_an_upload_shows_its_progress_and_can_be_cancelled(page):
    network = page.context.new_cdp_session(page)
    network.send("Network.enable")

    def limit(speed):
        line = {"offline": False, "latency": 0, "downloadThroughput": -1, "uploadThroughput": speed}
        network.send("Network.emulateNetworkConditions", line)

    limit(20_000)
    evaluate(page, file(HEADER + ROWS * 500))
    expect(page.get_by_text(re.compile(r"Uploading [\d.]+\skB of 2\.8\sMB"))).to_be_visible()
    assert 0 < page.get_by_role("progressbar").evaluate("bar => bar.value") < 1
    press(page, "Cancel")
    limit(-1)
    press(page, "Try again")
    expect(card(page, "Verdict")).to_contain_text("200,000 decisions")


def test_a_lost_connection_can_be_tried_again(page, refusals):
    refusals.add("net::ERR_INTERNET_DISCONNECTED")
    picker(page, "Log").set_input_files(file(LOG))
    page.context.set_offline(True)
    press(page, "Evaluate")
    expect(page.get_by_role("alert")).to_contain_text("The connection failed")
    page.context.set_offline(False)
    press(page, "Try again")
    expect_values(page, 0.5, 0.8)


def test_a_result_outlasts_a_look_at_another_view(page):
    evaluate(page, file(LOG))
    expect_values(page, 0.5, 0.8)
    page.get_by_role("link", name="Experiments").click()
    expect(page).to_have_title("Experiments · Propensity")
    page.go_back()
    expect_values(page, 0.5, 0.8)
