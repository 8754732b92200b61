"""Every number in an answer, under each option that moves one, against the reference."""

import pytest

import propensity
from tests.numbers.logs import (
    assert_has,
    assert_part,
    compared,
    evaluated,
    frame,
    in_files,
    logged,
    singly,
    unit,
)
from tests.numbers.reference import Reference

THREE = ("old", "new", "other")
PLAIN = {"baseline": "old", "horizon": 300}


def user(n):
    return unit(n * n)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"level": 0.8, "horizon": 500},
        {"level": 0.99, "looks": "many", "horizon": 50},
        {"looks": "one", "horizon": 2_000},
    ],
    ids=str,
)
@pytest.mark.parametrize("targets", [THREE[:2], THREE], ids=len)
def test_the_level_the_looks_and_the_number_of_targets(targets, options):
    rows = logged(targets=targets)
    answer = evaluated(rows, baseline="old", **options)
    assert_part(answer, Reference(singly(rows)), comparisons=len(targets) - 1, **options)
    assert_has(answer, {"level": 0.95, "horizon": 100_000, "skipped": 0} | options)


@pytest.mark.parametrize(
    ("earns", "options", "rewards"),
    [
        pytest.param(lambda r: r, {"reward_max": 7}, (0, 7), id="declared"),
        pytest.param(lambda r: r / 4, {"reward_max": 0.5}, (0, 0.5), id="declared below 1"),
        pytest.param(lambda r: r / 4, {}, (0, 1), id="at least 1"),
        pytest.param(lambda r: 1 + 3 * r, {}, (0, 4), id="seen"),
        pytest.param(lambda r: 5 * r - 2, {}, (-2, 3), id="both signs"),
        pytest.param(lambda r: 2 * r - 3, {}, (-3, 1), id="costs"),
        pytest.param(lambda r: -2 * r, {}, (-2, 1), id="costs that rise"),
    ],
)
def test_the_rewards_range(earns, options, rewards):
    rows = logged(earns=earns)
    answer = evaluated(rows, **PLAIN, **options)
    assert answer["reward_max"] == rewards[1]
    assert_part(answer, Reference(singly(rows), rewards), horizon=300)


@pytest.mark.parametrize("option", ["row_weight", "keep_probability"])
def test_a_thinned_log(option):
    def count(n):
        return (1, 2, 2.5)[n % 3]

    rows = logged(k=lambda n: count(n) if option == "row_weight" else 1 / count(n))
    rows = [row | {"count": count(n)} for n, row in enumerate(rows)]
    assert_part(evaluated(rows, **PLAIN, **{option: "k"}), Reference(singly(rows)), horizon=300)


@pytest.mark.parametrize(
    "lacking", [{"new": 0.1}, {"old": 0.2}, {"old": 0.05, "new": 0.15}], ids=str
)
@pytest.mark.parametrize("rewards", [(0, 1), (-1, 2)], ids=str)
def test_uncovered_mass_widens_every_estimator_and_difference(lacking, rewards):
    rows = logged(earns=lambda click: rewards[int(click)])
    for name, mass in lacking.items():
        for n, row in enumerate(rows):
            row[f"uncovered_{name}"] = 2 * mass * (n % 2)
            row[f"target_{name}"] *= 1 - row[f"uncovered_{name}"]
    answer = evaluated(rows, **PLAIN)
    assert_part(answer, Reference(singly(rows), rewards), horizon=300)
    for name, mass in lacking.items():
        assert_has(answer["targets"][name]["diagnostics"], {"uncovered_mass": mass})


def test_a_baseline_that_logging_half_missed_is_not_beaten():
    # The baseline earns 0.3 where it is seen, and up to 0.5 more elsewhere. The target earns 0.6.
    row = {"propensity": 1, "target_new": 1, "target_old": 0.5, "uncovered_old": 0.5}
    rows = [row | {"reward": int(n % 5 < 3)} for n in range(10_000)]
    found = evaluated(rows, baseline="old")["targets"]["new"]["versus_baseline"]
    margin = 1.96 * 0.5 * (0.6 * 0.4 / 10_000) ** 0.5
    assert found["interval"] == pytest.approx([0.3 - 0.5 - margin, 0.3 + margin], abs=2e-4)
    assert found["verdict"] == "undecided"


@pytest.mark.parametrize("thinned", [False, True])
@pytest.mark.parametrize("anonymous", [False, True])
def test_returning_users(thinned, anonymous):
    rows = logged(user=lambda n: None if anonymous and n % 4 == 0 else user(n))
    for n, row in enumerate(rows):
        row["reward"] *= 0.2 if user(n) < "c2" else 1
        row |= {"count": 1 + n % 2, "k": 1 + n % 2} if thinned else {}
    answer = evaluated(rows, **PLAIN, **{"row_weight": "k"} if thinned else {})
    assert_part(answer, Reference(singly(rows)), horizon=300)
    assert answer["units"] == len({row["user"] for row in rows} - {None})


def test_the_unit_may_be_any_column_or_the_row():
    rows = logged(user=user, shop=lambda n: unit(n % 12))
    for column in ("shop", "row"):
        reference = Reference([[row | {"user": row.get(column)}] for row in rows])
        assert_part(evaluated(rows, **PLAIN, unit=column), reference, horizon=300)


def test_what_logging_earned_against_the_baseline():
    rows = logged(400)
    ratio = evaluated(rows, baseline="old", level=0.9)["logging_versus_baseline"]
    reference = Reference(singly(rows))
    lift = reference.lift(None, "old", level=0.9)
    assert ratio["estimate"] == pytest.approx(1 + lift["estimate"])
    # Logging's own row that might have been missed is bounded more loosely than a target's.
    assert ratio["interval"] == pytest.approx([1 + end for end in lift["interval"]], rel=2e-3)


