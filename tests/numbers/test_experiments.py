"""What an experiment's spec and stored contexts do to the numbers of an evaluation."""

from datetime import UTC, datetime

import polars as pl
import pytest

from propensity.evaluation.evaluate import evaluate
from propensity.evaluation.options import EvaluationOptions
from propensity.model.limits import Limits
from propensity.tables.paths import sources_of
from tests.evaluation.experiment import Experiment
from tests.numbers.logs import (
    ESTIMATES,
    assert_has,
    assert_part,
    codes,
    frame,
    logged,
    singly,
    unit,
)
from tests.numbers.reference import Reference

STORED = {"*": ESTIMATES}
RANKING, UNIFORM = {"kind": "ranking"}, {"kind": "uniform"}


@pytest.fixture
def evaluated(tmp_path):
    def run(rows, stored, target=None, estimates=None, **options):
        tables = {
            role: sources_of(table, tmp_path, role)
            for role, table in (("target", target), ("estimates", estimates))
            if table is not None
        }
        log = sources_of(frame(rows), tmp_path, "log")
        common = {"stored": stored, "scratch": tmp_path, "limits": Limits()}
        return evaluate(log, EvaluationOptions(**options), **tables, **common).model_dump()

    return run


def only(rows, *columns):
    return [{k: row[k] for k in ("action", "propensity", "reward", *columns)} for row in rows]


def under(rows, estimates=ESTIMATES, **policies):
    """With the columns that these policies would have logged."""
    for row in rows:
        row["estimate"] = estimates.get(row["action"], 0)
        for name, policy in policies.items():
            row[f"target_{name}"] = policy.get(row["action"], 0)
            row[f"direct_{name}"] = sum(p * estimates[a] for a, p in policy.items())
    return rows


@pytest.mark.parametrize(
    ("rule", "options", "rewards"),
    [
        ({"default": -2.0, "max": 3.0}, {}, (-2, 3)),
        ({"default": 0.5, "max": 3.0}, {}, (0, 3)),
        ({"max": 3.0}, {"reward_max": 2}, (0, 2)),
    ],
    ids=str,
)
def test_the_reward_rule_gives_the_rewards_range(evaluated, rule, options, rewards):
    rows = logged()
    answer = evaluated(rows, Experiment({}, reward=rule), baseline="old", **options)
    assert_part(answer, Reference(singly(rows), rewards))


@pytest.mark.parametrize(
    ("choice", "column"), [("user", "user"), ("context", "context"), ("row", "")]
)
def test_the_spec_gives_the_unit_the_horizon_and_a_metrics_range(evaluated, choice, column):
    rows = logged(user=unit, context=lambda n: unit(n % 17), spent=lambda n: n % 3)
    stored = Experiment({}, unit=choice, horizon=400, metrics={"spent": {"max": 9.0}})
    answer = evaluated(rows, stored, baseline="old", metrics="spent")
    decisions = [[row | {"user": row.get(column)}] for row in rows]
    assert_part(answer, Reference(decisions), horizon=400)
    spent = Reference(decisions, (0, 9), "spent")
    assert_part(answer["metrics"]["spent"], spent, ("ipw", "snipw"), horizon=400)


def test_an_option_overrides_the_specs_baseline_and_horizon(evaluated):
    rows, targets = logged(), {"old": UNIFORM, "new": UNIFORM}
    stored = Experiment({}, targets=targets, baseline="new", horizon=50)
    answer = evaluated(rows, stored, baseline="old", horizon=400)
    assert_part(answer, Reference(singly(rows)), horizon=400)


@pytest.mark.parametrize("uploaded", [None, {"a": 0.5, "b": 0.1, "c": 0.9}], ids=str)
def test_stored_targets_read_the_stored_estimates_and_dr_the_uploaded_ones(evaluated, uploaded):
    targets = {"old": {"kind": "top_k", "k": 2}, "new": {"kind": "epsilon_greedy", "epsilon": 0.3}}
    policies = {"old": {"b": 0.5, "c": 0.5}, "new": {"a": 0.1, "b": 0.1, "c": 0.8}}
    rows = under(logged(), uploaded or ESTIMATES, **policies)
    table = uploaded and pl.DataFrame([*uploaded.items()], ["action", "estimate"], orient="row")
    stored = Experiment(STORED, targets=targets, baseline="old")
    assert_part(evaluated(only(rows), stored, estimates=table), Reference(singly(rows)))


