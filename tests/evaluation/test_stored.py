"""Targets that an experiment's contexts give to a user's log."""

import pytest

from tests.evaluation.experiment import Experiment
from tests.support.files import as_jsonl, as_parquet, codes, repeated, warning

UNIFORM = {"targets": {"t": {"kind": "uniform"}}}
CONTEXTS = {"1": {"7": 0.5, "8": 0.25}, "*": {"7": 0.5, "8": 0.25, "9": 0, "10": 0}}


def row(action="7", context="1", **more):
    return {"context": context, "action": action, "propensity": 0.5, "reward": 1, **more}


def test_an_action_that_the_context_lacks_has_probability_zero(analyst):
    answer = analyst.evaluate(as_jsonl([row(), row("z")]), stored=Experiment(CONTEXTS, **UNIFORM))
    assert answer.targets["t"].ipw.estimate == (1 + 0) / 2
    assert ": 1." in warning(answer, "unknown_actions").message


@pytest.mark.parametrize("write", [as_jsonl, as_parquet])
def test_integers_in_an_eligibility_are_ids(analyst, write):
    rows = [row(context="*", eligibility={"candidates": [7, 8, 9], "exclude": [a]}) for a in (8, 7)]
    assert analyst.ipw(write(rows), stored=Experiment(CONTEXTS, **UNIFORM)) == (1 + 0) / 2


def test_a_users_row_whose_eligible_actions_are_unknown_is_bad(analyst):
    log = as_jsonl([row(eligibility=text) for text in ("all", "inline", '{"exclude":[7,8]}', "x")])
    stored = Experiment(CONTEXTS, **UNIFORM)
    assert analyst.bad_rows(log, stored=stored) == [(n, "eligibility") for n in (2, 3, 4)]
    assert analyst.ipw(log, stored=stored, bad_rows="skip") == 1


def test_a_context_that_lacks_a_score_set_makes_its_rows_bad_once(analyst):
    targets = {name: {"kind": "ranking", "scores": "v2"} for name in "ab"}
    stored = Experiment(CONTEXTS, targets=targets)
    assert analyst.bad_rows(as_jsonl([row()]), stored=stored) == [(1, "context")]


def test_contexts_and_actions_that_nearly_match_are_named(analyst):
    stored = Experiment(CONTEXTS, **UNIFORM)
    answer = analyst.evaluate(as_jsonl([row(context="1.0"), row()]), stored=stored)
    assert answer.targets["t"].ipw.estimate == (0.5 + 1) / 2
    assert "context '1' where the log has '1.0'" in warning(answer, "lookalike_ids").message
    assert ": 1." in warning(answer, "fallback_rows").message
    answer = analyst.evaluate(as_jsonl([row("7.0"), row()]), stored=stored)
    assert "action '7' where the log has '7.0'" in warning(answer, "lookalike_ids").message
    only_fallback = Experiment({"*": CONTEXTS["*"]}, **UNIFORM)
    assert codes(analyst.evaluate(as_jsonl([row()]), stored=only_fallback)) == [
        "eligibility_assumed"
    ]


def test_a_stored_action_that_never_occurs_is_told(analyst):
    log = repeated("action,propensity,reward\n7,0.5,1\n8,0.25,1\n9,0.25,1\n", 100)
    found = analyst.evaluate(log, stored=Experiment({"*": CONTEXTS["*"]}, **UNIFORM)).targets["t"]
    assert warning(found, "unseen_actions").message.startswith("25% of")


def test_a_negative_default_reward_is_in_the_rewards_range(analyst):
    log = "propensity,reward,target_t\n" + "1,0,1\n" * 1_000
    plain = analyst.evaluate(log).targets["t"].ipw.interval
    stored = Experiment({}, reward={"default": -3.0, "max": 2.0})
    # With no reward seen, each end is the same multiple of the largest that could have been missed.
    interval = analyst.evaluate(log, stored=stored).targets["t"].ipw.interval
    assert (plain[0], interval[0] / interval[1]) == (0, pytest.approx(-3 / 2))
    assert interval[1] == pytest.approx(2 * plain[1])
