"""Columns that change what a log means: each has an option, and a warning where it is misread."""

import numpy as np
import pytest

from tests.support.files import as_jsonl, as_parquet, codes, repeated, warning

ALWAYS_1 = "action,probability\n1,1\n2,0\n"
THINNED = "action,propensity,click,{}\n1,0.5,1,1\n2,0.5,1,1\n1,0.5,0,{w}\n2,0.5,0,{w}\n"
TREATED = (
    "treatment,propensity_score,outcome\n1,0.2,1\n"
    + "0,0.2,0\n" * 4
    + "1,0.8,0\n" * 4
    + "0,0.8,1\n"
)
NONE_OR_ALL = "treatment,target_none,target_all\n0,1,0\n1,0,1\n"


@pytest.mark.parametrize(
    ("column", "value", "name"),
    [
        ("weight", 10, "row_weight"),
        ("sample_rate", 0.1, "keep_probability"),
        ("sample_rate", 10, "row_weight"),
    ],
)
def test_a_thinned_log_is_warned_of_and_the_remedy_gives_the_right_value(
    analyst, column, value, name
):
    log = THINNED.format(column, w=value)
    unused = analyst.evaluate(log, target=ALWAYS_1)
    assert unused.targets["target"].ipw.estimate == 0.5
    assert f"set {name}={column}." in warning(unused, "unused_weights").message
    weighed = analyst.evaluate(log, target=ALWAYS_1, **{name: column})
    assert weighed.targets["target"].ipw.estimate == pytest.approx(2 / 22)
    assert (codes(weighed), weighed.columns[name]) == ([], column)


@pytest.mark.parametrize("weights", [(1, 1), (2, 4), (0.5, 3)])
def test_a_weight_of_one_or_an_importance_weight_is_not_offered_as_a_rows_weight(analyst, weights):
    log = "propensity,reward,target_t,weight\n0.5,1,0.25,{}\n0.25,1,0.75,{}\n".format(*weights)
    assert codes(analyst.evaluate(log)) == []


@pytest.mark.parametrize(
    ("name", "cell"),
    [("row_weight", w) for w in (0, -1, 1e13, "")]
    + [("keep_probability", w) for w in (0, 1.5, "")],
)
def test_an_impossible_weight_makes_a_bad_row(analyst, name, cell):
    log = f"propensity,reward,target_t,w\n0.5,1,1,1\n0.5,1,1,{cell}\n"
    assert analyst.bad_rows(log, **{name: "w"}) == [(3, "w")]


def test_a_column_with_the_targets_action(analyst):
    log = (
        "action,propensity,reward,target_action\n" + "0,0.5,1,0\n1,0.5,0,0\n0,0.5,0,1\n1,0.5,1,1\n"
    )
    misread = warning(analyst.evaluate(log), "target_is_an_action")
    assert misread.voids
    assert "target_action=target_action" in misread.message
    answer = analyst.evaluate(log + "0,0.25,1,0\n", target_action="target_action")
    assert (list(answer.targets), codes(answer)) == (["target"], [])
    assert answer.targets["target"].ipw.estimate == pytest.approx((2 + 2 + 4) / 5)
    assert "target_action=" in analyst.refusal("bad_rows", log + "0,0.5,1,7\n").detail


def test_a_targets_action_takes_estimates_and_is_checked_for_near_misses(analyst):
    log = "action,propensity,reward,pick\n1,0.5,1,1\n2,0.5,1,1\n"
    estimates = "action,estimate\n1,0.25\n2,0.5\n"
    found = analyst.evaluate(log, estimates=estimates, target_action="pick").targets["target"]
    assert found.dr.estimate == pytest.approx(0.25 + 2 * 0.75 / 2)
    near = warning(analyst.evaluate(log + "1,0.5,1,1.0\n", target_action="pick"), "lookalike_ids")
    assert (near.voids, ": 1." in near.message) == (True, True)
    analyst.refusal("ambiguous_target", log, target=ALWAYS_1, target_action="pick")


