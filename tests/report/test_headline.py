"""What a result says first, for answers written by hand."""

import io
import json
import re

import pytest
from rich.console import Console

from app.commands.printing import print_table
from propensity.evaluation.answers import Evaluation
from propensity.report.comparisons import Assessment
from propensity.report.headline import headline, points
from propensity.report.page import fragment, render
from propensity.report.view import summary, view

VOIDING = {"code": "wrong_propensities", "message": "The propensities are wrong.", "voids": True}
DIAGNOSTICS = dict.fromkeys(("ess", "mean_weight", "max_weight", "uncovered_mass")) | {
    "rewarded_rows": 0,
    "weight_histogram": [],
}


def difference(estimate, low, high, **changes):
    """From a lift over a baseline worth 0.1. Only the verdict's interval is the one given."""
    other = (-9, 9)
    return {
        "estimate": estimate / 10,
        "stderr": 0.002,
        "interval": other,
        "anytime_interval": other,
        "verdict_interval": (low / 10, high / 10),
        "lift": {"estimate": estimate, "interval": other, "verdict_interval": (low, high)},
        "verdict": "better" if low > 0 else "worse" if high < 0 else "undecided",
    } | changes


BETTER, WORSE = difference(0.063, 0.019, 0.108), difference(-0.04, -0.07, -0.01)
UNCLEAR = difference(0.012, -0.03, 0.054)


def part(**differences):
    def target(gap):
        value = 0.1 + (gap["estimate"] if gap else 0)
        ipw = {"estimate": value, "stderr": 0.005, "interval": (value - 0.011, value + 0.011)}
        known = {"rows": 1000, "ipw": ipw, "snipw": None, "dr": None, "versus_baseline": gap}
        return known | {"diagnostics": DIAGNOSTICS, "warnings": []}

    targets = {name: target(gap) for name, gap in ({"old": None} | differences).items()}
    return {"rows": 1000, "decisions": 1000, "logging_value": 0.098, "targets": targets}


def answer(differences, **changes):
    usual = {"skipped": 0, "level": 0.95, "looks": "many", "baseline": "old", "reward_max": 1}
    usual |= {"columns": {"reward": "click"}, "warnings": []}
    return Evaluation.model_validate(part(**differences) | usual | changes)


def answers_to(evaluation):
    return {point.question: point for point in points(Assessment(evaluation, "ipw"))}


@pytest.mark.parametrize(
    ("evaluation", "sentence", "stop"),
    [
        (answer({"new": BETTER}), "new is better than old: +6.3% clicks (+1.9% to +10.8%)", "Yes"),
        (answer({"new": WORSE}), "new is worse than old: −4.0% clicks (−7.0% to −1.0%)", "Yes"),
        (
            answer({"new": BETTER}, looks="one"),
            "new is better than old: +6.3% clicks (+1.9% to +10.8%)",
            "If this is your only look",
        ),
        (
            answer({"new": BETTER | {"lift": None}}, by="device", segment="mobile"),
            "new is better than old: +0.0063 clicks a decision (+0.0019 to +0.0108)",
            "Not on this alone",
        ),
        (
            answer({"new": UNCLEAR | {"needed": {"decisions": 9123, "days": 9}}}),
            "Too early to say: about 9 more days",
            "Not yet",
        ),
        (
            answer({"new": UNCLEAR | {"needed": {"decisions": 9123, "days": None}}}),
            "Too early to say: about 9,100 more decisions",
            "Not yet",
        ),
        (
            answer({"bad": WORSE, "new": UNCLEAR}),
            "Too early to say: new is at +1.2% clicks (−3.0% to +5.4%) against old",
            "Not yet",
        ),
        (
            answer({"new": UNCLEAR}, looks="one"),
            "new is not clearly different from old: +1.2% clicks (−3.0% to +5.4%)",
            "Not if you need a winner",
        ),
        (
            answer({"a": BETTER, "b": difference(0.08, 0.05, 0.11), "c": difference(1, -1, 3)}),
            "b is better than old: +8.0% clicks (+5.0% to +11.0%), the most of 2 better targets",
            "Yes",
        ),
        (
            answer({"a": difference(-0.2, -0.25, -0.15), "b": WORSE}),
            "All 2 targets are worse than old; b comes nearest: −4.0% clicks (−7.0% to −1.0%)",
            "Yes",
        ),
        (
            answer({"new": BETTER | {"verdict": "undecided"}}, warnings=[VOIDING]),
            "No verdict on new against old: a warning voids the comparison",
            "No",
        ),
        (answer({}), "old would earn 0.100 clicks a decision (0.089 to 0.111)", None),
        (
            answer({}, warnings=[VOIDING]),
            "The estimate of old cannot be trusted: a warning voids it",
            None,
        ),
        (answer({}, targets={}), "There is no target to evaluate", None),
        (answer({}, rows=0, decisions=0), "There are no decisions to evaluate", None),
    ],
)
def test_every_view_leads_with_the_same_sentence(evaluation, sentence, stop):
    assert headline(evaluation) == sentence
    point = answers_to(evaluation).get("Safe to stop now?")
    assert (point and point.answer) == stop

    print_table(evaluation, Console(file=(terminal := io.StringIO()), width=40))
    assert terminal.getvalue().startswith(f"{sentence}\n")
    assert json.loads(summary(evaluation))["headline"] == sentence
    assert json.loads(view(evaluation))["results"]["ipw"]["headline"] == sentence
    for html in (render(evaluation, ["log.csv"]), fragment(evaluation)):
        assert re.sub("<.*?>", "", re.search("<h2.*?</h2>", html)[0]) == sentence


