import gzip

import pytest

from tests.support.api import ok, problem

TABLE = b"context,action,estimate,ranker,note\nu1,a,0.5,2,x\nu2,007,0.1,1,y\nu1,b,0.25,,z\n"


@pytest.mark.parametrize("id_", ["u1", "a/b", "*", "{x}", "ü ?#%", "line\n", "a:context:b"])
def test_a_context_comes_back_as_it_was_stored(slot, client, id_):
    body = {"estimates": {"a": 0.1 + 0.2}, "scores": {"r": {"b": -1e-300}}, "share": 2.5}
    assert slot.put().put_context(id_, **body, actions=["c"])["context"] == id_
    assert ok(client.get(slot.context_path(id_))) == {**body, "actions": ["a", "b", "c"]}
    assert ok(slot.act(id_))["fallback"] is False
    ok(client.delete(slot.context_path(id_)))
    problem(slot.act(id_), 404, "unknown_context")
    problem(client.delete(slot.context_path(id_)), 404, "unknown_context")


@pytest.mark.parametrize(
    ("body", "code"),
    [
        ({}, "no_actions"),
        ({"estimates": {"a": 1.5}, "scores": {"p": {"a": 1}}}, "estimate_out_of_range"),
        ({"estimates": {"": 0.5}}, "empty_id"),
        ({"estimates": {"a": 0.5}}, "missing_score_set"),
        ({"scores": {"p": {"a": 0.5, "b": 0.4}}}, "bad_probabilities"),
        ({"scores": {"p": {"a": 1}}, "shares": 1}, "invalid_request"),
    ],
)
def test_a_bad_context_changes_nothing(slot, client, body, code):
    slot.put(targets={"t": {"kind": "table", "scores": "p"}})
    slot.put_context("u1", scores={"p": {"z": 1}})
    problem(client.put(slot.context_path("u1"), json=body), 422, code)
    answer = {"design": "on_policy", "distribution": {"z": 1}, "fallback": False}
    assert slot.distribution() == answer


def test_the_list_pages_through_every_context(slot, client):
    ids = sorted(f"u{n}" for n in range(25))
    rows = "".join(f"{id_},a,0.5\n" for id_ in ids)
    ok(client.post(f"{slot.put().path}/contexts", content="context,action,estimate\n" + rows))
    seen, query = [], {"limit": 10}
    while True:
        page = ok(client.get(f"{slot.path}/contexts", params=query))
        seen += page["contexts"]
        if page["next_cursor"] is None:
            break
        query["cursor"] = page["next_cursor"]
    assert (seen, page["total"]) == (ids, 25)


@pytest.mark.parametrize(
    "upload", [{"content": TABLE}, {"files": {"file": ("t.gz", gzip.compress(TABLE))}}]
)
def test_a_table_replaces_its_contexts_at_once(slot, client, upload):
    slot.put().put_context("u1", {"old": 0.5})
    slot.put_context("u3", {"kept": 0.5})
    ok(slot.act())
    loaded = ok(client.post(f"{slot.path}/contexts", **upload))
    assert loaded.items() >= {"contexts": 2, "rows": 3}.items()
    assert (loaded["scores"], loaded["ignored"]) == (["ranker"], ["note"])
    assert ok(slot.act())["action"] in "ab"
    assert ok(slot.act("u2"))["action"] == "007"
    assert ok(slot.act("u3"))["action"] == "kept"
    assert ok(client.get(slot.context_path("u1")))["scores"] == {"ranker": {"a": 2}}


def test_a_table_with_one_fault_writes_nothing(slot, client):
    slot.put(targets={"t": {"kind": "power", "degree": 1, "scores": "ranker"}})
    path = f"{slot.path}/contexts"
    assert "line 5" in problem(client.post(path, content=TABLE + b"u9,a,1.5,1,x\n"), 422)
    assert "'u9'" in problem(client.post(path, content=TABLE + b"u9,a,0.5,-1,x\n"), 422)
    problem(client.post(path), 422, "missing_file")
    assert slot.stats()["contexts"] == 0


def test_design_is_stateless_and_agrees_with_the_stored_distribution(slot, client):
    spec = {"targets": {"t": {"kind": "table", "scores": "p"}}}
    context = {"estimates": {"a": 0.9, "b": 0.1}, "scores": {"p": {"a": 0.9, "b": 0.1}}}
    answer = ok(client.post("/design", json=spec | context))
    assert answer == {
        "design": "neyman",
        "distribution": pytest.approx({"a": 27 / 28, "b": 1 / 28}),
    }
    slot.put(**spec).put_context("*", **context)
    assert slot.distribution("anyone") == answer | {"fallback": True}
    detailed = ok(client.post("/design?details=true", json=spec | context))
    assert detailed["targets"] == {"t": context["scores"]["p"]}
