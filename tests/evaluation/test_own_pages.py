"""The service's own pages, from its archive and from its exports."""

import io

import numpy as np
import polars as pl
import pytest

from tests.support.api import Slot, ok, problem

ESTIMATES = {"a": 0.5, "b": 0.4, "c": 0.3, "d": 0.2}
SCORES = {"v2": {"a": 3, "b": 1, "c": 4, "d": 2}, "v3": {"a": 2, "b": 1, "c": 3, "d": 4}}
PAGES = {"old": "abc", "new": "cad", "again": "cad", "late": "dca"}
TARGETS = {"old": {"kind": "ranking"}, "new": {"kind": "ranking", "scores": "v2"}}
LATER = {"again": TARGETS["new"], "late": {"kind": "ranking", "scores": "v3"}}
THETA = [1, 0.5, 0.25]


def served(client, name, design):
    """Pages of three and of two, with `a` and `c` always clicked. Later it gains two targets."""
    spec = {"slate": {"size": 3, "position_weights": THETA}, "design": {"kind": design}}
    slot = Slot(client, name).put(window=0.01, targets=TARGETS, reward={"default": 0.5}, **spec)
    slot.put_context("u1", ESTIMATES, scores=SCORES)
    slot.act_batch([{"event_id": f"e{n}", "size": 3 - (n % 4 == 0)} for n in range(60)])
    slot.wait_until_closed()
    return slot.put(targets=TARGETS | LATER, **spec), slot.log()


@pytest.fixture(scope="module")
def on_policy(service):
    with service.client() as client:
        yield served(client, "own-pages-on-policy", "on_policy")


@pytest.fixture(scope="module")
def neyman(service):
    with service.client() as client:
        yield served(client, "own-pages-neyman", "neyman")


def expected(log, name, model, theta=THETA):
    """The mean of the pages' terms, from the target's page and logging's placements alone."""
    terms = []
    for (_,), page in log.group_by("event_id"):
        shown, wanted = "".join(page["action"]), PAGES[name][: page.height]
        weights = []
        for at, (action, placements) in enumerate(page["action", "placements"].rows()):
            exposure = theta[wanted.index(action)] if action in wanted else 0
            weights.append(
                {
                    "exposure": exposure / np.dot(placements, theta[: page.height]),
                    "position": (wanted[at] == action) / placements[at],
                    "none": (wanted == shown) / 0.5,
                }[model]
            )
        terms.append(np.dot(weights, page["reward"]))
    return np.mean(terms)


def evaluated(slot, **options):
    return ok(slot.client.get(f"{slot.path}/evaluation", params=options))


def values(answer, *names):
    return [answer["targets"][name]["ipw"]["estimate"] for name in names]


@pytest.mark.parametrize("model", ["exposure", "position"])
@pytest.mark.parametrize("theta", [None, [1, 0.9, 0.1]])
def test_logged_and_later_targets_under_any_weights(neyman, model, theta):
    slot, log = neyman
    options = {"position_weights": ",".join(map(str, theta))} if theta else {}
    answer = evaluated(slot, click_model=model, **options)
    assert (answer["rows"], answer["decisions"], answer["click_model"]) == (165, 60, model)
    truths = [expected(log, name, model, theta or THETA) for name in PAGES]
    assert values(answer, *PAGES) == pytest.approx(truths)
    new, again = (answer["targets"][name] for name in ("new", "again"))
    assert again["dr"]["estimate"] == pytest.approx(new["dr"]["estimate"])
    assert again["diagnostics"]["uncovered_mass"] == pytest.approx(
        new["diagnostics"]["uncovered_mass"]
    )


def test_the_uncovered_mass_depends_on_the_click_model(on_policy):
    slot, _ = on_policy

    def uncovered(model):
        return evaluated(slot, click_model=model)["targets"]["late"]["diagnostics"][
            "uncovered_mass"
        ]

    # Logging shows abc or cad, or their first two. `late` is dca, with every slot out of place,
    # but only on a page of two is d never shown at all.
    assert uncovered("position") == pytest.approx(1)
    assert 0 < uncovered("exposure") < 1 / 4


