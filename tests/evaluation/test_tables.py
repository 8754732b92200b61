"""Target tables: keys that nearly match, lists, scores, and actions that never occur."""

import numpy as np
import polars as pl
import pytest

from propensity.evaluation import lookup
from propensity.evaluation.unseen import UnseenActions
from tests.support.files import as_parquet, codes, repeated, warning

BY_USER = "user_id,item_id,probability\n1,b,1\n2,b,1\n*,a,1\n"
FLOAT_USERS = (
    "user_id,item_id,propensity,click\n"
    "1.0,a,0.5,0\n1.0,b,0.5,1\n2.0,a,0.5,0\n2.0,b,0.5,1\n,a,0.5,0\n,b,0.5,0\n"
)
TWO_USERS = "user_id,item_id,propensity,click\nu1,1,0.5,1\nu1,2,0.5,0\nu2,1,0.5,0\nu2,2,0.5,0\n"


def test_users_written_as_floats_are_named_and_void_the_verdict(analyst):
    answer = analyst.evaluate(FLOAT_USERS, target=BY_USER)
    near = warning(answer, "lookalike_ids")
    assert "the user_id '1' where the log has '1.0', and 1 more like it" in near.message
    assert (near.voids, warning(answer, "unmatched_keys").voids) == (True, True)
    assert "user_id: 6." in warning(answer, "fallback_rows").message

    mended = analyst.evaluate(FLOAT_USERS.replace(".0,", ","), target=BY_USER, unit="row")
    assert mended.targets["target"].ipw.estimate == pytest.approx(2 / 3)
    assert codes(mended) == ["fallback_rows"]
    assert "user_id: 2." in mended.warnings[0].message


def test_a_key_that_nearly_matches_is_told_from_one_that_is_absent(analyst):
    log = "user_id,item_id,propensity,click\n1.0,b,0.5,1\n9,b,0.5,1\n"
    rows = analyst.refusal("bad_rows", log, target=BY_USER.replace("*", "3")).extra["bad_rows"]
    assert [row["reason"][:20] for row in rows] == ["is spelled otherwise", "is not in target; ad"]


def test_near_misses_in_estimates_void_nothing(analyst):
    estimates = "user_id,item_id,estimate\n1,a,0.5\n*,b,0.5\n"
    answer = analyst.evaluate(FLOAT_USERS, target="item_id,probability\nb,1\n", estimates=estimates)
    assert not warning(answer, "lookalike_ids").voids


@pytest.mark.parametrize("dense_size", [0, 1_000])
def test_a_table_with_several_keys_falls_back_in_its_context(analyst, monkeypatch, dense_size):
    monkeypatch.setattr(lookup, "_LARGEST_DENSE_INDEX", dense_size)
    target = (
        "position,user,day,action,probability\n1,u,x,a,1\n2,u,x,a,0.5\n2,u,x,b,0.5\n2,*,y,b,1\n"
    )
    log = (
        "user,position,day,action,propensity,reward\nu,1,x,a,0.5,1\nu,2,x,a,0.5,2\nv,2,y,b,0.5,4\n"
    )
    assert analyst.ipw(log + "u,1,x,z,0.5,8\n", target=target) == (2 + 2 + 8) / 4
    assert len(analyst.bad_rows(log + "v,1,y,a,0.5,1\nu,2,y,b,0.5,1\n", target=target)) == 2


def test_a_table_may_come_in_parts(analyst):
    parts = ["user_id,item_id,probability\nu1,1,1\n", "item_id,probability,user_id\n2,1,u2\n"]
    analyst.refusal("repeated_key", TWO_USERS, target=[parts[0], parts[0]])
    analyst.refusal("files_disagree", TWO_USERS, target=[parts[0], "item_id,probability\n2,1\n"])
    assert analyst.ipw(TWO_USERS, target=parts) == 0.5


def test_a_list_makes_each_keys_actions_equally_likely(analyst):
    assert analyst.ipw(TWO_USERS, target="user_id,item_id\nu1,1\nu2,2\n") == 0.5
    longer = "user_id,item_id,rank\nu1,1,1\nu1,2,2\nu1,3,3\nu2,2,1\n"
    assert analyst.ipw(TWO_USERS, target=longer) == pytest.approx(2 / 3 / 4)


@pytest.mark.parametrize("column", ["share", "score", "pscore"])
def test_numbers_by_another_name_are_not_taken_for_a_list(analyst, column):
    target = f"item_id,{column}\n1,0.9\n2,0.1\n"
    assert f"'{column}'" in analyst.refusal("missing_column", TWO_USERS, target=target).detail