def test_a_cost_is_minus_the_reward(analyst):
    log = "action,cost,probability\n1,-1,0.5\n2,0,0.5\n1,0,0.5\n2,0,0.5\n"
    assert "set cost=cost" in analyst.refusal("missing_column", log, target=ALWAYS_1).detail
    assert analyst.ipw(log, target=ALWAYS_1, cost="cost") == 0.5
    assert codes(analyst.evaluate(log, target=ALWAYS_1, reward="cost")) == ["cost_as_reward"]


@pytest.mark.parametrize(
    ("scale", "column", "form"), [("log", "log_prob", np.log), ("inverse", "ipw", np.reciprocal)]
)
def test_a_propensity_in_another_form(analyst, scale, column, form):
    log = f"{column},reward,target_t\n{form(0.5)},1,1\n{form(0.125)},1,0.5\n{form(1.0)},1,1\n"
    assert f"propensity={column} and propensity_scale={scale}" in str(
        analyst.refusal("missing_column", log)
    )
    assert f"propensity_scale={scale}" in str(analyst.refusal("bad_rows", log, propensity=column))
    assert analyst.ipw(log, propensity=column, propensity_scale=scale) == pytest.approx(7 / 3)
    wrong = {"propensity": column, "propensity_scale": scale}
    assert analyst.bad_rows(log + "0.5,1,1\n", **wrong) == [(5, column)]


def test_the_probability_of_treatment(analyst):
    for log, voids in ((TREATED, False), (repeated(TREATED), True)):
        misread = analyst.evaluate(log, target=NONE_OR_ALL)
        assert misread.targets["none"].ipw.estimate == pytest.approx(0.125)
        notice = warning(misread, "treated_propensity")
        assert ("propensity_scale=treated" in notice.message, notice.voids) == (True, voids)
    answer = analyst.evaluate(TREATED, target=NONE_OR_ALL, propensity_scale="treated")
    assert [t.ipw.estimate for t in answer.targets.values()] == pytest.approx([0.5, 0.5])
    assert codes(answer) == []
    options = {"target": NONE_OR_ALL, "propensity_scale": "treated"}
    assert analyst.bad_rows(TREATED + "2,0.5,1\n0,1,1\n0,-1,1\n", **options) == [
        (12, "treatment"),
        (13, "propensity_score"),
        (14, "propensity_score"),
    ]


def test_only_a_misread_log_of_two_actions_is_taken_for_one_of_treatments(analyst):
    random = np.random.default_rng(0)
    for low, high in ((0.05, 0.95), (0.1, 0.4), (0.6, 0.9)):
        treated = random.uniform(low, high, 5_000)
        action = (random.random(5_000) < treated).astype(int)
        for column, is_misread in (
            (np.where(action, treated, 1 - treated), False),
            (treated, True),
        ):
            log = {"action": action, "propensity": column, "reward": action, "target_t": column}
            assert ("treated_propensity" in codes(analyst.evaluate(as_parquet(log)))) == is_misread


@pytest.mark.parametrize("write", [as_jsonl, as_parquet])
def test_a_list_of_every_actions_probability(analyst, write):
    def log(*more, weights=(0.25, 0.75)):
        rows = [(0, 1), (1, 0), (1, 1), (1, 0), *more]
        return write([{"arm": a, "weights": list(weights), "converted": r} for a, r in rows])

    options = {"target": ALWAYS_1, "propensity": "weights"}
    assert analyst.ipw(log(), **options) == pytest.approx(1 / 3)
    logs = log(weights=np.log([0.25, 0.75]).tolist())
    assert analyst.ipw(logs, propensity_scale="log", **options) == pytest.approx(1 / 3)
    assert analyst.bad_rows(log((2, 1), (-1, 1)), **options) == [(5, "arm"), (6, "arm")]
    assert analyst.bad_rows(log(weights=(0.25, 0.5)), **options)[0] == (1, "weights")
    analyst.refusal("inapplicable_option", log(), propensity_scale="inverse", **options)


