import threading
import time
from collections import Counter

import pytest
from scipy.stats import chisquare

from tests.support.api import ok, problem

ESTIMATES = {"a": 0.5, "b": 0.2, "c": 0.1}
UNIFORM = {"t": {"kind": "uniform"}}


@pytest.fixture
def home(slot):
    slot.put(targets=UNIFORM).put_context("u1", ESTIMATES)
    return slot


def test_a_decision_carries_its_actions_probability(slot):
    slot.put(targets={"t": {"kind": "table", "scores": "p"}})
    stored = slot.put_context("u1", {"a": 0.9, "b": 0.1}, scores={"p": {"a": 0.1, "b": 0.9}})
    decision = ok(slot.act(event_id="e"))
    assert decision == {
        "event_id": "e",
        "action": decision["action"],
        "propensity": pytest.approx({"a": 0.25, "b": 0.75}[decision["action"]]),
        "design": "neyman",
        "version": stored["version"],
        "fallback": False,
    }


def test_sequential_event_ids_follow_the_propensities_and_a_skew_is_caught(home):
    decisions = [
        decision
        for start in range(0, 40_000, 1000)
        for decision in home.act_batch({"event_id": n} for n in range(start, start + 1000))
    ]
    stated = {decision["action"]: decision["propensity"] for decision in decisions}
    assert stated == home.distribution()["distribution"]

    def p_value(actions):
        counts = Counter(actions)
        return chisquare([counts[a] for a in stated], [len(actions) * p for p in stated.values()])[
            1
        ]

    actions = [decision["action"] for decision in decisions]
    assert p_value(actions) > 1e-6  # the hash key is random, so once in a million runs this fails
    assert p_value(["c" if n % 25 == 0 else a for n, a in enumerate(actions)]) < 1e-6


def test_eligibility_applies_before_the_design(home):
    only_a_and_c = {"a": 0.5**0.5 / (0.5**0.5 + 0.1**0.5), "c": 0.1**0.5 / (0.5**0.5 + 0.1**0.5)}
    for rule in ({"exclude": ["b", "x"]}, {"candidates": ["c", "a", "b", "x"], "exclude": ["b"]}):
        decisions = home.act_batch([rule] * 100)
        assert {d["action"]: d["propensity"] for d in decisions} == pytest.approx(only_a_and_c)


@pytest.mark.parametrize("rule", [{"candidates": []}, {"candidates": ["x"]}, {"exclude": [*"abc"]}])
def test_no_eligible_action_logs_nothing(home, rule):
    assert "u1" in problem(home.act(**rule), 422, "no_eligible_action")
    assert home.stats()["open"] == 0


def test_inline_estimates_decide_as_the_same_stored_ones_do(home):
    stored = ok(home.act())
    inline = ok(home.act(None, estimates=dict(reversed(ESTIMATES.items()))))
    assert inline["version"] == stored["version"]
    assert inline["propensity"] == home.distribution()["distribution"][inline["action"]]


def test_the_star_context_answers_for_unknown_ones(home):
    assert "'u2'" in problem(home.act("u2"), 404, "unknown_context")
    home.put_context("*", {"z": 0.1})
    for _ in range(2):  # from Redis, then from the cache
        assert ok(home.act("u2")).items() >= {"action": "z", "fallback": True}.items()
    assert ok(home.act("u1"))["fallback"] is False
    home.put_context("u2", {"y": 0.1})
    assert ok(home.act("u2")).items() >= {"action": "y", "fallback": False}.items()


def test_a_repeat_gets_the_first_answer_whatever_changed(home):
    first = ok(home.act(event_id="e"))
    home.put_context("u1", {"z": 0.3})
    assert ok(home.act(event_id="e")) == first
    assert ok(home.act(event_id="e", exclude=["z"])) == first
    ok(home.client.delete(home.context_path("u1")))
    assert ok(home.act(event_id="e")) == first
    problem(home.act(event_id="other"), 404, "unknown_context")
    assert "'u2'" in problem(home.act("u2", event_id="e"), 409, "event_id_reused")
    assert home.stats()["open"] == 1


def test_ids_are_text(slot):
    slot.put().put_context("7", actions=[7, "007", "NA"])
    assert set(slot.distribution("7")["distribution"]) == {"7", "007", "NA"}
    assert ok(slot.act(7, event_id=12, candidates=[7])).items() >= {
        ("event_id", "12"),
        ("action", "7"),
    }
    problem(slot.act("007"), 404, "unknown_context")