def test_an_uploaded_target_takes_the_stored_estimates(evaluated):
    rows = logged()
    table = pl.DataFrame(only(rows, "target_old", "target_new")).drop("reward", "propensity")
    answer = evaluated(only(rows), Experiment(STORED), target=table.unique(), baseline="old")
    assert_part(answer, Reference(singly(rows)))


@pytest.mark.parametrize("absent", ["0", "bb", "z"])
def test_an_action_that_is_absent_or_excluded_has_probability_zero(evaluated, absent):
    rows = [
        {"action": action, "propensity": 0.25, "reward": reward, "eligibility": eligibility}
        for action, reward, eligibility in (
            (absent, 1, "all"),
            ("c", 1, '{"exclude": ["c"]}'),
            ("a", 1, '{"candidates": ["b", "c"]}'),
            ("b", 0.3, '{"exclude": ["c"]}'),
            ("c", 0.15, "all"),
        )
    ]
    answer = evaluated(rows, Experiment(STORED, targets={"t": UNIFORM}))
    target = answer["targets"]["t"]
    assert_has(target["ipw"], {"estimate": (2 * 0.3 + 4 / 3 * 0.15) / 5})
    direct = 2 * (0.25 + 0.6 + 0.7) / 3 + 2 * (0.25 + 0.6) / 2 + (0.6 + 0.7) / 2
    assert_has(target["dr"], {"estimate": (direct + 2 * (0.3 - 0.6) + 4 / 3 * (0.15 - 0.7)) / 5})


@pytest.mark.parametrize("model", ["exposure", "position"])
def test_on_a_page_too_an_absent_action_has_probability_zero(evaluated, model):
    rows = [
        {"page": 1, "position": at + 1, "action": action, "propensity": 0.5, "reward": reward}
        | {"placements": [0.5, 0.5]}
        for at, (action, reward) in enumerate([("z", 1), ("b", 0.25)])
    ]
    stored = Experiment(STORED, targets={"t": RANKING})
    answer = evaluated(rows, stored, slate="page", click_model=model, position_weights=(1, 0.5))
    weight = {"exposure": 0.5 / 0.75, "position": 1 / 0.5}[model]  # the target shows c, then b
    assert_has(answer["targets"]["t"]["ipw"], {"estimate": weight * 0.25})


def served(pages, version="s-c", **more):
    """The service's export of some pages, each a text of actions, which logging showed surely."""
    common = {"time": datetime(2026, 5, 1, tzinfo=UTC), "context": "*", "version": version}
    common |= {"design": "ranking", "fallback": False, "eligibility": "all", "propensity": 1.0}
    rows = []
    for n, page in enumerate(pages):
        for at, action in enumerate(page):
            row = {"event_id": f"e{n}", "action": action, "reward": 0.5, **common, **more}
            row["estimate"] = ESTIMATES[action]
            if len(page) > 1:
                theta = (1.0, 0.5)[at]
                row |= {"position": at + 1, "slots": len(page), "position_weight": theta}
                row |= {"exposure": theta, "placements": [1.0 - at, 0.0 + at]}
            rows.append(row)
    return rows


@pytest.mark.parametrize(("version", "mass"), [("s-c", 2 / 3), ("s-old", None), ("old-c", None)])
def test_a_later_targets_uncovered_mass_needs_the_spec_and_context_of_the_time(
    evaluated, version, mass
):
    stored = Experiment(STORED, {"design": RANKING}, targets={"t": UNIFORM})
    answer = evaluated(served("cccc", version), stored)
    assert_has(answer["targets"]["t"], {"ipw": {"estimate": 0.5 / 3}})
    assert_has(answer["targets"]["t"]["diagnostics"], {"uncovered_mass": mass})
    assert ("contexts_changed" in codes(answer)) == (version == "s-old")


