"""The document's examples are real: this sends every request, and compares every answer.

After a change to an answer, record them again with UPDATE_EXAMPLES=1.
"""

import json
import os
import random
from pathlib import Path

import jsonschema_rs
import pytest

import app.api
from app.launch import ServiceProcess
from tests.support.api import Slot, ok

EXAMPLES = Path(app.api.__file__).with_name("examples.json")
FIRST = ["put_experiment", "put_context", "load_contexts", "act", "reward", "act_batch"]
LAST = ["erase_log", "delete_context", "delete_experiment"]


def operations(document):
    return {
        operation["operationId"]: (method, path, operation)
        for path, methods in document["paths"].items()
        for method, operation in methods.items()
    }


def send_example(client, method, path, operation):
    parameters = [p for p in operation.get("parameters", []) if p["required"]]
    values = {p["name"]: p["schema"]["examples"][0] for p in parameters}
    query = {p["name"]: values[p["name"]] for p in parameters if p["in"] == "query"}
    if operation["operationId"] == "erase_log":
        query["user"] = "u-17"
    elif method == "delete" and "context" not in values:
        query["force"] = True
    body = operation.get("requestBody", {})
    examples = [each["example"] for each in body.get("content", {}).values() if "example" in each]
    assert examples or not body.get("required"), f"{path} has no example of its body"
    content = examples and (examples[0] if type(examples[0]) is str else json.dumps(examples[0]))
    response = client.request(method, path.format(**values), params=query, content=content or None)
    ok(response)
    return response


def log_some_traffic(client):
    home, clicks = Slot(client, "home"), random.Random(0)
    spec = ok(client.get(home.path))
    ok(client.put(home.path, json=spec | {"reward": {"window_seconds": 3}}))
    rates = {"a": 0.45, "b": 0.25, "c": 0.15}
    decisions = home.act_batch({"event_id": f"req-{n}"} for n in range(1000, 2000))
    home.reward_batch((d["event_id"], 1) for d in decisions if clicks.random() < rates[d["action"]])
    home.wait_until_closed()
    ok(client.put(home.path, json=spec))


def abridged(value):
    if isinstance(value, dict):
        return {key: abridged(item) for key, item in value.items()}
    if isinstance(value, list):
        return [abridged(item) for item in value[: 1 if len(json.dumps(value)) > 600 else 3]]
    return float(f"{value:.4g}") if isinstance(value, float) else value


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The document, and each operation's answer to its own example."""
    folder = tmp_path_factory.mktemp("examples")
    with ServiceProcess(folder, deadline_ms=10_000) as service, service.client() as client:
        document = ok(client.get("/openapi.json"))
        known = operations(document)
        for name in FIRST[:2]:
            send_example(client, *known[name])
        log_some_traffic(client)
        order = [*FIRST, *(name for name in known if name not in FIRST + LAST), *LAST]
        answers = {name: send_example(client, *known[name]) for name in order}
    if os.environ.get("UPDATE_EXAMPLES"):
        record(answers)
        pytest.skip("the examples were recorded; run this again")
    return document, answers


def record(answers):
    examples = json.loads(EXAMPLES.read_text())
    for name, response in answers.items():
        if kind := response.headers.get("content-type", "").split(";")[0]:
            is_json = kind == "application/json"
            lines = "".join(response.text.splitlines(keepends=True)[:3])
            shown = abridged(response.json()) if is_json else lines
            examples.setdefault(name, {})["response"] = {kind: shown}
    EXAMPLES.write_text(json.dumps(examples, indent=1, ensure_ascii=False) + "\n")


def test_every_answer_and_its_example_fit_the_schema(run):
    document, answers = run
    for name, (_, _, operation) in operations(document).items():
        response = answers[name]
        described = operation["responses"][str(response.status_code)]
        if response.status_code != 204:
            content = described["content"][response.headers["content-type"].split(";")[0]]
            if isinstance(example := content["example"], dict):
                schema = content["schema"] | {"components": document["components"]}
                jsonschema_rs.validate(schema, example)
                jsonschema_rs.validate(schema, response.json())
                assert example.keys() == response.json().keys(), name
            else:
                assert example.splitlines()[0] == response.text.splitlines()[0], name


def test_every_route_describes_itself_and_its_errors(run):
    for name, (_, _, operation) in operations(run[0]).items():
        assert operation["description"], name
        errors = {s: r for s, r in operation["responses"].items() if not s.startswith("2")}
        assert errors or name == "healthz"
        assert all(list(r["content"]) == ["application/problem+json"] for r in errors.values())
