"""Files reduced apart, in any order and through pickling, give the answer of one pass."""

import pickle
from dataclasses import replace
from datetime import UTC, datetime
from itertools import permutations

import numpy as np
import polars as pl
import pytest

from propensity.evaluation import event_ids
from propensity.evaluation.evaluate import Reduction, conclude, merge, reduce_log
from propensity.evaluation.options import EvaluationOptions
from propensity.model.errors import Problem
from propensity.model.limits import Limits
from propensity.tables.source import Notice
from tests.evaluation.experiment import Experiment
from tests.support.files import as_csv, as_parquet, codes, warning

OWN = {"context": "u", "action": "a", "version": "s-c", "eligibility": "all", "propensity": 0.5}


def reduced(analyst, sources, options, **arguments):
    part = reduce_log(sources, options, scratch=analyst.scratch, limits=Limits(), **arguments)
    return pickle.loads(pickle.dumps(part))


def leaves(value):
    if isinstance(value, dict):
        return [leaf for key in sorted(value) for leaf in (key, *leaves(value[key]))]
    if isinstance(value, list | tuple):
        return [leaf for item in value for leaf in leaves(item)]
    return [value]


def own_file(analyst, *rows):
    rows = [
        OWN | {"event_id": str(n), "reward": 1, "target_t": 1} | row for n, row in enumerate(rows)
    ]
    return replace(analyst.source(as_parquet(rows), "the log"), is_internal=True)


def test_the_sum_of_files_is_the_whole(analyst):
    random = np.random.default_rng(0)

    def file(name, actions, users):
        rows = {
            "event_id": random.integers(2_000, size=300),
            "user": random.choice(users, 300),
            "action": random.choice(actions, 300),
            "device": random.choice(["phone", "desk"], 300),
            "propensity": random.choice([0.25, 0], 300, p=[0.99, 0.01]),
            "reward": random.integers(2, size=300),
            "revenue": random.random(300),
        }
        return analyst.source(pl.DataFrame(rows).write_csv(), name)

    sources = [
        file("a", ["x", "Y"], ["1", "5"]),
        file("b", ["y", "Z"], ["2.0"]),
        file("c", ["x"], ["2"]),
    ]
    table = "user,action,target_old,target_new\n1,x,1,0\n1,y,0,1\n2,z,1,1\n*,x,0.5,0\n*,w,0.5,1\n"
    options = EvaluationOptions(baseline="old", by="device", metrics="revenue", bad_rows="skip")
    tables = {"target": analyst.source(table, "target")}
    whole = conclude(reduced(analyst, sources, options, **tables), options)
    expected = {"fallback_rows", "lookalike_ids", "repeated_event_ids", "skipped_rows"}
    assert expected <= set(codes(whole))
    assert "unseen_actions" in codes(whole.targets["new"])
    parts = [reduced(analyst, [source], options, **tables) for source in sources]
    totals = [sum(order, Reduction()) for order in permutations(parts)]
    for total in (*totals, merge(parts, analyst.scratch)):
        found = conclude(total, options).model_dump()
        assert leaves(found) == pytest.approx(leaves(whole.model_dump()))


def test_files_that_disagree_are_refused_once_they_meet(analyst):
    options = EvaluationOptions()
    logs = (f"propensity,target_t,{name}\n1,1,1\n" for name in ("click", "revenue"))
    one, other = (reduced(analyst, [analyst.source(log, "log")], options) for log in logs)
    with pytest.raises(Problem, match="different meanings"):
        conclude(one + other, options)


def test_an_older_file_of_the_services_may_lack_what_a_newer_has(analyst):
    newer = {"event_id": "n", "reward": 0, "user": "x", "attribute_device": "tv", "metric_paid": 3}
    sources = [own_file(analyst, {}), own_file(analyst, newer, newer | {"metric_paid": None})]
    options = EvaluationOptions(by="device", unit="user", metrics="paid")
    old, new = (reduced(analyst, [source], options) for source in sources)
    answer = conclude(old + new, options)
    assert {name: part.rows for name, part in answer.segments.items()} == {"tv": 2, "(missing)": 1}
    assert (answer.metrics["paid"].rows, answer.metrics["paid"].targets["t"].ipw.estimate) == (1, 6)
    assert (answer.looks, answer.groupings, answer.columns["unit"]) == ("many", ["device"], "user")
    for name in ("by", "unit", "metrics"):
        one = EvaluationOptions(**{name: getattr(options, name)})
        with pytest.raises(Problem, match=f"for {name}="):
            conclude(reduced(analyst, sources[:1], one), one)
    assert conclude(reduced(analyst, [], options), options).rows == 0