@pytest.mark.parametrize(
    ("model", "value", "mass"),
    [
        # Logging shows c and b. The target gives each action a third of each position.
        ("exposure", 0.5 * (0.5 / 1 + 0.5 / 0.5), 1 / 3),
        ("position", 0.5 * (1 / 3 + 1 / 3), 2 / 3),
    ],
)
def test_a_later_target_on_the_services_pages(evaluated, model, value, mass):
    slate = {"size": 2, "position_weights": [1.0, 0.5]}
    past = {"design": RANKING, "slate": slate}
    stored = Experiment(STORED, past, targets={"t": UNIFORM}, slate=slate)
    target = evaluated(served(["cb"] * 3), stored, click_model=model)["targets"]["t"]
    assert_has(target, {"ipw": {"estimate": value}, "diagnostics": {"uncovered_mass": mass}})


def test_a_later_target_on_whole_pages(evaluated):
    slate = {"size": 2, "position_weights": [1.0, 0.5]}
    stored = Experiment(STORED, {"design": UNIFORM, "slate": slate}, targets={"t": RANKING})
    rows = served(["cb", "bc", "ab", "cb"], propensity=1 / 3)
    target = evaluated(rows, stored, click_model="none")["targets"]["t"]
    assert_has(target["ipw"], {"estimate": (6 + 0 + 0 + 6) * (0.5 + 0.5) / 4})


@pytest.mark.parametrize("eligibility", ["unrecorded", "inline"])
def test_a_later_target_goes_without_the_rows_whose_eligible_actions_are_unknown(
    evaluated, eligibility
):
    rows = served("cccc")
    rows[0] |= {"eligibility": eligibility, "reward": 1}
    answer = evaluated(rows, Experiment(STORED, targets={"t": RANKING}))
    assert_has(answer, {"rows": 4, "targets": {"t": {"rows": 3, "ipw": {"estimate": 0.5}}}})


def test_a_logged_probability_stands_and_the_others_are_worked_out(evaluated):
    rows = served("cccc")
    for row, probability in zip(rows, (0.2, None, 0.6, None), strict=True):
        row["target_t"] = probability
    answer = evaluated(rows, Experiment(STORED, targets={"t": RANKING}))
    assert_has(answer["targets"]["t"]["ipw"], {"estimate": 0.5 * (0.2 + 1 + 0.6 + 1) / 4})


def test_each_row_takes_its_own_context_though_its_id_is_padded(evaluated):
    contexts = {"u1": {"a": 0.9, "b": 0.1}, "u2": {"a": 0.1, "b": 0.9}, "*": {"c": 0.5}}
    rows = [
        {"context": context, "action": action, "propensity": 0.5, "reward": reward}
        for context, action, reward in (
            (" u1", "a", 0.1),
            ("u2", "a", 1),
            ("u2", "b", 0.2),
            ("u3", "c", 0.4),
        )
    ]
    answer = evaluated(rows, Experiment(contexts, targets={"t": RANKING}))
    assert_has(answer["targets"]["t"]["ipw"], {"estimate": 2 * (0.1 + 0.2 + 0.4) / 4})


def test_a_context_that_has_lost_actions_fills_the_first_slots(evaluated):
    rows = [
        {"page": 1, "position": at + 1, "action": action, "propensity": 0.5, "reward": reward}
        for at, (action, reward) in enumerate([("b", 0.1), ("a", 0.2), ("c", 0.4)])
    ]
    stored = Experiment({"*": {"a": 0.2, "b": 0.3}}, targets={"t": RANKING})
    target = evaluated(rows, stored, slate="page")["targets"]["t"]
    assert_has(target["ipw"], {"estimate": 2 * (0.1 + 0.2)})


def test_a_row_with_no_eligible_action_costs_no_other_row(evaluated):
    lists = ('{"candidates": ["z"]}', '{"exclude": ["b"]}', "all")
    rows = [{"action": "a", "propensity": 0.5, "reward": 1, "eligibility": e} for e in lists]
    answer = evaluated(rows, Experiment(STORED, targets={"t": UNIFORM}), bad_rows="skip")
    assert_has(answer["targets"]["t"], {"rows": 2, "ipw": {"estimate": (1 + 2 / 3) / 2}})
