"""The fast reader of `/act` must accept only what the model accepts, and read it alike."""

import json

import msgspec
import pytest

from app.serving.messages import ActBody, ActRequest
from app.serving.parsing import parse_act, parse_act_batch
from propensity.model.errors import Problem
from propensity.model.limits import Limits
from propensity.model.validation import parse

LIMITS = Limits()
SCALARS = ["null", "true", "0", "1", "100", "101", "-0.0", "2.0", "1e999", "NaN", "9" * 30]
SCALARS += [
    '""',
    '"a"',
    '"a b"',
    r'"a\n"',
    r'"\ud800"',
    '"\xff"',
    f'"{"é" * 128}"',
    f'"{"a" * 129}"',
    f'"{"a" * 513}"',
]
KEYS = ['"a"', '""', '"a b"', r'"a\n"', f'"{"a" * 64}"', f'"{"a" * 65}"', f'"{"a" * 513}"']
NESTED = ["[]", "{}", *(f"[{value}]" for value in SCALARS), *(f'{{"a":{v}}}' for v in SCALARS)]
VALUES = [*SCALARS, *NESTED, *(f'{{"s":{value}}}' for value in NESTED)]
VALUES += [f"{{{key}:{value}}}" for key in KEYS for value in ('"x"', "1", "[1]")]
VALUES += [json.dumps({f"k{n}": v for n in range(size)}) for size in (17, 257) for v in ("x", [1])]


def outcome(read, body):
    try:
        return read(body)
    except Problem as problem:
        return problem.code, problem.detail


def test_both_forms_have_the_same_fields_and_defaults():
    assert msgspec.structs.asdict(ActRequest("e")) == ActBody(experiment="e").model_dump()


@pytest.mark.parametrize("field", [*ActBody.model_fields, "unknown"])
def test_every_value_of_a_field_is_read_as_the_model_reads_it(field):
    for value in VALUES:
        text = f'{{"experiment":"e","{field}":{value}}}'
        for body in {text.encode(), text.encode("latin-1")}:
            ours = outcome(lambda b: msgspec.structs.asdict(parse_act(b, LIMITS)), body)
            assert ours == outcome(lambda b: parse(ActBody, b, LIMITS).model_dump(), body), body


def test_a_request_whose_numbers_were_freed_still_gives_its_context():
    request = parse_act(b'{"experiment": "e", "actions": ["b", "a"], "estimates": [0, 1]}', LIMITS)
    for _ in range(2):
        request.free_numbers()
        assert (request.estimates, request.is_inline) == (None, True)
        context = request.to_context(1, LIMITS)
        assert (context.actions, context.estimates.tolist()) == (["a", "b"], [1, 0])


def test_one_rare_or_faulty_request_leaves_the_rest_of_a_batch_whole():
    requests = [{"experiment": "e", "context": context} for context in ("a", 7, 7.5)]
    plain, integer, faulty = parse_act_batch(json.dumps({"requests": requests}).encode(), LIMITS)
    assert (plain, integer) == (ActRequest("e", context="a"), ActRequest("e", context="7"))
    assert faulty.detail.startswith("`context` is 7.5")


@pytest.mark.parametrize(("length", "most"), [(512, 512), (513, 512), (21, 20), (600, 600)])
def test_the_limit_on_an_action_id_holds_whichever_reader_took_the_request(length, most):
    id_, limits = "x" * length, Limits(max_id_length=most)
    for numbers in ({"actions": [id_], "estimates": [0.5]}, {"scores": {"s": {id_: 1}}}):
        request = parse_act(json.dumps({"experiment": "e"} | numbers).encode(), limits)
        found = outcome(lambda it: it.to_context(1, limits).actions[0], request)
        assert found == id_ if length <= most else found[0] == "id_too_long"