def test_only_a_reduction_that_read_stored_contexts_says_so(analyst):
    sources = [own_file(analyst, {})]
    for name, expected in (("t", False), ("later", True)):
        stored = Experiment({"u": {"a": 1}}, targets={name: {"kind": "uniform"}})
        assert (
            reduced(analyst, sources, EvaluationOptions(), stored=stored).used_contexts == expected
        )


def test_outages_are_left_out_on_request(analyst):
    def at(hour):
        return datetime(2026, 1, 1, hour, tzinfo=UTC)

    sources = [own_file(analyst, *({"time": at(hour), "reward": hour} for hour in range(8)))]
    outages, notices = (
        [(at(5), at(6)), (at(1), at(4)), (at(2), at(3))],
        [Notice(code="outage", message="")],
    )

    def answer(**options):
        options = EvaluationOptions(**options)
        return conclude(
            reduced(analyst, sources, options, outages=outages), options, notices=notices
        )

    assert (answer().rows, codes(answer())) == (8, ["outage"])
    skipping = answer(outages="skip")
    assert (skipping.logging_value, skipping.skipped) == ((0 + 4 + 6 + 7) / 4, 4)
    assert codes(skipping) == ["outages_skipped"]


@pytest.mark.parametrize("distinct", [1, 5_000, 4 * 10**9, 10**12])
@pytest.mark.parametrize("run_length", [7_000, 10**6])
def test_repeats_are_counted_exactly_through_the_disk(tmp_path, monkeypatch, distinct, run_length):
    monkeypatch.setattr(event_ids, "RUN_LENGTH", run_length)
    ids = np.random.default_rng(0).integers(distinct, size=250_000)
    total = event_ids.EventIds()
    for file in np.array_split(ids, 3 if run_length < 10**6 else 70):
        collector = event_ids.EventIdCollector(tmp_path)
        for chunk in np.array_split(file, 9 if run_length < 10**6 else 1):
            collector.add(pl.Series(chunk).cast(pl.String))
        total += collector.collected()
    expected = len(ids) - len(np.unique(ids))
    assert (total.repeats(), pickle.loads(pickle.dumps(total)).repeats()) == (expected, expected)


def test_hashes_that_share_only_their_low_half_are_no_repeat():
    hashes = np.array([7, 7 + 2**32, 9, 9, 11], np.uint64)
    assert event_ids.EventIds((np.sort(hashes),)).repeats() == 1


@pytest.mark.parametrize(("column", "units"), [("user_id", 1), ("country", 2)])
def test_na_in_a_csv_is_no_user_but_may_be_a_country(analyst, column, units):
    rows = [
        {column: name, "propensity": 0.5, "reward": n % 2, "target_t": 0.5}
        for n, name in enumerate(["NA", "DE", "DE"] * 20)
    ]
    options = EvaluationOptions(unit=column)
    assert (
        reduced(analyst, [analyst.source(as_csv(rows), "log")], options).totals.units.value == units
    )


def test_the_services_own_repeats_come_from_a_sample(analyst, monkeypatch):
    monkeypatch.setattr(event_ids, "SAMPLE_SIZE", 1_000)
    options = EvaluationOptions()

    def message(*files):
        parts = [[own_file(analyst, *({"event_id": str(n)} for n in ids))] for ids in files]
        total = sum((reduced(analyst, part, options) for part in parts), Reduction())
        return warning(conclude(total, options), "repeated_event_ids").message

    assert "event id: 100." in message(range(600), range(500, 1_000))
    about = message(range(4_000), range(2_000, 6_000)).partition("event id, about: ")[2]
    assert int(about.partition(".")[0].replace(",", "")) == pytest.approx(2_000, rel=0.15)


def test_ids_hashed_by_another_version_are_not_mixed():
    with pytest.raises(Problem, match="versions of Polars"):
        event_ids.EventIds(hash_kind=1) + event_ids.EventIds(hash_kind=2)


def test_estimates_are_those_of_vw_estimators(analyst):
    from estimators.bandits import ips, snips

    random, theirs = np.random.default_rng(0), {"ipw": ips.Estimator(), "snipw": snips.Estimator()}
    rows = [
        {"propensity": p, "reward": r, "target_t": t}
        for p, r, t in random.uniform(0.05, 1, (200, 3)).tolist()
    ]
    found = analyst.evaluate(as_csv(rows[:50]), as_parquet(rows[50:])).targets["t"]
    for name, estimator in theirs.items():
        for row in rows:
            estimator.add_example(*row.values())
        assert getattr(found, name).estimate == pytest.approx(estimator.get(), rel=1e-12)
