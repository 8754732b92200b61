"""The report's markup. tests/console opens it in a browser."""

import re
from html.parser import HTMLParser

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from propensity.evaluation.answers import Evaluation
from propensity.report.markup import element
from propensity.report.numbers import Figure
from propensity.report.page import render
from propensity.report.plots import Row, forest
from propensity.tables.source import Notice

LOG = "propensity,reward,target_old,target_new\n" + "0.5,1,0.5,0.8\n0.5,0,0.5,0.2\n" * 200
MARKUP = "</title><script>alert(1)</script>\"'&amp;"


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def evaluation(client):
    return Evaluation.model_validate(client.post("/evaluate?baseline=old", content=LOG).json())


def test_the_route_gives_one_file_that_refers_to_no_other(client):
    response = client.post("/evaluate?format=html&baseline=old", files={"log": ("may.csv", LOG)})
    assert response.headers["content-type"] == "text/html; charset=utf-8"
    page = Parsed(response.text)
    assert {"Evaluation of may.csv", "better", "+0.300"} <= set(page.texts)
    tags = {tag for tag, _ in page.elements}
    assert "svg" in tags
    assert "script" not in tags
    links = [a[name] for _, a in page.elements for name in ("href", "src") if name in a]
    assert links == ["data:,"]
    assert not re.search(r"url\(|@import|https?:", response.text)


def test_a_report_names_what_it_was_made_from(client, slot):
    files = {
        "log": ("may.csv", "action,propensity,reward\na,0.5,1\n"),
        "target": ("new.csv", "action,probability\na,1\n"),
    }
    assert "With new.csv." in client.post("/evaluate?format=html", files=files).text

    slot.put(window=0.01).put_context("u1", {"a": 0.5})
    slot.act()
    slot.wait_until_closed()
    html = client.get(f"{slot.path}/evaluation?format=html&since=2020-05-01").text
    assert f"Evaluation of the log of {slot.name} from 2020-05-01" in html


@pytest.mark.parametrize("path", ["/", "/docs", "/static/report/report.css", "report"])
def test_pages_come_with_a_policy_that_names_no_other_host(client, slot, path):
    response = client.get(f"{slot.put().path}/evaluation?format=html" if path == "report" else path)
    assert response.headers["x-content-type-options"] == "nosniff"
    if path.startswith("/static"):
        assert response.headers["cache-control"] == "no-cache"
    else:
        rules = dict(
            r.split(" ", 1) for r in response.headers["content-security-policy"].split("; ")
        )
        assert rules["default-src"] == rules["frame-ancestors"] == "'none'"
        assert not re.search(r"unsafe|http|\*", " ".join(rules.values()))


def test_users_text_stays_text(evaluation):
    def page(text):
        notices = [Notice(code="any", message=text)]
        old, new = (t.model_copy(update={"warnings": notices}) for t in evaluation.targets.values())
        changes = {
            "targets": {text: old, f"{text}2": new},
            "baseline": text,
            "columns": {"reward": text},
            "warnings": notices,
        }
        return Parsed(render(evaluation.model_copy(update=changes), [text]))

    marked, plain = page(MARKUP), page("PLAIN")
    assert plain.elements == [
        (tag, {name: value.replace(MARKUP, "PLAIN") for name, value in attributes.items()})
        for tag, attributes in marked.elements
    ]
    assert "".join(marked.texts).count(MARKUP) == "".join(plain.texts).count("PLAIN") > 10


def test_the_title_names_a_few_logs_in_valid_unicode(evaluation):
    html = render(evaluation, ["caf\udce9.csv", "b", "b", "c", "d", "e"])
    assert b"<h1>Evaluation of caf?.csv, b, c and 2 more</h1>" in html.encode()


@pytest.mark.parametrize(
    "rows",
    [
        "1,1,1,1\n",
        "0.5,0,0.5,0.5\n" * 3,
        "0.5,1,0,0.5\n" * 3,
        "0.5,1,,0.5\n0.5,1,0.5,0.5\n",
        "0.5,-5,0.5,1\n0.5,1e12,1,1e-30\n1e-9,0,1,1\n",
    ],
    ids=["one row", "no reward", "no overlap", "a gap", "wild numbers"],
)
def test_a_poor_log_still_gets_a_report_with_all_its_warnings(client, rows):
    log = f"propensity,reward,target_old,target_new\n{rows}"
    answer = client.post("/evaluate?baseline=old&bad_rows=skip", content=log).raise_for_status()
    evaluation = Evaluation.model_validate(answer.json())
    text = "".join(Parsed(render(evaluation, ["log.csv"])).texts)
    warnings = evaluation.warnings + [w for t in evaluation.targets.values() for w in t.warnings]
    assert warnings
    assert [w for w in warnings if w.message.replace("`", "") not in text] == []
    assert not re.search(r"\b(nan|inf|None)\b", text)


def test_an_interval_that_dwarfs_the_others_is_cut_and_says_so():
    def plot(high):
        intervals = [(0.09, 0.11), (0.08, 0.12), (0.05, high)]
        found = [Figure(0.1, each) for each in intervals]
        return forest([Row(element("span"), each, "") for each in found], 0.1, "").html()

    assert "runs off the axis" not in plot(0.15)
    assert "runs off the axis" in plot(50.0)
    assert "0.05 to 50.00" in plot(50.0)


NUMBERS = st.floats(-1e300, 1e300)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.tuples(NUMBERS, NUMBERS, NUMBERS), min_size=1, max_size=3), NUMBERS)
def test_any_numbers_stay_inside_the_plot(triples, reference):
    found = [Figure(e, tuple(sorted(ends))) for e, *ends in triples]
    page = Parsed(forest([Row(element("span"), each, "") for each in found], reference, "").html())
    places = [value for _, a in page.elements for value in a.values() if value.endswith("%")]
    assert places
    assert all(0 <= float(place[:-1]) <= 100 for place in places)