def test_whole_pages_are_weighed_only_where_logging_showed_them(on_policy, neyman):
    slot, log = on_policy
    answer = evaluated(slot, click_model="none")
    names = ("old", "new", "again")
    assert values(answer, *names) == pytest.approx([expected(log, n, "none") for n in names])
    assert answer["targets"]["late"]["ipw"] is None
    assert "unsupported_click_model" in [found["code"] for found in answer["warnings"]]
    slot, _ = neyman
    refused = slot.client.get(f"{slot.path}/evaluation?click_model=none")
    assert "on_policy" in problem(refused, 422, "unsupported_click_model")


@pytest.mark.parametrize("format_", ["csv", "jsonl", "parquet"])
def test_an_export_needs_no_option(neyman, format_):
    slot, log = neyman
    answer = ok(slot.client.post("/evaluate", content=slot.export(format_)))
    assert (answer["decisions"], answer["click_model"], answer["looks"]) == (60, "exposure", "one")
    assert values(answer, *TARGETS) == pytest.approx(
        [expected(log, n, "exposure") for n in TARGETS]
    )
    assert "repeated_event_ids" not in [found["code"] for found in answer["warnings"]]


def test_an_export_may_be_shuffled_or_given_twice_but_not_cut(neyman, analyst):
    _, log = neyman

    def parquet(rows):
        rows.write_parquet(file := io.BytesIO())
        return file.getvalue()

    shuffled = log.sample(fraction=1, shuffle=True, seed=0)
    answer = analyst.evaluate(parquet(shuffled), parquet(log[:100]), parquet(log[100:]))
    assert answer.decisions == 120
    assert answer.targets["new"].ipw.estimate == pytest.approx(expected(log, "new", "exposure"))
    cut = parquet(log.filter((pl.col("event_id") != "e1") | (pl.col("position") != 2)))
    assert "lacks some of its slots" in analyst.refusal("bad_rows", cut).detail
    assert analyst.evaluate(cut, bad_rows="skip").decisions == 59


def test_single_decisions_and_pages_share_a_log_and_a_deleted_context_breaks_nothing(slot, client):
    spec = {"window": 0.01, "design": {"kind": "uniform"}, "reward": {"default": 1}}
    every = {"all": {"kind": "uniform"}}
    slot.put(targets=every, **spec)
    for context in ("u1", "u2"):
        slot.put_context(context, ESTIMATES)
    slot.act_batch([{}, {"context": "u2"}])
    slot.put(targets=every, slate={"size": 3}, **spec)
    slot.act_batch([{}, {"context": "u2"}, {"estimates": ESTIMATES}])
    slot.wait_until_closed()
    slot.put(targets=every | {"late": every["all"]}, slate={"size": 3}, **spec)
    ok(client.delete(slot.context_path("u2")))
    answer = evaluated(slot)
    assert (answer["decisions"], answer["skipped"]) == (5, 0)
    assert values(answer, "all", "late") == pytest.approx([(2 + 3 * 3) / 5, (1 + 3) / 2])
    assert "partial_target" in [found["code"] for found in answer["targets"]["late"]["warnings"]]


@pytest.mark.parametrize("slate", [None, {"size": 2}])
def test_an_inline_experiment_that_gains_a_target_goes_on_serving_the_old_one(slot, client, slate):
    spec = {"window": 0.01, "design": {"kind": "uniform"}, "reward": {"default": 1}, "slate": slate}
    old, new = {"old": {"kind": "uniform"}}, {"new": {"kind": "ranking"}}
    request, slots = {"context": None, "estimates": ESTIMATES}, slate["size"] if slate else 1
    slot.put(targets=old, **spec).act_batch([request] * 3)
    slot.put(targets=old | new, baseline="old", **spec).wait_until_closed()
    answer = evaluated(slot)
    assert (values(answer, "old"), answer["targets"]["new"]["ipw"]) == ([slots], None)
    slot.act_batch([request] * 20)
    slot.wait_until_closed()
    export = client.post("/evaluate", params={"experiment": slot.name}, content=slot.export())
    later = slot.log().drop_nulls("target_new")
    weights = later["exposure_new"] / later["exposure"] if slate else later["target_new"] * 4
    for answer in (evaluated(slot), ok(export)):
        assert (answer["decisions"], answer["targets"]["new"]["rows"]) == (23, 20 * slots)
        assert values(answer, "old", "new") == pytest.approx([slots, weights.sum() / 20])
        assert "partial_target" in [found["code"] for found in answer["targets"]["new"]["warnings"]]
