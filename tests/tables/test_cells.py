"""Column names, numbers, ids, and the rows that are refused."""

import pytest

from tests.support.files import WRITERS, as_csv, as_parquet, as_xlsx, codes

HEADER = "propensity,reward,target_t\n"
GOOD = {"propensity": 0.5, "reward": 1, "target_t": 0.25}
# The number by which each format knows its first row.
FIRST = {"csv": 2, "tsv": 2, "xlsx": 2, "jsonl": 1, "json": 1, "parquet": 1}


@pytest.mark.parametrize(
    "names",
    [
        ("user_id", "item_id", "propensity_score", "click"),
        ("User ID", "itemId", "pscore", "Clicked"),
        ("customer.id", "ARM", "action_prob", "conversion"),
        ("segment", "product", "probability", "revenue"),
    ],
)
def test_common_names_need_no_mapping_and_the_answer_says_which_were_used(analyst, names):
    log, target = ",".join(names) + "\nu,a,0.5,1\n", "context,action,probability\nu,a,1\n"
    roles = ("context", "action", "propensity", "reward")
    unit = {} if names[0] == "segment" else {"unit": names[0]}
    used = analyst.evaluate(log, target=target).columns
    assert used == dict(zip(roles, names, strict=True)) | unit


def test_two_likely_columns_need_a_choice_unless_one_has_the_exact_name(analyst):
    log = "propensity,click,purchase,target_t\n0.5,1,0,0.25\n"
    detail = analyst.refusal("ambiguous_column", log).detail
    assert "'click', 'purchase'" in detail
    assert "reward=" in detail
    assert analyst.ipw(log, reward="Click") == 0.5
    assert analyst.ipw(log.replace("purchase", "reward")) == 0


def test_a_missing_column_is_told_with_those_that_there_are(analyst):
    problem = analyst.refusal("missing_column", "p,reward,target_t\n1,1,1\n")
    assert "propensity=" in problem.detail
    assert problem.extra["columns"] == ["p", "reward", "target_t"]
    assert "'won'" in analyst.refusal("missing_column", as_csv([GOOD]), reward="won").detail


@pytest.mark.parametrize("format_", WRITERS)
@pytest.mark.parametrize("propensity", [0, -0.1, float("nan"), None, 1.2, 1e-200])
def test_a_bad_propensity_is_refused_with_its_line_and_column(analyst, format_, propensity):
    log = WRITERS[format_]([GOOD, GOOD, GOOD | {"propensity": propensity}, GOOD])
    assert analyst.bad_rows(log) == [(FIRST[format_] + 2, "propensity")]


def test_float32_noise_above_one_is_accepted_as_one(analyst):
    assert analyst.ipw(HEADER + "1.0000001,1,1.0000001\n") == 1


def test_the_first_twenty_bad_rows_are_listed_and_the_rest_counted(analyst):
    problem = analyst.refusal("bad_rows", HEADER + "0.5,1,0.5\n1.2,1,0.5\n" * 25)
    assert [row["line"] for row in problem.extra["bad_rows"]] == list(range(3, 43, 2))
    assert problem.extra["count"] == 25
    assert "log, line 3, column 'propensity': '1.2' is not a propensity" in problem.detail
    assert problem.detail.endswith("and 5 more")


@pytest.mark.usefixtures("small_pieces")
def test_line_numbers_count_titles_blank_lines_and_line_breaks_in_cells(analyst):
    good, irregular, bad = "a,0.5,1,1\n" * 60, '\n"a\nb",0.5,1,1\n', "a,0,1,1\n"
    log = f"Title\n\nnote,{HEADER}{good}{bad}{irregular}{bad}{good}{irregular * 30}{good}{bad}"
    expected = [at for at, line in enumerate(log.splitlines(True), 1) if line == bad]
    assert analyst.bad_rows(log) == [(line, "propensity") for line in expected]


@pytest.mark.parametrize("rows", ["0.5,1\n", "0,5,1,1\n", "0.5,1\n0.5,1,1,1\n"])
def test_a_row_with_too_few_or_too_many_cells_is_bad(analyst, rows):
    assert analyst.bad_rows(HEADER + rows + "0.5,1,1\n")[0] == (2, None)


def test_a_short_row_is_not_hidden_by_another_that_ends_in_a_separator(analyst):
    log = "day,propensity,reward,target_t,count\n0.5,1,0.25,1\n7,0.5,1,0.25,1,\n"
    assert analyst.bad_rows(log) == [(2, None)]


def test_skipping_counts_each_bad_row_once_and_warns(analyst):
    answer = analyst.evaluate(HEADER + "0.5,1,0.25\n0,x,7\n0.5\n", bad_rows="skip")
    assert (answer.rows, answer.skipped, answer.targets["t"].ipw.estimate) == (1, 2, 0.5)
    assert codes(answer) == ["skipped_rows"]
    assert "2 of 3" in answer.warnings[0].message


