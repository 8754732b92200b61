"""Pages in a user's log, against sums worked out from dense arrays."""

from itertools import permutations

import numpy as np
import polars as pl
import pytest
from scipy import stats

from propensity.tables import grouping
from tests.evaluation.experiment import Experiment
from tests.support.files import as_parquet, codes, warning

ACTIONS = np.array(list("abcd"))
RATES = np.array([0.5, 0.3, 0.2, 0.1])
DEFAULT_WEIGHTS = 1 / np.log2([2, 3, 4])
SHOWN = np.array([1, 0, 3])  # the target's page
PLACED = np.eye(4)[:, SHOWN]
TABLE = "position,action,probability\n1,b,1\n2,a,1\n3,d,1\n"
SMALL = (
    "page,position,action,propensity,reward,target_t\n"
    "p,1,a,0.5,1,1\nq,2,a,0.25,1,1\np,2,b,0.5,1,0.5\nq,1,b,0.5,0,1\n"
)


class Simulated:
    """Each of the 24 pages of three has its own probability."""

    def __init__(self, count=400):
        random = np.random.default_rng(0)
        possible, chances = np.array(list(permutations(range(4), 3))), random.dirichlet([5] * 24)
        self.logging = np.einsum("p,pja->aj", chances, np.eye(4)[possible])
        drawn = random.choice(24, count, p=chances)
        self.pages, self.chances = possible[drawn], chances[drawn]
        self.rewards = 1.0 * (random.random((count, 3)) < RATES[self.pages] * DEFAULT_WEIGHTS)
        self.rows = pl.DataFrame(
            {
                "page": np.repeat(np.arange(count), 3),
                "position": np.tile([1, 2, 3], count),
                "action": ACTIONS[self.pages].ravel(),
                "propensity": self.logging[self.pages, [0, 1, 2]].ravel(),
                "reward": self.rewards.ravel(),
                "placements": self.logging[self.pages.ravel()].tolist(),
                "page_propensity": np.repeat(self.chances, 3),
                "pick": np.tile(ACTIONS[SHOWN], count),
            }
        )

    def weights(self, model, placed=PLACED, theta=DEFAULT_WEIGHTS):
        if model == "exposure":
            return ((placed @ theta) / (self.logging @ theta))[self.pages]
        if model == "position":
            return (placed / self.logging)[self.pages, [0, 1, 2]]
        return ((self.pages == SHOWN).all(axis=1) / self.chances)[:, None]

    def terms(self, model, **arguments):
        return (self.weights(model, **arguments) * self.rewards).sum(axis=1)

    def files(self, rows=None):
        """The slots in any order, over two files."""
        shuffled = (self.rows if rows is None else rows).sample(fraction=1, shuffle=True, seed=0)
        return [as_parquet(part.to_dict()) for part in shuffled.iter_slices(700)]


LOG = Simulated()


def assert_mean(estimate, terms):
    assert (estimate.estimate, estimate.stderr) == pytest.approx((terms.mean(), stats.sem(terms)))


def test_without_slate_each_slot_is_a_decision_and_with_it_each_page(analyst):
    slots, pages = analyst.evaluate(SMALL), analyst.evaluate(SMALL, slate="page")
    assert (slots.decisions, slots.click_model, slots.targets["t"].ipw.estimate) == (4, None, 7 / 4)
    assert (pages.rows, pages.decisions, pages.click_model) == (4, 2, "position")
    assert_mean(pages.targets["t"].ipw, np.array([3, 4]))


@pytest.mark.parametrize("model", ["exposure", "position", "none"])
def test_each_click_model_weighs_slots_as_defined(analyst, model):
    answer = analyst.evaluate(*LOG.files(), target=TABLE, slate="page", click_model=model)
    assert (answer.decisions, answer.click_model) == (400, model)
    assert_mean(answer.targets["target"].ipw, LOG.terms(model))


@pytest.mark.parametrize("model", ["position", "none"])
def test_a_target_may_be_the_action_in_each_slot(analyst, model):
    found = analyst.ipw(*LOG.files(), target_action="pick", slate="page", click_model=model)
    assert found == pytest.approx(LOG.terms(model).mean())


def test_pages_meet_through_the_disk_and_positions_may_count_from_zero(analyst, monkeypatch):
    monkeypatch.setattr(grouping, "BUFFER_BYTES", 20_000)
    files = LOG.files(LOG.rows.with_columns(pl.col("position") - 1))
    table = "position,action,probability\n0,b,1\n1,a,1\n2,d,1\n"
    answer = analyst.evaluate(*files, target=table, slate="page")
    assert answer.click_model == "exposure"
    assert_mean(answer.targets["target"].ipw, LOG.terms("exposure"))


def test_slots_with_no_position_are_in_the_order_of_their_rows(analyst):
    log = as_parquet(LOG.rows.drop("position").to_dict())
    options = {"target_policy": {"kind": "ranking"}, "slate": "page"}
    found = analyst.ipw(log, target="action,score\nb,3\na,2\nd,1\nc,0\n", **options)
    assert found == pytest.approx(LOG.terms("exposure").mean())


def test_other_position_weights_give_other_exposures(analyst):
    theta = np.array([1, 0.2, 0.6])
    found = analyst.ipw(*LOG.files(), target=TABLE, slate="page", position_weights=theta)
    assert found == pytest.approx(LOG.terms("exposure", theta=theta).mean())
    short = {"target": TABLE, "slate": "page", "position_weights": "1,0.5"}
    analyst.refusal("too_few_position_weights", *LOG.files(), **short)


