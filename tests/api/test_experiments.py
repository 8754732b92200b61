import pytest

from tests.support.api import ok, problem
from tests.support.servers import eventually

NEEDS_SCORES = {"targets": {"t": {"kind": "softmax", "alpha": 5, "scores": "ranker"}}}


def test_a_spec_gets_its_defaults_and_can_be_put_back(slot, client):
    spec = ok(client.put(slot.path, json={"design": {"shrinkage": 0.5}}))
    assert spec["design"].items() >= {"kind": "auto", "shrinkage": 0.5, "max_weight": 100}.items()
    assert spec["reward"] == {"window_seconds": 600, "default": 0, "max": 1}
    assert ok(client.put(slot.path, json=spec)) == ok(client.get(slot.path)) == spec
    assert slot.name in ok(client.get("/experiments"))["experiments"]


@pytest.mark.parametrize(
    ("spec", "named"),
    [
        ({"target": {}}, "`target` is not a known field"),
        ({"targets": {"t": {"kind": "top_k", "k": 0}}}, "k` is 0"),
        ({"targets": {"t": {"kind": "topk"}}}, "'topk'"),
        ({"targets": {"t": {"k": 3}}}, "no `kind`"),
        ({"targets": {"a b": {"kind": "uniform"}}}, "'a b'"),
        ({"baseline": "ghost"}, "'ghost'"),
        ({"design": {"kind": "neyman"}}, "needs a target"),
        ({"design": {"kind": "minimax", "min_value_ratio": 0.9}}, "min_value_ratio"),
        ({"reward": {"default": 2}}, "above max"),
    ],
)
def test_a_bad_spec_changes_nothing(slot, client, spec, named):
    before = ok(client.put(slot.path, json={}))
    assert named in problem(client.put(slot.path, json=spec), 422, "invalid_request")
    assert ok(client.get(slot.path)) == before


def test_a_new_spec_keeps_the_data_and_counts_at_once(slot):
    slot.put().put_context("u1", {"a": 0.5, "b": 0.1})
    assert ok(slot.act())["design"] == "minimax"
    slot.put(design={"kind": "uniform"})
    assert ok(slot.act())["propensity"] == 0.5
    assert slot.stats().items() >= {"contexts": 1, "open": 2}.items()


def test_a_spec_that_stored_contexts_cannot_serve_is_refused(slot, client):
    slot.put().put_context("u1", {"a": 0.5})
    assert "ranker" in problem(client.put(slot.path, json=NEEDS_SCORES), 422, "missing_score_set")
    problem(client.put(slot.path, json={"reward": {"max": 0.1}}), 422, "estimate_out_of_range")
    ok(slot.act())


def test_deleting_needs_force_once_there_are_decisions(slot, client, service):
    slot.put(window=0.01).put_context("u1", {"a": 0.5})
    ok(client.delete(slot.path))
    problem(slot.act(), 404, "unknown_experiment")
    problem(slot.put(window=0.01).act(), 404, "unknown_context")

    slot.put_context("u1", {"a": 0.5})
    ok(slot.act())
    problem(client.delete(slot.path), 409, "experiment_has_decisions")
    eventually(lambda: slot.stats()["archived"])
    problem(client.delete(slot.path), 409, "experiment_has_decisions")
    ok(slot.act())
    ok(client.delete(slot.path, params={"force": True}))
    assert not (service.settings["data_dir"] / "archive" / f"experiment={slot.name}").exists()
    assert slot.put().log().is_empty()


def test_unknown_routes_and_names_are_problems(client):
    problem(client.get("/nothing"), 404, "not_found")
    problem(client.get("/act"), 405, "method_not_allowed")
    assert "'a b'" in problem(client.put("/experiments/a%20b", json={}), 422)
