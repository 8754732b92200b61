"""Target tables whose order or keys could be taken for something else."""

import pytest
from pydantic import ValidationError

from propensity.evaluation.options import EvaluationOptions
from tests.support.files import codes, warning

PAGES = (
    "page,position,action,propensity,reward\n"
    "p,1,a,0.5,1\np,2,b,0.25,1\nq,1,b,0.5,1\nq,2,a,0.125,0\n"
)
RANKING = '{"kind": "ranking"}'


@pytest.mark.parametrize(("slate", "decisions"), [("page", 2), (None, 4)])
def test_a_lists_rank_is_the_logs_position(analyst, slate, decisions):
    answer = analyst.evaluate(PAGES, target="rank,action\n1,a\n2,b\n", slate=slate)
    assert (answer.targets["target"].ipw.estimate, codes(answer)) == ((2 + 4) / decisions, [])


@pytest.mark.parametrize("slate", ["page", None])
def test_positions_that_are_counted_differently_are_told(analyst, slate):
    from_zero = "position,action\n0,a\n1,b\n2,c\n"
    assert warning(
        analyst.evaluate(PAGES, target=from_zero, slate=slate), "shifted_positions"
    ).voids
    log = PAGES.replace("p,1,", "p,0,").replace("q,1,", "q,0,")
    problem = analyst.refusal("bad_rows", log, target="position,action\n1,a\n2,b\n", slate=slate)
    assert "'0' is no position in target, which counts from 1" in problem.detail


def test_an_order_that_was_not_used_is_told(analyst):
    shuffled = analyst.evaluate(PAGES, target="action\na\nb\n", slate="page")
    assert (shuffled.targets["target"].ipw.estimate, codes(shuffled)) == (2, ["unordered_list"])
    scores = {"target": "action,score\na,2\nb,1\n", "target_policy": RANKING}
    assert codes(analyst.evaluate(PAGES, **scores)) == ["repeated_on_page"]
    paged = analyst.evaluate(PAGES, slate="page", **scores)
    assert (paged.targets["target"].ipw.estimate, codes(paged)) == (3, [])


def test_a_policy_with_one_action_to_choose_from_is_refused(analyst):
    options = {"target": "rank,action,score\n1,a,2\n2,b,1\n", "slate": "page"}
    assert analyst.ipw(PAGES, target_policy=RANKING, **options) == 3
    exploring = '{"kind": "epsilon_greedy", "epsilon": 0.5}'
    analyst.refusal("inapplicable_option", PAGES, target_policy=exploring, **options)


def test_a_key_that_describes_the_action_is_told(analyst):
    log = "user,action,kind,propensity,reward\nu,a,hat,0.5,1\nv,b,shoe,0.5,1\n"
    table = "user,action,kind\nu,a,hat\nu,b,shoe\nv,a,hat\nv,b,shoe\n"
    assert codes(analyst.evaluate(log, target=table)) == ["action_attribute_as_key"]
    table = "user,action,kind\nu,a,hat\nu,b,shoe\nv,b,hat\nv,b,shoe\n"
    assert codes(analyst.evaluate(log, target=table)) == []


def test_a_lists_weights_are_not_taken_for_a_key(analyst):
    log = "action,propensity,reward,weight\na,0.5,1,1\n"
    analyst.refusal("missing_column", log, target="action,weight\na,9\nb,1\n")


def test_a_faulty_policy_names_its_field():
    with pytest.raises(ValidationError, match="'degree': Field required"):
        EvaluationOptions(target_policy='{"kind": "power"}')