@pytest.mark.parametrize(
    ("policy", "probability"),
    [
        ({"kind": "ranking"}, 1 / 2),
        ({"kind": "ranking", "scores": "other"}, 0),
        ({"kind": "uniform"}, 1 / 3),
        ({"kind": "top_k", "k": 2}, 1 / 2),
        ({"kind": "epsilon_greedy", "epsilon": 0.3}, 0.7 / 2 + 0.1),
        ({"kind": "softmax", "alpha": 2}, 1 / (2 + np.exp(-1))),
        ({"kind": "power", "degree": 2}, 0.64 / (2 * 0.64 + 0.09)),
    ],
)
def test_scores_take_a_policy(analyst, policy, probability):
    scores = (
        "user_id,item_id,score,other\nu1,1,0.8,0\nu1,2,0.3,1\nu1,3,0.8,0\nu2,1,0.1,0\nu2,2,0.6,1\n"
    )
    found = analyst.ipw(TWO_USERS, target=scores, target_policy=policy)
    assert found == pytest.approx(probability / 0.5 / 4)


def test_a_targets_mass_on_an_action_that_never_occurs_is_told(analyst):
    log = repeated("action,propensity,reward,pick\nsku0,0.5,1,sku0-v2\nsku1,0.5,0,sku1\n")
    target = "action,probability\nsku0-v2,0.04\nsku1,0.96\n"
    notice = warning(analyst.evaluate(log, target=target).targets["target"], "unseen_actions")
    assert notice.voids
    assert notice.message.startswith("4% of this target's probability is on actions that never")
    assert "1,000 rows: 'sku0-v2'." in notice.message
    picked = analyst.evaluate(log, target_action="pick").targets["target"]
    assert warning(picked, "unseen_actions").message.startswith("50% of")


def test_the_share_on_unseen_actions_follows_the_contexts_traffic(analyst):
    log = repeated("user,action,propensity,reward\n" + "u,a,0.5,1\n" * 3 + "v,b,0.5,0\n")
    target = "user,action,probability\nu,a,1\nv,b,0.5\nv,y,0.3\nv,z,0.2\n"
    found = analyst.evaluate(log, target=target).targets["target"]
    assert warning(found, "unseen_actions").message.startswith("12.5% of")
    assert "'y', 'z'." in warning(found, "unseen_actions").message


@pytest.mark.parametrize(
    ("alpha", "top", "rows"), [(0, 1_000, 300), (0, 30, 2_000), (60, 200, 2_000), (40, 5, 300)]
)
def test_sound_logs_are_rarely_said_to_lack_an_action(alpha, top, rows):
    random, actions = np.random.default_rng(0), pl.Series(np.arange(1_000)).cast(pl.String)
    rates, warned = 0.1 * 0.99 ** np.arange(1_000), 0
    for _ in range(100):
        logging = np.exp(alpha * rates * random.lognormal(0, 0.25, 1_000))
        logging /= logging.sum()
        target = (np.arange(1_000) < top) / top
        drawn = random.choice(1_000, rows, p=logging)
        weights = (target / logging)[drawn]
        evidence = UnseenActions.of(actions, rows * target, actions.gather(drawn), weights)
        warned += any(True for _ in evidence.notices())
    assert warned <= 1


def test_integer_ids_match_their_text(analyst):
    log = as_parquet(
        {"user_id": [1.0, 2.0], "item_id": [7, 8], "pscore": [0.5, 0.5], "click": [1, 1]}
    )
    assert analyst.ipw(log, target="user_id,item_id,probability\n1,7,1\n2,7,1\n") == 1


@pytest.mark.parametrize(
    ("logged", "is_near"),
    [("1.23457E+17", True), ("1.2345678901234568e+17", True), ("1.23458E+17", False)],
)
def test_a_long_id_that_was_rounded_is_a_near_miss(analyst, logged, is_near):
    log = f"user,action,propensity,reward\n{logged},a,0.5,1\nu,a,0.5,1\n"
    answer = analyst.evaluate(log, target="user,action\n123456789012345678,a\nu,a\n*,b\n")
    assert (answer.targets["target"].ipw.estimate, "lookalike_ids" in codes(answer)) == (1, is_near)


def test_a_list_in_one_cell_is_told_to_take_a_row_for_each_action(analyst):
    log = "user,action,propensity,reward\nu,1,0.5,1\n"
    problem = analyst.refusal("no_overlap", log, target='{"user": "u", "action": [1, 2]}\n')
    assert "its own row" in problem.detail