def test_each_request_of_a_batch_stands_alone(home):
    results = home.act_batch(
        [
            {"event_id": "1"},
            {"context": "nobody"},
            {"exclud": ["a"]},
            {"experiment": "missing"},
            {"event_id": "1"},
            {"estimates": {"a": 2}},
        ]
    )
    codes = [None, "unknown_context", "invalid_request", "unknown_experiment", None]
    assert [result.get("code") for result in results] == [*codes, "estimate_out_of_range"]
    assert results[0] == results[4]
    assert home.stats()["open"] == 1
    assert home.act_batch([]) == []


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ('"context": "u1", "colour": 1', "`colour`"),
        ('"context": 7.5', "`context` is 7.5"),
        ('"context": true', "`context` is True"),
        ('"context": "u1", "event_id": ""', "`event_id`"),
        ('"estimates": {"a": NaN}', "`estimates.a` is nan"),
        ('"estimates": {"a": 1e999}', "`estimates.a` is inf"),
        ('"estimates": {"a": -0.1}', "'a' is -0.1"),
        ('"estimates": {"a": "0.1"}', "`estimates.a` is '0.1'"),
        ('"estimates": {}', "no action"),
        ('"event_id": "e"', "`context` is missing"),
        ('"context": "\\ud800"', "not JSON"),
        ('"context": ', "not JSON"),
    ],
)
def test_bad_requests_name_their_cause(home, fields, named):
    body = f'{{"experiment": "{home.name}", {fields}}}'
    assert named in problem(home.client.post("/act", content=body), 422)
    assert home.stats()["open"] == 0


def test_the_first_reward_counts(home):
    ok(home.act(event_id="e"))
    assert ok(home.reward("e", 0)) == {"event_id": "e", "reward": 0, "status": "recorded"}
    assert ok(home.reward("e", -0.0))["status"] == "duplicate"
    assert "0.0" in problem(home.reward("e", 1), 409, "reward_conflict")
    assert "reward.max" in problem(home.reward("e", 2), 422, "reward_out_of_range")
    results = home.reward_batch([("e", 0), ("nobody", 1), ("e", "x")])
    assert [r.get("code") for r in results] == [None, "event_not_open", "invalid_request"]
    assert home.stats()["late_rewards"] == 1


def test_a_closed_window_gives_the_default_and_frees_the_event_id(home):
    home.put(window=1, targets=UNIFORM, reward={"default": -0.5})
    home.act_batch([{"event_id": "clicked"}, {"event_id": "ignored"}])
    ok(home.reward("clicked", 1))
    home.wait_until_closed()
    assert "closed" in problem(home.reward("ignored", 1), 404, "event_not_open")
    ok(home.act(event_id="clicked"))
    home.wait_until_closed()
    expected = [("clicked", 1.0), ("ignored", -0.5), ("clicked", -0.5)]
    assert home.log().select("event_id", "reward").rows() == expected


def test_every_propensity_belongs_to_the_version_it_names(home, service):
    truths, stop = {}, threading.Event()

    def replace_estimates():
        with service.client() as client:
            writer, turn = home.via(client), 0
            while not stop.is_set():
                turn += 1
                estimates = {"a": 1 / (turn + 1), "b": 0.2, f"only-{turn}": 0.3}
                version = writer.put_context("u1", estimates)["version"]
                truths[version] = writer.distribution()["distribution"]

    truths[ok(home.act())["version"]] = home.distribution()["distribution"]
    writing = threading.Thread(target=replace_estimates)
    writing.start()
    decisions, deadline = [], time.monotonic() + 30
    while len(truths) < 100 and time.monotonic() < deadline:
        decisions += home.act_batch([{}] * 20)
    stop.set()
    writing.join()
    assert len({decision["version"] for decision in decisions}) > 20
    assert all(d["propensity"] == truths[d["version"]][d["action"]] for d in decisions)


def test_a_context_of_100_000_actions_serves(slot):
    slot.put(targets={"t": {"kind": "top_k", "k": 3}})
    slot.put_context("u1", {str(n): n / 100_000 for n in range(100_000)})
    assert ok(slot.act())["action"] in {"99997", "99998", "99999"}
    assert ok(slot.act(exclude=[99999, 99998, 99997]))["action"] in {"99994", "99995", "99996"}