def mixed_log():
    return logged(
        120,
        THREE,
        user=user,
        device=lambda n: ("tv", "phone", "phone", None, "phone", "tv")[n % 6],
        time=lambda n: f"2026-05-0{(2, 1, 4)[n // 40]}T{n % 24:02}:00:00Z",
        spent=lambda n: 2.5 * (n % 7 < 3),
        liked=lambda n: 0.5 * (n % 5 == 0),
    )


@pytest.mark.parametrize("cuts", [(), (25, 41, 80)], ids=["one file", "four files"])
def test_segments_metrics_and_days(tmp_path, cuts):
    rows = mixed_log()
    options = PLAIN | {"by": "device", "metrics": ["spent", "liked"], "days": True}
    answer = propensity.evaluate(in_files(tmp_path, rows, *cuts), **options).to_dict()
    assert_part(answer, Reference(singly(rows)), horizon=300, comparisons=2)
    assert list(answer["segments"]) == ["phone", "tv", "(missing)"]
    for name, part in answer["segments"].items():
        own = [row for row in rows if (row["device"] or "(missing)") == name]
        assert_part(part, Reference(singly(own)), horizon=300, comparisons=2 * 3)
    for name, most in (("spent", 2.5), ("liked", 1)):
        reference = Reference(singly(rows), (0, most), name)
        part = answer["metrics"][name]
        assert_part(part, reference, ("ipw", "snipw"), horizon=300, comparisons=2 * 2)
    assert list(answer["cumulative"]) == ["2026-05-01", "2026-05-02", "2026-05-04"]
    for day, part in answer["cumulative"].items():
        so_far = [row for row in rows if row["time"][:10] <= day]
        assert_part(part, Reference(singly(so_far)), horizon=300, comparisons=2)


@pytest.mark.parametrize(
    ("options", "is_kept"),
    [
        ({"by": "device", "segment": "tv"}, lambda row: row["device"] == "tv"),
        ({"by": "device", "segment": "(missing)"}, lambda row: row["device"] is None),
        ({"by": "day", "segment": "2026-05-02"}, lambda row: "05-02" in row["time"]),
        ({"since": "2026-05-02T07:00:00+02:00"}, lambda row: row["time"] >= "2026-05-02T05"),
        ({"until": "2026-05-02T05:00:00"}, lambda row: row["time"] < "2026-05-02T05"),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_a_selection_of_rows(options, is_kept):
    rows = mixed_log()
    reference = Reference(singly(filter(is_kept, rows)))
    assert_part(evaluated(rows, **PLAIN, **options), reference, horizon=300, comparisons=2)


def test_segments_past_the_hundredth_are_pooled():
    rows = logged(400, shop=lambda n: f"s{n // 3}" if n < 300 else f"t{n // 2}")
    segments = evaluated(rows, **PLAIN, by="shop")["segments"]
    assert [part["rows"] for part in segments.values()] == [3] * 100 + [100]
    assert_part(segments["(other)"], Reference(singly(rows[300:])), horizon=300, comparisons=101)


@pytest.mark.parametrize("lacking", ["old", "new"])
def test_a_difference_is_on_the_rows_that_have_both_targets(tmp_path, lacking):
    rows = logged(200)
    early = [{k: v for k, v in row.items() if not k.endswith(lacking)} for row in rows[:60]]
    files = in_files(tmp_path, early + rows[60:], 60, 130)
    targets = propensity.evaluate(files, **PLAIN).to_dict()["targets"]
    shared = Reference(singly(rows[60:]))
    for name in ("old", "new"):
        own = shared if name == lacking else Reference(singly(rows))
        assert_has(targets[name], {"rows": len(own.slots), "snipw": own.value(name, "snipw")})
    for estimator, key in (("ipw", "versus_baseline"), ("snipw", "versus_baseline_snipw")):
        assert_has(targets["new"][key], compared(shared, "new", estimator, horizon=300))


@pytest.mark.parametrize("scale", [0.6, 0.97])
def test_a_target_that_is_never_above_the_baseline_may_still_be(scale):
    rows = [row | {"target_new": row["target_old"] * scale} for row in logged()]
    found = evaluated(rows, **PLAIN)["targets"]["new"]["versus_baseline"]
    expected = Reference(singly(rows)).difference("new", "old")
    assert_has(found, expected)


def test_a_row_of_weight_one_may_have_been_missed_where_all_weights_are_less():
    rows = [row | {"target_new": row["propensity"] * 0.5} for row in logged()]
    target, reference = evaluated(rows)["targets"]["new"], Reference(singly(rows))
    assert_has(target, {each: reference.value("new", each) for each in ("ipw", "snipw", "dr")})


def test_the_table_has_the_answers_numbers():
    rows = mixed_log()
    table = propensity.evaluate(frame(rows), **PLAIN, by="device").to_polars()
    (found,) = table.filter(target="new", segment="tv", estimator="dr").to_dicts()
    reference = Reference(singly(row for row in rows if row["device"] == "tv"))
    value, gap = reference.value("new", "dr"), compared(reference, "new", "dr", horizon=300)
    assert [found[key] for key in ("estimate", "stderr", "low", "high")] == pytest.approx(
        [value["estimate"], value["stderr"], *value["interval"]]
    )
    keys = ("difference", "difference_low", "difference_high", "anytime_low", "anytime_high")
    assert [found[key] for key in keys] == pytest.approx(
        [gap["estimate"], *gap["interval"], *gap["anytime_interval"]]
    )
