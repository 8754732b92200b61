"""Pages, arrays and the ramp, as a recommender meets them over HTTP."""

import random
from collections import Counter

import numpy as np
import pytest
from scipy.stats import chisquare

from propensity.design.describe import distribution
from tests.support.api import ok, problem
from tests.support.servers import eventually

ESTIMATES = {"a": 0.5, "b": 0.2, "c": 0.1, "d": 0.05}
SCORES = {"new": {"b": 3, "c": 2, "a": 1, "d": 0}}
ARRAYS = {
    "actions": ["d", "b", "a", "c"],
    "estimates": [0.05, 0.2, 0.5, 0.1],
    "scores": {"new": [0, 3, 1, 2]},
}
SPEC = {
    "slate": {"size": 2, "position_weights": [1, 0.5]},
    "targets": {"old": {"kind": "ranking"}, "new": {"kind": "ranking", "scores": "new"}},
    "baseline": "old",
    "design": {"kind": "contrast"},
}
EXPOSURE = {"a": 0.9741, "b": 0.3080, "c": 0.2178, "d": 0}


@pytest.fixture
def home(slot):
    slot.put(**SPEC).put_context("u1", ESTIMATES, scores=SCORES)
    return slot


def shown(decision):
    return [slot["action"] for slot in decision["slate"]]


def test_design_and_distribution_give_exposure_and_placements(home):
    body = SPEC | {"estimates": ESTIMATES, "scores": SCORES}
    answer = ok(home.client.post("/design", json=body))
    assert answer["exposure"] == pytest.approx(EXPOSURE, abs=6e-5)
    for action, (first, second) in answer["placements"].items():
        assert first == answer["distribution"][action]
        assert first + second / 2 == pytest.approx(answer["exposure"][action])
    assert home.distribution() == answer | {"fallback": False}
    assert distribution(SPEC | ARRAYS | {"estimates": np.array(ARRAYS["estimates"])}) == answer
    details = ok(home.client.post("/design?details=true", json=body))
    assert details["target_placements"]["new"] == {"b": [1, 0], "c": [0, 1]}
    assert details["targets"]["new"] == {"a": 0, "b": 1, "c": 0, "d": 0}


def test_a_recent_inline_request_stands_in_for_a_stored_context(slot):
    slot.put(**SPEC)
    path = f"{slot.path}/distribution?context=*"
    problem(slot.client.get(f"{path}&recent=true"), 404)
    ok(slot.act(**ARRAYS, exclude=["a"]))
    eventually(lambda: slot.client.get(f"{path}&recent=true").is_success)
    assert ok(slot.client.get(f"{path}&recent=true"))["exposure"] == {"b": 1, "c": 0.5, "d": 0}
    problem(slot.client.get(path), 404)


def test_a_long_inline_list_gives_the_page_of_the_stored_one(slot):
    rng = np.random.default_rng(0)
    means, other = rng.random((2, 200)).tolist()
    numbers = {"actions": list(map(str, range(200))), "estimates": means, "scores": {"new": other}}
    slot.put(window=0.01, **SPEC).put_context("u1", **numbers)
    exclude = [str(np.argmax(means))]
    pages = []
    for form in ({}, numbers):
        pages.append([ok(slot.act(event_id=n, exclude=exclude, **form))["slate"] for n in range(9)])
        slot.wait_until_closed()
    assert pages[0] == pages[1]
    assert slot.stats()["closed"] == 18


def test_pages_come_as_stated_and_repeat_no_action(home):
    stated = home.distribution()
    decisions = home.act_batch({} for _ in range(1000))
    for decision in decisions:
        first, second = decision["slate"]
        assert (first["position"], second["position"]) == (1, 2)
        assert first["action"] != second["action"]
        assert (decision["action"], decision["propensity"]) == (
            first["action"],
            first["propensity"],
        )
        for at, slot in enumerate(decision["slate"]):
            assert slot["propensity"] == stated["placements"][slot["action"]][at]
            assert slot["exposure"] == stated["exposure"][slot["action"]]
    for at in (0, 1):
        seen = Counter(shown(decision)[at] for decision in decisions)
        expected = {a: 1000 * p[at] for a, p in stated["placements"].items() if p[at]}
        assert chisquare([seen[a] for a in expected], list(expected.values())).pvalue > 1e-7