def test_files_must_agree_on_what_a_role_means(analyst):
    first = "action,propensity,click,revenue_usd\n1,0.5,1,30\n2,0.5,0,0\n"
    second = "action,propensity,was_clicked,revenue\n1,0.5,1,30\n2,0.5,0,0\n"
    problem = analyst.refusal("files_disagree", first, second, target=ALWAYS_1)
    assert "'click' in log-0 and 'revenue' in log-1" in problem.detail
    both = "action,propensity,reward,click\n1,0.5,30,1\n"
    analyst.refusal("files_disagree", both, first, target=ALWAYS_1)
    assert analyst.ipw(both, first, target=ALWAYS_1, reward="click") == pytest.approx(4 / 3)


@pytest.mark.parametrize(
    "options",
    [
        {"click_model": "position"},
        {"position_weights": "1,0.5"},
        {"position": "position"},
        {"combine": "sum"},
        {"target_policy": '{"kind": "ranking"}'},
        {"outages": "skip"},
        {"by": "action"},
        {"by": "reward"},
    ],
)
def test_an_option_that_cannot_apply_is_refused(analyst, options):
    log = "action,position,propensity,reward,target_t\n1,1,0.5,1,1\n"
    assert (
        f"{next(iter(options))}=" in analyst.refusal("inapplicable_option", log, **options).detail
    )


@pytest.mark.parametrize("name", ["reward", "action", "propensity", "cost", "row_weight", "slate"])
def test_an_option_for_what_the_format_settles_is_refused(analyst, name):
    log = as_jsonl([{"_label_cost": -1, "a": [1, 2], "p": [0.5, 0.5]}])
    analyst.refusal("inapplicable_option", log, target=ALWAYS_1, **{name: "x"})


@pytest.mark.parametrize(
    "name", ["context", "time", "event_id", "unit", "by", "metrics", "slate", "target_action"]
)
def test_an_option_that_names_no_column_is_refused(analyst, name):
    log = "action,propensity,reward,target_t\n1,0.5,1,1\n"
    assert "'nowhere'" in analyst.refusal("missing_column", log, **{name: "nowhere"}).detail


def test_fields_inside_json_are_named_with_dots(analyst):
    log = as_jsonl([{"decision": {"item_id": a, "propensity": 0.25}, "click": 1} for a in (1, 2)])
    hint = analyst.refusal("missing_column", log, target=ALWAYS_1).detail
    assert "set propensity=decision.propensity" in hint
    names = {"action": "decision.item_id", "propensity": "decision.propensity"}
    assert analyst.ipw(log, target=ALWAYS_1, **names) == 2


def test_a_weight_that_cannot_undo_a_thinning_is_told(analyst):
    log = "propensity,reward,target_t,w\n0.5,1,1,{}\n0.25,0,1,{}\n"
    same = analyst.evaluate(log.format(0.1, 0.1), keep_probability="w")
    assert (same.targets["t"].ipw.estimate, codes(same)) == (1, ["constant_weights"])
    assert warning(analyst.evaluate(log.format(2, 4), row_weight="w"), "weighted_twice").voids
    assert codes(analyst.evaluate(log.format(1, 4), row_weight="w")) == []


def test_a_column_of_counts_is_told(analyst):
    log = "propensity,reward,target_t,count\n0.5,1,1,1\n0.5,0,1,7\n"
    assert codes(analyst.evaluate(log)) == ["aggregated_rows"]
    assert analyst.ipw(log, row_weight="count") == 2 / 8


def test_only_ones_and_zeros_that_could_be_actions_are_taken_for_them(analyst):
    log = "action,propensity,reward,target_best_item\n{},0.5,1,1\n{},0.5,1,0\n"
    assert codes(analyst.evaluate(log.format(0, 1))) == ["target_is_an_action"]
    assert codes(analyst.evaluate(log.format("a", "b"))) == []


def test_a_header_that_renames_nothing_is_told(analyst):
    log = "propensity,click,paid,target_t\n0.5,1,7,1\n"
    answer = analyst.evaluate(log, header="propensity,seen,reward,target_t")
    assert (answer.targets["t"].ipw.estimate, codes(answer)) == (2, ["header_unused"])
