import gzip

import numpy as np
import pytest

from tests.support.api import ok, problem
from tests.support.files import as_jsonl
from tests.support.servers import eventually

LOG = b"action,propensity,reward\na,0.5,1\nb,0.25,1\nc,0.25,0\na,0.5,0\n"
TARGET = b"action,probability\na,0.25\nb,0.75\n"
RATES = {"a": 0.6, "b": 0.3, "c": 0.1, "=d": 0.05}
TARGETS = {"all": {"kind": "uniform"}, "best": {"kind": "top_k", "k": 2}}


def ipw(evaluation, target):
    return evaluation["targets"][target]["ipw"]


def run_traffic(slot, visits, **request):
    random = np.random.default_rng(0)
    for _ in range(visits // 1000):
        decisions = slot.act_batch([request] * 1000)
        clicks = [(d["event_id"], 1) for d in decisions if random.random() < RATES[d["action"]]]
        assert {result["status"] for result in slot.reward_batch(clicks)} == {"recorded"}
    slot.wait_until_closed()


def test_a_log_and_a_target_table_give_the_value_worked_by_hand(client):
    answer = ok(client.post("/evaluate", files={"log": gzip.compress(LOG), "target": TARGET}))
    assert ipw(answer, "target")["estimate"] == (0.5 + 3) / 4
    assert (answer["rows"], answer["logging_value"]) == (4, 0.5)


@pytest.mark.parametrize(
    "content_type", ["application/x-www-form-urlencoded", "application/json", "multipart/form-data"]
)
def test_a_raw_body_is_read_whatever_it_is_called(client, content_type):
    log, headers = b"p,won,target_t\n0.5,1,0.25\n", {"content-type": content_type}
    answer = ok(client.post("/evaluate?propensity=p&reward=won", content=log, headers=headers))
    assert ipw(answer, "t")["estimate"] == 0.5


def test_faulty_requests_say_what_to_change(client):
    both = {"log": LOG, "target": TARGET}
    problem(client.post("/evaluate"), 422, "missing_file")
    assert "'targte'" in problem(
        client.post("/evaluate", files={"log": LOG, "targte": TARGET}), 422
    )
    assert "`levle`" in problem(client.post("/evaluate?levle=0.9", files=both), 422)
    assert "`level` is 'nan'" in problem(client.post("/evaluate?level=nan", files=both), 422)
    problem(client.post("/evaluate?experiment=ghost", files=both), 404, "unknown_experiment")
    refused = client.post("/evaluate", files={**both, "log": ("may.csv", LOG + b"a,0,1\n")})
    assert "may.csv" in problem(refused, 422, "bad_rows")
    assert refused.json()["bad_rows"][0].items() >= {"line": 6, "column": "propensity"}.items()


def test_the_whole_loop_finds_the_true_values(slot, client):
    slot.put(window=3, targets=TARGETS, baseline="all").put_context("u1", RATES)
    run_traffic(slot, 20_000)
    own = ok(client.get(f"{slot.path}/evaluation"))
    assert own["rows"] == 20_000
    for name, truth in (("all", 0.2625), ("best", 0.45)):
        for estimator in ("ipw", "snipw", "dr"):
            found = own["targets"][name][estimator]
            assert abs(found["estimate"] - truth) < 5 * found["stderr"] < 0.05
        assert own["targets"][name]["diagnostics"]["uncovered_mass"] == 0

    for format_ in ("csv", "jsonl", "parquet"):
        posted = ok(client.post("/evaluate?baseline=all", content=slot.export(format_)))
        for name in TARGETS:
            for estimator in ("ipw", "dr"):
                ours, theirs = (answer["targets"][name][estimator] for answer in (own, posted))
                assert theirs["interval"] == pytest.approx(ours["interval"], rel=1e-9)


def test_a_target_invented_after_logging_respects_each_rows_eligibility(slot, client):
    slot.put(window=3, design={"kind": "uniform"}).put_context("*", RATES)
    run_traffic(slot, 10_000, exclude=["a"])
    export = slot.export("csv")
    slot.put(targets={"late": {"kind": "top_k", "k": 1}})
    own = ipw(ok(client.get(f"{slot.path}/evaluation")), "late")
    assert abs(own["estimate"] - RATES["b"]) < 5 * own["stderr"] < 0.06
    posted = ipw(ok(client.post(f"/evaluate?experiment={slot.name}", content=export)), "late")
    assert posted["estimate"] == pytest.approx(own["estimate"])


def test_a_late_target_goes_without_the_rows_whose_eligible_actions_are_unknown(slot, client):
    slot.put(window=0.01).put_context("u1", RATES)
    ok(slot.act())
    eventually(lambda: slot.stats()["archived"] == 1)
    ok(slot.act())
    ok(slot.act(estimates=RATES, event_id="own"))
    ok(slot.act())
    slot.put(targets=TARGETS).wait_until_closed()
    answer = ok(client.get(f"{slot.path}/evaluation"))
    assert (answer["rows"], answer["targets"]["all"]["rows"]) == (4, 3)
    assert "partial_target" in warned(answer["targets"]["all"])


def test_escaped_ids_read_back_from_a_csv_export(slot, client):
    slot.put(window=0.01, reward={"default": 1}).put_context("-1", actions=["=d"])
    ok(slot.act("-1"))
    slot.wait_until_closed()
    files = {"log": slot.export("csv"), "target": b"context,action,probability\n-1,=d,1\n"}
    assert ipw(ok(client.post("/evaluate", files=files)), "target")["estimate"] == 1


def test_an_empty_log_of_ones_own_has_no_made_up_numbers(slot, client):
    answer = ok(client.get(f"{slot.put(targets=TARGETS).path}/evaluation"))
    assert (answer["rows"], answer["logging_value"], ipw(answer, "all")) == (0, None, None)


def evaluate_with(slot, **files):
    return slot.client.post(f"/evaluate?experiment={slot.name}", files=files)


def warned(answer):
    return [warning["code"] for warning in answer["warnings"]]


def test_stored_and_uploaded_targets_and_estimates_go_together_in_any_pairing(slot):
    estimates = {"a": 0.5, "b": 0.25, "c": 0.0}
    slot.put(targets={"top": {"kind": "top_k", "k": 2}}).put_context("*", estimates)
    stored = ok(evaluate_with(slot, log=LOG, target=TARGET))["targets"]
    assert stored["top"]["ipw"]["estimate"] == pytest.approx((1 + 2) / 4)
    assert stored["top"]["dr"]["estimate"] == pytest.approx(0.375 + (0.5 + 1.5 - 0.5) / 4)
    assert stored["target"]["dr"]["estimate"] == pytest.approx(0.3125 + (0.25 + 2.25 - 0.25) / 4)
    other = b"action,estimate\na,1\nb,0\nc,0\n"
    uploaded = ok(evaluate_with(slot, log=LOG, estimates=other))
    assert uploaded["targets"]["top"]["dr"]["estimate"] == pytest.approx(0.5 + (2 - 1) / 4)
    assert warned(uploaded) == ["eligibility_assumed"]


def test_a_foreign_logs_ids_find_stored_ones_that_look_the_same(slot):
    slot.put(targets=TARGETS).put_context("José", {"a b": 0.5, "c": 0.1})
    row = {"context": "Jose\u0301", "action": " a\u00a0b", "propensity": 0.25, "reward": 1}
    assert ipw(ok(evaluate_with(slot, log=as_jsonl([row]))), "all")["estimate"] == 2
    unknown = ok(evaluate_with(slot, log=as_jsonl([row, row | {"action": "z"}])))
    assert "unknown_actions" in warned(unknown)
    refused = evaluate_with(slot, log=as_jsonl([row | {"context": "Jose"}]))
    assert "'Jose' is not a context" in problem(refused, 422, "bad_rows")


def test_uncovered_mass_is_exact_for_ones_own_log_while_its_contexts_stand(slot, client):
    design, first = {"kind": "top_k", "k": 1}, {"all": TARGETS["all"]}
    slot.put(window=0.01, design=design, targets=first).put_context("u1", RATES)
    slot.act_batch([{}, {"exclude": ["a", "b"]}])
    slot.wait_until_closed()
    slot.put(design=design, targets=TARGETS)

    def uncovered(answer):
        return [target["diagnostics"]["uncovered_mass"] for target in answer["targets"].values()]

    answer = ok(client.get(f"{slot.path}/evaluation"))
    assert uncovered(answer) == pytest.approx([(3 / 4 + 1 / 2) / 2, 1 / 2])
    assert "uncovered_mass" in warned(answer["targets"]["best"])
    slot.put_context("u1", RATES | {"a": 0.7})
    answer = ok(client.get(f"{slot.path}/evaluation"))
    assert (uncovered(answer), warned(answer)) == ([0.625, None], ["contexts_changed"])


def test_a_name_that_has_stood_for_two_policies_is_warned_of(slot, client):
    slot.put(window=0.01, targets=TARGETS).put_context("u1", RATES)
    ok(slot.act())
    slot.wait_until_closed()
    slot.put(targets=TARGETS | {"best": {"kind": "top_k", "k": 1}})
    targets = ok(client.get(f"{slot.path}/evaluation"))["targets"]
    assert ["target_changed" in warned(targets[name]) for name in TARGETS] == [False, True]