def test_a_repeat_gets_the_first_page_whatever_has_changed(home):
    first = ok(home.act(event_id="e", user="u", attributes={"device": "tv"}))
    home.put_context("u1", {"x": 0.1, "y": 0.2}, scores={"new": {"x": 1}})
    assert ok(home.act(event_id="e", size=1)) == first
    assert home.act_batch([{"event_id": "e"}, {"event_id": "e", "size": 9}]) == [first, first]
    assert home.stats()["open"] == 1


@pytest.mark.parametrize("slate", [SPEC["slate"], None])
def test_form_and_order_of_the_numbers_do_not_change_a_draw(slot, slate):
    slot.put(window=0.01, **SPEC | {"slate": slate}).put_context("u1", **ARRAYS)
    order = random.Random(0)

    def shuffled(numbers):
        return dict(order.sample(sorted(numbers.items()), len(numbers)))

    forms = [{}, ARRAYS, ARRAYS | {"estimates": ESTIMATES}]
    forms.append({"estimates": shuffled(ESTIMATES), "scores": {"new": shuffled(SCORES["new"])}})
    answers = []
    for form in forms:
        answers.append(slot.act_batch({"event_id": f"e{n}"} | form for n in range(60)))
        slot.wait_until_closed()
    assert all(answer == answers[0] for answer in answers)
    assert slot.stats()["closed"] == 240
    assert len({str(decision.get("slate", decision["action"])) for decision in answers[0]}) > 1


@pytest.mark.parametrize("slate", [SPEC["slate"], None])
def test_a_request_alone_is_decided_and_logged_as_in_a_batch(slot, slate):
    slot.put(window=0.01, **SPEC | {"slate": slate}).put_context("u1", **ARRAYS)
    forms = [{}, ARRAYS, {"exclude": ["b"]}, {"size": 1, "user": "u", "attributes": {"a": "b"}}]
    asks = [{"event_id": f"e{n}"} | forms[n % 4] for n in range(24)]
    together = slot.act_batch(asks)
    slot.wait_until_closed()
    assert [ok(slot.act(**ask)) for ask in asks] == together
    slot.wait_until_closed()
    assert set(slot.log().drop("time").group_by("*").len()["len"]) == {2}


def test_a_null_in_an_array_is_a_missing_number(slot):
    slot.put().put_context("u1", [0.25, None], actions=["b", "a"], scores={"s": [None, 1]})
    stored = ok(slot.client.get(slot.context_path("u1")))
    assert (stored["estimates"], stored["scores"]) == ({"b": 0.25}, {"s": {"a": 1}})


def test_eligibility_and_size_come_before_the_draw(home):
    # Without a and d, both targets show b then c.
    decision = ok(home.act(exclude=["a"], candidates=["a", "b", "c"]))
    assert [tuple(slot.values()) for slot in decision["slate"]] == [
        (1, "b", 1, 1),
        (2, "c", 1, 0.5),
    ]
    assert shown(ok(home.act(candidates=["d", "unknown"]))) == ["d"]
    (only,) = ok(home.act(size=1))["slate"]
    expected = {"a": 0.5**0.5, "b": 0.2**0.5}
    assert only["propensity"] == pytest.approx(expected[only["action"]] / sum(expected.values()))
    problem(home.act(candidates=["unknown"]), 422, "no_eligible_action")


@pytest.mark.parametrize("slate", [SPEC["slate"], None])
def test_a_ramp_of_zero_switches_the_design_off(home, slate):
    home.put(**SPEC | {"slate": slate})
    assert ok(home.act())["propensity"] < 1
    home.put(**SPEC | {"slate": slate, "ramp": 0})
    for decision in home.act_batch([{}, ARRAYS] * 25):
        assert (decision["action"], decision["propensity"]) == ("a", 1)
        assert slate is None or shown(decision) == ["a", "b"]