def test_skipping_every_row_is_an_error(analyst):
    assert "no other row" in analyst.refusal("bad_rows", HEADER + "0,1,1\n", bad_rows="skip").detail


@pytest.mark.parametrize("format_", WRITERS)
@pytest.mark.parametrize("nothing", [None, float("nan"), "NA"])
def test_an_empty_reward_is_refused_unless_it_is_given_a_value(analyst, format_, nothing):
    log = WRITERS[format_]([GOOD, GOOD | {"reward": nothing}])
    assert "missing_reward=0" in analyst.refusal("bad_rows", log).detail
    answer = analyst.evaluate(log, missing_reward=0)
    assert (answer.rows, answer.logging_value, codes(answer)) == (2, 0.5, ["missing_rewards"])


@pytest.mark.parametrize("reward", ["inf", "1e999", "$5", "(5)", "1-2", "#DIV/0!"])
def test_a_reward_that_is_no_finite_number_is_never_taken_as_missing(analyst, reward):
    log = as_csv([GOOD | {"reward": reward}])
    assert analyst.bad_rows(log, missing_reward=0) == [(2, "reward")]


@pytest.mark.parametrize("write", [as_csv, as_xlsx])
@pytest.mark.parametrize(
    ("propensity", "reward", "value"),
    [
        ("0.5", "1,234.5", 1234.5),
        ("0.5", "1,234", 1234),
        ("0.5", "1.234", 1.234),
        ("0,5", "1.234,5", 1234.5),
        ("0,5", "1.234", 1234),
        ("0,5", "1,234", 1.234),
        ("0,5", "1\u202f234,5", 1234.5),
        ("0.5", "−2", -2),
        ("0,5", "12,5 %", 0.125),
        ("0,5", "WAHR", 1),
    ],
)
def test_the_files_other_numbers_settle_the_decimal_mark(analyst, write, propensity, reward, value):
    log = write([{"propensity": propensity, "reward": reward, "target_t": "1"}])
    assert analyst.evaluate(log).logging_value == value


def test_a_decimal_mark_that_nothing_settles_needs_a_choice(analyst):
    log = "propensity;reward;target_t\n1;1,234;1\n"
    assert "decimal=point or decimal=comma" in analyst.refusal("bad_rows", log).detail
    assert analyst.ipw(log, decimal="point") == 1234
    assert analyst.ipw(log, decimal="comma") == 1.234


def test_a_workbooks_true_numbers_are_exact_whatever_its_text_cells_use(analyst):
    for number in (1.234, 1e-12 / 4):
        log = as_xlsx([{"propensity": "0,5", "reward": number, "target_t": 1}])
        assert analyst.evaluate(log, decimal="comma").logging_value == number


@pytest.mark.parametrize("format_", ["csv", "jsonl"])
def test_a_fraction_after_a_hundred_thousand_integers_is_read(analyst, format_):
    whole = {"propensity": 1, "reward": 0, "target_t": 1}
    log = WRITERS[format_]([whole] * 100_000 + [dict.fromkeys(whole, 0.5)])
    assert analyst.ipw(log) == pytest.approx(0.5 / 100_001)


@pytest.mark.parametrize("format_", WRITERS)
def test_ids_are_text(analyst, format_):
    actions = {"0042": (0.5, 1), "42": (0.125, 10), "NA": (0.375, 100)}
    log = [{"action": a, "propensity": 0.5, "reward": r} for a, (_, r) in actions.items()]
    target = [{"action": a, "probability": t} for a, (t, _) in actions.items()]
    answer = analyst.evaluate(WRITERS[format_](log), target=WRITERS[format_](target))
    assert answer.targets["target"].ipw.estimate == pytest.approx((1 + 2.5 + 75) / 3)
    assert answer.warnings == []


@pytest.mark.parametrize(
    ("format_", "id_"),
    [
        *((format_, 42) for format_ in WRITERS),
        ("parquet", 42.0),  # as pandas leaves integers once one was missing
        ("parquet", 2**63 - 1),
        ("jsonl", 10**30 + 1),
        ("xlsx", 123456789012345),
    ],
)
def test_an_integer_id_matches_the_same_id_in_a_csv(analyst, format_, id_):
    log = WRITERS[format_]([{"action": id_, "propensity": 1, "reward": 1}])
    target = f"action,probability\n{int(id_)},0.75\n{int(id_) - 1},0.25\n"
    assert analyst.ipw(log, target=target) == 0.75


@pytest.mark.parametrize("id_", [None, "", "x" * 513])
def test_an_id_that_is_empty_or_too_long_is_bad(analyst, id_):
    log = as_parquet([{"action": a, "propensity": 1, "reward": 1} for a in ("a", id_)])
    assert analyst.bad_rows(log, target="action,probability\na,1\n") == [(2, "action")]


def test_a_column_that_is_only_called_like_a_target_is_told_so(analyst):
    log = as_csv([GOOD | {"target_url": "/home"}])
    assert "rename the column" in analyst.refusal("bad_rows", log).detail