@pytest.mark.parametrize("model", ["exposure", "position"])
@pytest.mark.parametrize(
    ("table", "policy", "placed"),
    [
        ("action,rank\nb,1\na,2\nd,3\n", None, PLACED),
        ("action\na\nb\nd\n", None, np.outer([1, 1, 0, 1], [1, 1, 1]) / 3),
        (
            "action,score\na,2\nb,3\nc,2\nd,0\n",
            {"kind": "epsilon_greedy", "epsilon": 0.2},
            0.8 * np.array([[0, 0.5, 0.5], [1, 0, 0], [0, 0.5, 0.5], [0, 0, 0]]) + 0.05,
        ),
    ],
)
def test_lists_and_scores_fill_pages(analyst, model, table, policy, placed):
    options = {"slate": "page", "click_model": model, "target_policy": policy}
    found = analyst.ipw(*LOG.files(), target=table, **options)
    assert found == pytest.approx(LOG.terms(model, placed=placed).mean())


@pytest.mark.parametrize("model", ["exposure", "position"])
@pytest.mark.parametrize("source", ["table", "stored", "stored with estimates", "stored estimates"])
def test_the_doubly_robust_estimate_of_a_page(analyst, model, source):
    guesses = np.array([0.3, 0.4, 0.1, 0.2])  # they rank the actions as the target does
    table = pl.DataFrame({"action": ACTIONS, "estimate": guesses}).write_csv()
    contexts = {"*": dict(zip(ACTIONS.tolist(), guesses, strict=True))}
    spec = {"slate": {"size": 3}, "targets": {"target": {"kind": "ranking"}}}
    sources = {
        "table": {"target": TABLE, "estimates": table},
        "stored": {"stored": Experiment(contexts, **spec)},
        "stored with estimates": {"stored": Experiment(contexts, **spec), "estimates": table},
        "stored estimates": {"stored": Experiment(contexts), "target": TABLE},
    }
    answer = analyst.evaluate(*LOG.files(), slate="page", click_model=model, **sources[source])
    misses = LOG.rewards - guesses[LOG.pages] * DEFAULT_WEIGHTS
    terms = guesses[SHOWN] @ DEFAULT_WEIGHTS + (LOG.weights(model) * misses).sum(axis=1)
    assert_mean(answer.targets["target"].dr, terms)
    assert_mean(answer.targets["target"].ipw, LOG.terms(model))


def test_exposures_and_page_weights_may_be_columns(analyst):
    log = (
        "page,propensity,reward,exposure,target_t,exposure_t,page_weight_t\n"
        "p,0.5,1,0.8,1,0.4,3\np,0.5,1,0.5,1,1,3\n"
    )
    assert analyst.ipw(log, slate="page") == 0.5 + 2
    assert analyst.ipw(log, slate="page", click_model="none") == 3 + 3
    analyst.refusal("inapplicable_option", log, slate="page", position_weights="1,1")
    assert analyst.bad_rows(log.replace("0.8", "0"), slate="page") == [(2, "exposure")]


@pytest.mark.parametrize("model", ["exposure", "none"])
def test_a_model_that_the_log_cannot_support_is_refused(analyst, model):
    problem = analyst.refusal("unsupported_click_model", SMALL, slate="page", click_model=model)
    assert "set click_model=position" in problem.detail


def test_a_page_with_a_bad_slot_is_left_out_whole(analyst):
    log = SMALL + "r,1,a,0.5,1,1\nr,2,b,0,1,1\ns,1,a,0.5,1,1\ns,1,b,0.5,1,1\n"
    assert analyst.bad_rows(log, slate="page") == [(7, "propensity"), (9, "position")]
    answer = analyst.evaluate(log, slate="page", bad_rows="skip")
    assert (answer.decisions, answer.skipped, answer.targets["t"].ipw.estimate) == (2, 4, 3.5)
    assert ": 2." in warning(answer, "skipped_pages").message


@pytest.mark.parametrize("position", ["1.5", "-1", "101", "top", ""])
def test_a_position_is_a_small_whole_number(analyst, position):
    assert analyst.bad_rows(SMALL + f"r,{position},a,0.5,1,1\n", slate="page") == [(6, "position")]


def test_what_is_no_page_or_splits_one_is_refused(analyst):
    analyst.refusal("page_too_long", SMALL + "r,1,a,0.5,1,1\n" * 101, slate="page")
    analyst.refusal("inapplicable_option", SMALL, slate="page", by="position")
    analyst.refusal("inapplicable_option", SMALL, slate="page", row_weight="position")
    stored = Experiment({"*": {"a": 1}}, slate={"size": 2}, targets={"new": {"kind": "ranking"}})
    assert "set slate=" in analyst.refusal("missing_column", SMALL, stored=stored).detail


def test_a_table_that_would_repeat_an_action_on_a_page_is_warned_of(analyst):
    log = SMALL.replace("target_t", "other")
    answer = analyst.evaluate(log, target="action,probability\na,1\n", slate="page")
    assert "repeated_on_page" in codes(answer)


def test_a_pages_slots_share_an_event_id_without_repeating_it(analyst):
    log = SMALL.replace("page", "event_id")
    assert "set slate=" in warning(analyst.evaluate(log), "repeated_event_ids").message
    assert "repeated_event_ids" not in codes(analyst.evaluate(log, slate="event_id"))