@pytest.mark.parametrize(
    ("fields", "code", "cause"),
    [
        ({"size": 0}, "invalid_request", "`size` is 0"),
        ({"size": 3}, "size_too_large", "a slate of size 2"),
        (ARRAYS | {"estimates": [0.1]}, "unequal_lengths", "`estimates` has 1 numbers"),
        (ARRAYS | {"scores": {"new": [1] * 5}}, "unequal_lengths", "`scores.new` has 5"),
        ({"estimates": [0.1, 0.2]}, "unequal_lengths", "`actions` has 0"),
        (ARRAYS | {"actions": list("abcb")}, "repeated_action", "'b' 2 times"),
        ({"actions": list("aa"), "estimates": ESTIMATES}, "repeated_action", "'a' 2 times"),
        (ARRAYS | {"estimates": [0, 2, 0, 0]}, "estimate_out_of_range", "action 'b' is 2"),
        (ARRAYS | {"estimates": [0, "x", 0, 0]}, "invalid_request", "`estimates.1` is 'x'"),
        (ARRAYS | {"scores": None}, "missing_score_set", "target 'new'"),
        ({"user": "u" * 513}, "id_too_long", "user"),
        ({"attributes": {f"k{n}": "x" for n in range(17)}}, "invalid_request", "at most 16"),
        ({"attributes": {"k": "x" * 129}}, "invalid_request", "`attributes.k`"),
        ({"deferred": "yes"}, "invalid_request", "`deferred` is 'yes'"),
    ],
)
def test_bad_input_names_its_cause_and_changes_nothing(home, fields, code, cause):
    assert cause in problem(home.act(**fields), 422, code)
    assert home.stats()["open"] == 0
    refused, served = home.act_batch([fields, {}])
    assert (refused["code"], len(served["slate"])) == (code, 2)


@pytest.mark.parametrize(
    ("fields", "code", "cause"),
    [
        ({"estimates": [0.1]}, "unequal_lengths", "`estimates` has 1 numbers"),
        ({"scores": {"new": [1] * 5}}, "unequal_lengths", "`scores.new` has 5"),
        ({"actions": list("abcb")}, "repeated_action", "'b' 2 times"),
    ],
)
def test_bad_arrays_are_refused_in_a_stored_context_and_at_design_too(home, fields, code, cause):
    before, path = home.distribution(), home.context_path("u1")
    assert cause in problem(home.client.put(path, json=ARRAYS | fields), 422, code)
    assert cause in problem(home.client.post("/design", json=SPEC | ARRAYS | fields), 422, code)
    assert home.distribution() == before


def test_a_bad_slate_leaves_the_spec_as_it_was(home):
    before = ok(home.client.get(home.path))
    for slate, cause in (({"size": 0}, "`slate.size`"), (SPEC["slate"] | {"size": 3}, "2 entries")):
        assert cause in problem(home.client.put(home.path, json=SPEC | {"slate": slate}), 422)
    assert ok(home.client.get(home.path)) == before


def test_a_size_needs_a_slate(slot):
    slot.put().put_context("u1", ESTIMATES)
    assert "no `slate`" in problem(slot.act(size=2), 422, "size_too_large")
    assert "slate" not in ok(slot.act(size=1))


def test_a_list_too_long_to_keep_is_applied_and_logged_as_unrecorded(slot):
    slot.put(window=0.01, design={"kind": "uniform"}).put_context("u1", ESTIMATES)
    padding = [f"unknown-{n:06}" for n in range(1000)]
    asked = {"none": [], "short": ["a"], "long": ["a", *padding]}
    slot.act_batch({"event_id": name, "exclude": ids} for name, ids in asked.items())
    slot.wait_until_closed()
    assert sorted(slot.log().select("event_id", "eligibility", "propensity").rows()) == [
        ("long", "unrecorded", 1 / 3),
        ("none", "all", 1 / 4),
        ("short", '{"exclude":["a"]}', 1 / 3),
    ]
