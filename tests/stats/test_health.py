"""The checks on a log as a whole: each gives its fault's size, and spares a sound log."""

import numpy as np
import polars as pl
import pytest

from benchmarks.coverage import checks
from propensity.evaluation.result import Question, summarise
from propensity.evaluation.totals import Totals
from tests.stats.logs import arms, checked, evaluated, messages


def verdicts(target):
    return target.versus_baseline.verdict, target.versus_baseline_snipw.verdict


def test_wrong_propensities_are_found_where_the_mean_weight_is_1():
    """Of three actions said to be equally likely, `a` is taken half of the time."""
    actions = np.tile(["a", "a", "b", "c"], 2_000)
    log = pl.DataFrame({"action": actions, "reward": 1.0 * (actions == "b")}).with_columns(
        propensity=1 / 3, target_old=1 / 3, target_new=pl.Series([1 / 3, 1 / 3, 2 / 3, 0] * 2_000)
    )
    answer = evaluated(log, baseline="old")
    new = answer.targets["new"]
    assert (new.diagnostics.mean_weight, messages(new)) == (pytest.approx(1), {})
    assert "'a' was taken 1.5 times as often" in messages(answer)["wrong_propensities"]
    assert (new.versus_baseline.interval[0] > 0, verdicts(new)) == (True, ("undecided",) * 2)


def test_one_lucky_row_with_a_tiny_propensity_proves_nothing():
    log = arms({"old": 100, "new": 100}, 1_000)
    lucky = log.head(1).with_columns(action=pl.lit("rare"), propensity=1e-9, target_old=0.0)
    assert messages(evaluated(pl.concat([log, lucky]), baseline="old")) == {}


def test_an_action_that_the_log_never_has_is_named_with_its_share():
    log = arms({"sku0": 300, "sku1": 100}, 5_000).select("action", "reward", "propensity")

    def evaluate(first):
        table = {"action": [first, "sku1"], "target_old": [0.0, 1], "target_new": [0.04, 0.96]}
        return evaluated(log, target=pl.DataFrame(table), baseline="old").targets["new"]

    sound, misspelt = evaluate("sku0"), evaluate("sku0-v2")
    assert (sound.ipw.estimate, messages(sound)) == (pytest.approx(0.0216), {})
    assert misspelt.ipw.estimate == pytest.approx(0.0192)
    message = messages(misspelt)["unseen_actions"]
    assert message.startswith("4% of")
    assert "'sku0-v2'" in message
    assert misspelt.versus_baseline.interval[1] < 0
    assert verdicts(misspelt) == ("undecided",) * 2


@pytest.mark.parametrize(("promised", "is_short"), [(0.98, True), (0.93, False), (None, False)])
def test_what_logging_earned_is_held_to_its_promise(promised, is_short):
    """Four rows in five follow the baseline and earn 0.1, and the others 0.06."""
    rows = np.arange(25_000)
    follows = rows < 20_000
    rewards = rows % 100 < np.where(follows, 10, 6)
    totals = Totals.of(checked(np.ones(25_000), rewards, baseline=follows / 0.8), "old")
    answer = summarise(totals, Question(targets=["old"], baseline="old", min_value_ratio=promised))
    earned = answer.logging_versus_baseline
    margin = 1.96 * np.std(rewards - 0.92 * rewards * follows / 0.8) / np.sqrt(25_000) / 0.1
    assert earned.estimate == pytest.approx(0.92)
    assert earned.interval == pytest.approx((0.92 - margin, 0.92 + margin), abs=0.1 * margin)
    assert ("earned 92.0%" in messages(answer).get("low_logging_value", "")) == is_short


def test_a_voiding_warning_reaches_segments_and_metrics():
    log = arms({"old": 1_000, "new": 2_000}, 10_000, device="phone").with_columns(likes="reward")
    for propensity, verdict in ((0.5, "better"), (0.7, "undecided")):
        changed = log.with_columns(propensity=propensity)
        answer = evaluated(changed, baseline="old", by="device", metrics=["likes"])
        parts = answer, answer.segments["phone"], answer.metrics["likes"]
        assert {verdicts(part.targets["new"]) for part in parts} == {(verdict, verdict)}


@pytest.mark.parametrize(
    ("code", "case"), [(code, case) for code, cases in checks.CASES.items() for case in cases]
)
def test_each_check_fires_on_its_fault_alone(code, case):
    _, is_faulty = checks.CASES[code][case]
    assert abs(checks.study(code, case, 10) - is_faulty) <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize("code", ["wrong_propensities", "unseen_actions", "low_logging_value"])
def test_a_check_fires_on_at_most_one_sound_log_in_a_hundred(code):
    sound = [case for case, (_, is_faulty) in checks.CASES[code].items() if not is_faulty]
    assert max(checks.study(code, case, 300) for case in sound) <= 0.01
