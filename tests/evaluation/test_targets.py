"""Targets from columns and from tables, with and without estimates."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from tests.support.files import as_csv, as_parquet, codes

LOG = "context,action,propensity,reward\nu,a,0.5,1\nu,b,0.25,1\nv,a,0.5,0\nv,c,0.125,1\n"
TARGET = "context,action,probability\nu,a,0.25\nu,b,0.75\nv,a,1\n"
VALUE = (0.5 + 3 + 0 + 0) / 4


def test_several_targets_and_their_differences_come_from_one_log(analyst):
    log = "propensity,reward,target_old,target_new\n0.5,1,0.5,1\n0.25,-2,0.25,0\n0.25,4,0.25,0.5\n"
    answer = analyst.evaluate(log, baseline="old")
    old, new = answer.targets.values()
    assert (answer.logging_value, answer.reward_max) == (1, 4)
    assert (old.ipw.estimate, old.versus_baseline, old.dr) == (1, None, None)
    assert (new.ipw.estimate, new.snipw.estimate) == pytest.approx((10 / 3, 10 / 4))
    assert new.versus_baseline.estimate == pytest.approx(7 / 3)
    assert new.versus_baseline.stderr == pytest.approx(stats.sem([1, 2, 4]))
    about = new.diagnostics
    assert (about.ess, about.mean_weight, about.max_weight) == pytest.approx((2, 4 / 3, 2))
    assert (about.uncovered_mass, about.rewarded_rows) == (None, 2)


def test_tables_give_what_dense_arrays_give_over_many_chunks(analyst):
    random = np.random.default_rng(0)
    users, items, rows = 50, 20, 150_000
    logging, old, new = random.dirichlet(np.ones(items), (3, users))
    estimates = random.random((users, items))
    x, a = random.integers(users, size=rows), random.integers(items, size=rows)
    r = random.normal(estimates[x, a])
    each_x, each_a = np.indices((users, items)).reshape(2, -1)
    keys = {"context": each_x, "action": each_a}
    answer = analyst.evaluate(
        as_parquet({"user_id": x, "item_id": a, "pscore": logging[x, a], "reward": r}),
        target=pl.DataFrame(keys | {"target_old": old.ravel(), "target_new": new.ravel()})
        .sample(fraction=1, shuffle=True, seed=0)
        .write_csv(),
        estimates=as_parquet(keys | {"estimate": estimates.ravel()}),
        baseline="old",
        unit="row",
    )
    w, found = new[x, a] / logging[x, a], answer.targets["new"]
    for estimate, terms in (
        (found.ipw, w * r),
        (found.dr, (new * estimates).sum(1)[x] + w * (r - estimates[x, a])),
        (found.versus_baseline, (new - old)[x, a] / logging[x, a] * r),
    ):
        assert (estimate.estimate, estimate.stderr) == pytest.approx(
            (terms.mean(), stats.sem(terms))
        )
    assert found.snipw.estimate == pytest.approx(np.average(r, weights=w))


def test_an_action_left_out_has_probability_zero_and_a_context_left_out_is_a_bad_row(analyst):
    assert analyst.ipw(LOG, target=TARGET) == VALUE
    longer = LOG + "w,a,0.5,1\n"
    assert analyst.bad_rows(longer, target=TARGET) == [(6, "context")]
    assert analyst.ipw(longer, target=TARGET + "*,a,1\n") == pytest.approx((4 * VALUE + 2) / 5)


def test_a_table_is_keyed_by_the_columns_that_it_shares_with_the_log(analyst):
    log = "position,item_id,propensity,click\n1,a,0.5,1\n2,a,0.5,1\n"
    target = "position,item_id,probability\n1,a,1\n2,a,0.25\n2,b,0.75\n"
    assert analyst.ipw(log, target=target) == (2 + 0.5) / 2
    assert analyst.ipw(log, target="action,probability\na,1\n") == 2
    lacking = analyst.refusal("missing_column", LOG, target=target)
    assert "'position', by which target is keyed" in lacking.detail


@pytest.mark.parametrize("name", ["", "Unnamed: 0", "...1", "_c0", "estimate"])
def test_an_index_or_an_estimate_is_no_key(analyst, name):
    log = f"{name},action,propensity,reward\n9,a,0.5,1\n"
    assert analyst.ipw(log, target=f"{name},action,probability\n0,a,0.25\n1,b,0.75\n") == 0.5


def test_a_column_that_the_log_lacks_is_ignored_with_a_warning(analyst):
    answer = analyst.evaluate(LOG, target="action,title,probability\na,Hat,1\n")
    assert codes(answer) == ["ignored_columns"]


@pytest.mark.parametrize(
    ("target", "code", "message"),
    [
        (TARGET + "u,a,0\n", "repeated_key", "line 5: context 'u', action 'a' is also on line 2"),
        (TARGET + "v,c,0.1\n", "probabilities_do_not_sum", "for context 'v' sum to 1.1"),
        (TARGET.replace("0.75", "0.74"), "probabilities_do_not_sum", "'u' sum to 0.99"),
        (TARGET + "v,c,-0.1\n", "bad_rows", "target, line 5, column 'probability': '-0.1'"),
        ("action,probability\nA,1\n", "no_overlap", "It has 'A' where the log has 'a', 'b', 'c'"),
        ("action,probability\n", "empty_file", "target has no rows"),
        ("context,a,b\nu,0.5,0.5\n", "missing_column", "target has no probability column"),
    ],
)
def test_a_faulty_target_table_is_refused_even_when_skipping(analyst, target, code, message):
    assert message in analyst.refusal(code, LOG, target=target, bad_rows="skip").detail


def test_rounded_probabilities_are_normalised(analyst):
    target = "action,probability\na,0.333\nb,0.333\nc,0.333\n"
    assert analyst.ipw(LOG, target=target) == pytest.approx((2 + 4 + 8) / 3 / 4)


def test_a_target_that_gives_every_logged_action_nothing_is_no_silent_zero(analyst):
    found = analyst.evaluate(LOG, target="action,probability\na,0\nz,1\n").targets["target"]
    assert (codes(found), found.ipw.interval, found.snipw) == (["no_overlap"], (0, 1), None)


@pytest.mark.parametrize(
    ("logged", "listed"), [("42", "0042"), ("42.0", "42"), ("1e+05", "100000"), ("hat", "Hat")]
)
def test_an_action_that_looks_misspelt_is_warned_of(analyst, logged, listed):
    log = f"action,propensity,reward\na,0.5,1\n{logged},0.5,1\n"
    target = f"action,probability\na,0.5\n{listed},0.5\n"
    (warning,) = analyst.evaluate(log, target=target).warnings
    assert f"the action '{listed}' where the log has '{logged}'" in warning.message
    # A log with both spellings has two actions, unless one is the other as a float.
    both = analyst.evaluate(log + f"{listed},0.5,1\n", target=target)
    assert codes(both) == ["lookalike_ids"] * (logged == "42.0")


def test_two_actions_that_differ_only_in_padding_are_not_merged_silently(analyst):
    log = as_parquet([{"action": action, "propensity": 0.5, "reward": 1} for action in ("a", " a")])
    assert codes(analyst.evaluate(log, target="action,probability\na,1\n")) == ["merged_ids"]


def test_an_action_with_no_estimate_takes_its_contexts_mean(analyst):
    estimates = "context,action,estimate\nu,a,0.2\nu,c,0.6\nv,a,0.5\n"
    found = analyst.evaluate(LOG, target=TARGET, estimates=estimates).targets["target"]
    direct_u = 0.25 * 0.2 + 0.75 * 0.4
    terms = [direct_u + 0.5 * 0.8, direct_u + 3 * 0.6, 0.5 - 2 * 0.5, 0.5]
    assert found.dr.estimate == pytest.approx(np.mean(terms))


@pytest.mark.parametrize(("estimate", "is_warned"), [(60, True), (-2, True), (-0.01, False)])
def test_estimates_in_another_unit_are_warned_of(analyst, estimate, is_warned):
    found = analyst.evaluate(LOG, target=TARGET, estimates=f"action,estimate\na,{estimate}\nb,1\n")
    assert ("estimates_out_of_range" in codes(found)) == is_warned


def test_estimates_that_serve_in_part_or_not_at_all_are_warned_of(analyst):
    def warned(log, context, **target):
        estimates = f"context,action,estimate\n{context},a,0.5\n"
        (found,) = analyst.evaluate(log, estimates=estimates, **target).targets.values()
        return codes(found)[0], found.dr is None

    assert warned(LOG, "u", target=TARGET) == ("partial_estimates", False)
    assert warned(LOG, "w", target=TARGET) == ("estimates_unused", True)
    assert warned("propensity,reward,target_t\n1,1,1\n", "u") == ("estimates_unused", True)
    analyst.refusal("no_overlap", LOG, target=TARGET, estimates="action,estimate\nz,0.5\n")


def test_a_target_must_be_given_once_and_the_baseline_must_be_one(analyst):
    analyst.refusal("no_target", LOG)
    twice = as_csv([{"action": "a", "propensity": 1, "reward": 1, "target_target": 1}])
    analyst.refusal("ambiguous_target", twice, target="action,probability\na,1\n")
    problem = analyst.refusal("unknown_baseline", LOG, target=TARGET, baseline="old")
    assert "use one of 'target'" in problem.detail