def test_the_sentence_follows_the_estimator():
    evaluation = answer({"new": BETTER})
    new = evaluation.targets["new"]
    new.versus_baseline_dr = answer({"new": WORSE}).targets["new"].versus_baseline
    assert headline(evaluation, "dr").startswith("new is worse than old: −4.0%")
    assert headline(evaluation, "snipw") == "The log gives no SNIPW estimate"


def test_a_winner_that_is_worse_somewhere_says_so_at_once():
    segments = {"mobile": part(new=BETTER), "tablet": part(new=WORSE), "tv": part(new=UNCLEAR)}
    ratio = {"estimate": 0.98, "interval": (0.961, 1.002)}
    changes = {"by": "device", "segments": segments, "logging_versus_baseline": ratio}
    evaluation = answer({"new": BETTER}, metrics={"revenue": part(new=WORSE)}, **changes)
    found = answers_to(evaluation)
    assert found["Before you ship"].answer == "Worse on revenue and tablet"
    assert "−4.0% clicks where device is tablet (−7.0% to −1.0%)" in found["Before you ship"].reason
    assert found["Logging earned"].answer == "98.0% of old"
    assert json.loads(summary(evaluation))["cautions"] == ["Worse on revenue and tablet"]
    assert "Before you ship" not in answers_to(answer({"new": BETTER}))


def lines_printed(evaluation):
    print_table(evaluation, Console(file=(terminal := io.StringIO())))
    return terminal.getvalue().splitlines()


def test_the_terminal_puts_a_voiding_warning_under_the_sentence():
    lines = lines_printed(answer({"new": BETTER | {"verdict": "undecided"}}, warnings=[VOIDING]))
    assert [at for at, line in enumerate(lines) if VOIDING["message"] in line] == [2]


def test_a_missing_lift_is_explained():
    for gap, times in ((BETTER, 0), (BETTER | {"lift": None}, 1)):
        evaluation = answer({"new": gap})
        for text in (fragment(evaluation), " ".join(lines_printed(evaluation))):
            assert text.count("old may earn next to nothing") == times


def test_a_count_of_users_that_is_not_exact_says_so():
    for units, phrase in ((4096, "· 4,096 users"), (4100, "· about 4,100 users")):
        assert phrase in fragment(answer({"new": BETTER}, units=units, columns={"unit": "user"}))


def test_the_terminal_lists_metrics_and_segments_as_plain_text():
    segments = {"\x1b[2Jmobile": part(new=BETTER), "tablet": part(new=WORSE)}
    metrics = {"revenue": part(new=UNCLEAR)}
    evaluation = answer({"new": BETTER}, by="device", segments=segments, metrics=metrics)
    terminal = io.TextIOWrapper(raw := io.BytesIO(), "ascii", write_through=True)
    print_table(evaluation, Console(file=terminal, markup=False))
    text = " ".join(raw.getvalue().decode().split())
    assert "revenue new undecided +1.2% -3.0% to +5.4%" in text
    assert r"\x1b[2Jmobile new better +6.3% +1.9% to +10.8%" in text
    assert "tablet new worse -4.0% -7.0% to -1.0%" in text


def test_a_verdict_is_dated_from_the_day_since_which_it_has_held():
    gaps = (BETTER, UNCLEAR, BETTER, BETTER)
    days = {f"2026-05-0{day}": part(new=gap) for day, gap in enumerate(gaps, 1)}
    assert "Better since 3 May" in fragment(answer({"new": BETTER}, cumulative=days))
    assert "Better since" not in fragment(answer({"new": BETTER}, cumulative=days, looks="one"))


def test_fitted_position_weights_have_their_interval():
    weights = {"used": [1, 0.6, 0.5], "fitted": [1, 0.4, None], "stderr": [0, 0.05, None]}
    html = fragment(answer({"new": BETTER}, click_model="exposure", position_weights=weights))
    assert "0.302 to 0.498" in html  # 0.4 ± 1.96 × 0.05
    assert "never mixed" in html
